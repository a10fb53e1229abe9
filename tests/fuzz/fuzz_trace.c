/* Any bytes as a trace: they are refused with a message, or give requests that agree with the sums.
 */
#include <stdlib.h>
#include <string.h>

#include "replay/trace/trace.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void require(bool condition)
{
    if (!condition)
        abort();
}

static void check_requests(const struct trace *trace)
{
    struct trace_cursor cursor = {.trace = trace};
    struct trace_request request;
    uint64_t time = 0;
    uint64_t requests = 0;
    uint64_t written = 0;
    int result;

    while ((result = trace_next(&cursor, &request)) > 0) {
        require(request.kind < TRACE_KINDS && request.time >= time);
        require(request.bytes <= TRACE_MAX_REQUEST_BYTES);
        require(request.offset <= trace->disk_bytes &&
                request.bytes <= trace->disk_bytes - request.offset);
        require(request.device < trace->device_count && trace->devices[request.device].chosen);
        time = request.time;
        requests += request.kind != TRACE_FLUSH;
        written += request.kind == TRACE_WRITE ? request.bytes : 0;
    }
    require(result == 0 && time == trace->duration && time <= TRACE_MAX_DURATION);
    require(requests == trace->requests && written == trace->bytes[TRACE_WRITE]);
}

/* Gives the number of requests, or 0 for a refusal. */
static uint64_t load(const uint8_t *data, size_t size, struct trace_options options)
{
    struct text_reader *text = NULL;
    struct dcd_error error = {""};
    struct trace trace;
    uint64_t requests = 0;

    if (text_open_memory("input", data, size, &text, &error) == 0 &&
        trace_load(text, &options, &trace, &error) == 0) {
        check_requests(&trace);
        requests = trace.requests;
        trace_free(&trace);
    }
    require(requests > 0 || strlen(error.message) > 0);
    text_close(text);
    return requests;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const char *const formats[] = {"msr", "spc", "blkparse", "fio", "nbdkit"};

    uint64_t strict = load(data, size, (struct trace_options){0});
    uint64_t lenient = load(data, size, (struct trace_options){.skip_bad_lines = true});
    require(strict == 0 || strict == lenient);
    (void)load(data, size,
               (struct trace_options){.format = formats[size % COUNT_OF(formats)],
                                      .device = size % 2 ? "0" : NULL,
                                      .skip_bad_lines = true});
    return 0;
}
