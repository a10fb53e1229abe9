#include "replay/trace/trace.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "base/error.h"
#include "replay/trace/format.h"
#include "replay/trace/spool.h"

#define EVENTS_PER_REPORT 4096
#define DEVICES_LISTED 16
#define USUAL_LATENESS (100 * MILLISECOND)
#define LONGEST_LATENESS (5 * SECOND)

struct loader {
    struct trace *trace;
    struct trace_parser parser;
    struct spool_writer spool;
    unsigned last_device;
    uint64_t started, latest; /* on the trace's own clock, since it last started */
    bool unsorted;
};

static int refuse_spool(int result, struct dcd_error *error)
{
    return FAIL(error, result,
                "cannot keep the trace's requests in %s: %s. Set TMPDIR to a folder with room for "
                "%zu bytes a request, or twice that for the logs of several jobs",
                spool_folder(), strerror(-result), sizeof(struct trace_request));
}

/* A disk of an MSR trace, "host_3", also answers to its number. */
static bool is_chosen(const struct loader *loader, const char *name)
{
    const char *wanted = loader->parser.options->device;
    if (!wanted || strcmp(name, wanted) == 0)
        return true;
    return loader->parser.format == &msr_format &&
           (strcasecmp(name, wanted) == 0 || strcmp(strrchr(name, '_') + 1, wanted) == 0);
}

/* Sets `last_device`, adding the device if it is new. */
static int find_device(struct loader *loader, const char *name, struct dcd_error *error)
{
    struct trace *trace = loader->trace;

    for (unsigned i = 0; i < trace->device_count; i++) {
        if (strcmp(trace->devices[loader->last_device].name, name) == 0)
            return 0;
        loader->last_device = (loader->last_device + 1) % trace->device_count;
    }
    if (trace->device_count == TRACE_MAX_DEVICES)
        return FAIL(error, -E2BIG,
                    "%s:%" PRIu64 ": the trace has more than %d devices. Keep only the lines of "
                    "those that matter",
                    text_name(loader->parser.text), loader->parser.line_number, TRACE_MAX_DEVICES);

    loader->last_device = trace->device_count++;
    struct trace_device *device = &trace->devices[loader->last_device];
    memcpy(device->name, name, strlen(name) + 1);
    device->chosen = is_chosen(loader, name);
    trace->chosen_count += device->chosen;
    return 0;
}

/* A request that was logged late is not far behind. Files that were joined go back to the start. */
static bool clock_restarted(const struct loader *loader, uint64_t time)
{
    uint64_t step = loader->latest - time;
    uint64_t elapsed = loader->latest - loader->started;
    return step > LONGEST_LATENESS || (step > USUAL_LATENESS && step >= elapsed - elapsed / 10);
}

static int lengthen(const struct loader *loader, uint64_t time, struct dcd_error *error)
{
    if (time > TRACE_MAX_DURATION - loader->trace->duration)
        return FAIL(error, -EINVAL,
                    "%s:%" PRIu64 ": the time is over ten years after the trace's start. "
                    "Check its value and its unit",
                    text_name(loader->parser.text), loader->parser.line_number);
    loader->trace->duration += time;
    return 0;
}

/* Gives a request of a job that ran beside others its true time, which may be the first of all. */
static int place_earlier(struct loader *loader, uint64_t *time, struct dcd_error *error)
{
    struct trace *trace = loader->trace;
    uint64_t step = loader->latest - *time;
    uint64_t beyond = step - min_u64(step, trace->duration);

    int result = lengthen(loader, beyond, error);
    if (result)
        return result;
    trace->origin -= beyond;
    *time = trace->origin + trace->duration - step;
    loader->unsorted = true;
    return 0;
}

/*
 * Moves `*time` from the trace's clock to the spool's. Unless jobs ran side by side, the order of
 * the lines is kept: a request that is stamped too early goes with the one before.
 */
static int place_in_time(struct loader *loader, uint64_t *time, bool alongside,
                         struct dcd_error *error)
{
    struct trace *trace = loader->trace;
    int result = 0;

    if (!trace->spooled) {
        loader->started = loader->latest = *time;
    } else if (*time >= loader->latest) {
        result = lengthen(loader, *time - loader->latest, error);
        loader->latest = *time;
    } else if (alongside) {
        return place_earlier(loader, time, error);
    } else if (clock_restarted(loader, *time)) {
        trace->restarts++;
        loader->started = loader->latest = *time;
    } else {
        trace->steps_back++;
    }
    *time = trace->origin + trace->duration;
    return result;
}

static void count_request(struct trace *trace, const struct trace_request *request)
{
    trace->counts[request->kind]++;
    trace->bytes[request->kind] += request->bytes;
    trace->counts[TRACE_FLUSH] += (request->flags & TRACE_FLUSH_FIRST) != 0;
    trace->fua_requests += (request->flags & TRACE_FUA) != 0;
    if (request->kind != TRACE_FLUSH) {
        trace->requests++;
        trace->empty_requests += request->bytes == 0;
    }
}

static int add_event(struct loader *loader, const struct trace_event *event,
                     struct dcd_error *error)
{
    struct trace *trace = loader->trace;
    struct trace_request request = event->request;

    int result = find_device(loader, event->device, error);
    if (result)
        return result;
    struct trace_device *device = &trace->devices[loader->last_device];
    device->requests += request.kind != TRACE_FLUSH;
    device->end = max_u64(device->end, request.offset + request.bytes);
    if (!device->chosen)
        return 0;

    result = place_in_time(loader, &request.time, event->alongside, error);
    if (result)
        return result;
    request.device = (uint16_t)loader->last_device;
    count_request(trace, &request);
    trace->spooled++;
    result = spool_add(&loader->spool, &request);
    return result ? refuse_spool(result, error) : 0;
}

static int report_progress(const struct trace_parser *parser, struct dcd_error *error)
{
    uint64_t done = 0;
    uint64_t total = 0;

    text_progress(parser->text, &done, &total);
    if (parser->options->progress &&
        parser->options->progress(parser->options->context, done, total))
        return FAIL(error, -EINTR, "interrupted");
    return 0;
}

static int read_events(struct loader *loader, struct dcd_error *error)
{
    struct trace_event event;

    for (uint64_t count = 1;; count++) {
        int result = trace_parser_next(&loader->parser, &event, error);
        if (result <= 0)
            return result;
        result = add_event(loader, &event, error);
        if (!result && count % EVENTS_PER_REPORT == 0)
            result = report_progress(&loader->parser, error);
        if (result)
            return result;
    }
}

static int refuse_empty(const struct loader *loader, struct dcd_error *error)
{
    const struct trace *trace = loader->trace;
    const char *name = text_name(loader->parser.text);
    char list[DCD_ERROR_BYTES / 2] = "";

    if (trace->chosen_count || !trace->device_count)
        return FAIL(error, -ENODATA, "%s holds no requests to replay%s", name,
                    loader->parser.format == &blkparse_format ? ". Record with queue (Q) events"
                                                              : "");
    for (unsigned i = 0; i < trace->device_count && i < DEVICES_LISTED; i++) {
        size_t used = strlen(list);
        (void)snprintf(list + used, sizeof list - used, " '%.100s'", trace->devices[i].name);
    }
    return FAIL(error, -ENODEV, "%s has no device '%s'. Choose among%s%s", name,
                loader->parser.options->device, list,
                trace->device_count > DEVICES_LISTED ? " and more" : "");
}

static void lay_out_devices(struct trace *trace)
{
    for (unsigned i = 0; i < trace->device_count; i++) {
        struct trace_device *device = &trace->devices[i];
        if (device->chosen) {
            device->base = trace->disk_bytes;
            trace->disk_bytes += round_up(max_u64(device->end, 1), MIB);
        }
    }
}

static int load(struct loader *loader, struct dcd_error *error)
{
    struct trace *trace = loader->trace;

    trace->spool = loader->spool.file = spool_create();
    if (trace->spool < 0)
        return refuse_spool(trace->spool, error);
    int result = read_events(loader, error);
    if (result)
        return result;
    if (!trace->requests)
        return refuse_empty(loader, error);
    result = spool_flush(&loader->spool);
    if (!result && loader->unsorted)
        result = spool_sort(&trace->spool, trace->spooled);
    if (result)
        return refuse_spool(result, error);
    trace->remarks = loader->parser.remarks;
    trace->format = loader->parser.format->name;
    trace->skipped_lines = loader->parser.skipped_lines;
    lay_out_devices(trace);
    return 0;
}

int trace_load(struct text_reader *text, const struct trace_options *options, struct trace *trace,
               struct dcd_error *error)
{
    struct loader loader = {.trace = trace, .parser = {.text = text, .options = options}};

    *trace = (struct trace){.spool = -1, .origin = TRACE_MAX_DURATION};
    trace->devices = calloc(TRACE_MAX_DEVICES, sizeof *trace->devices);
    int result = trace->devices ? load(&loader, error) : FAIL(error, -ENOMEM, "out of memory");
    trace_parser_free(&loader.parser);
    if (result)
        trace_free(trace);
    return result;
}

void trace_free(struct trace *trace)
{
    if (trace->spool >= 0)
        (void)close(trace->spool);
    free(trace->devices);
    *trace = (struct trace){.spool = -1};
}

int trace_next(struct trace_cursor *cursor, struct trace_request *request)
{
    const struct trace *trace = cursor->trace;

    if (cursor->position == trace->spooled)
        return 0;
    int result =
        spool_read(trace->spool, trace->spooled, cursor->position, &cursor->window, request);
    if (result)
        return result;
    cursor->position++;
    request->time -= trace->origin;
    request->offset += trace->devices[request->device].base;
    return 1;
}

void trace_show_name(const char *name, char *text, size_t capacity)
{
    field_show((struct field){name, strlen(name)}, text, capacity);
}
