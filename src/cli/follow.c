#include "cli/follow.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

#include "base/clock.h"
#include "base/error.h"
#include "cli/command.h"
#include "os/progress.h"

#define LABEL_BYTES 32
#define STOP_PATIENCE (5 * SECOND)

struct display {
    struct progress progress;
    char label[LABEL_BYTES];
};

/* The last report of a stage is a little short of its end. */
static void complete(struct progress *progress)
{
    progress_report(progress, progress->pace.total, progress->pace.total);
}

static void show(struct display *display, const json_t *reply)
{
    char stage[LABEL_BYTES];

    (void)snprintf(stage, sizeof stage, "%s", status_string(reply, "stage"));
    stage[0] = (char)toupper((unsigned char)stage[0]);
    if (stage[0] && strcmp(stage, display->label) != 0) {
        complete(&display->progress);
        progress_end(&display->progress);
        memcpy(display->label, stage, sizeof stage);
        progress_begin(&display->progress, display->label, PROGRESS_BYTES);
    }
    if (status_count(reply, "total_bytes"))
        progress_report(&display->progress, status_count(reply, "done_bytes"),
                        status_count(reply, "total_bytes"));
    if (status_flag(reply, "ok"))
        complete(&display->progress);
}

static int await_last(struct call *call, struct display *display, uint64_t deadline, json_t **last,
                      struct dcd_error *error)
{
    while (clock_now() < deadline) {
        json_t *reply = NULL;
        int result = call_receive(call, &reply, error);
        if (result)
            return result;
        show(display, reply);
        if (status_find(reply, "ok")) {
            *last = reply;
            return 0;
        }
        json_decref(reply);
    }
    return FAIL(error, -EINTR,
                "interrupted, but the server is still waiting for a device; see `dcdctl status`, "
                "and run the same command again");
}

/* If this cannot be sent, the server has hung up, and its last reply may still be there to read. */
static void call_off(const struct call *call)
{
    static const char line[] = "stop\n";
    (void)command_take_interruption();
    (void)send(call->fd, line, strlen(line), MSG_NOSIGNAL);
}

static int follow(const char *disk, json_t *request, const char *label, bool hears_out,
                  json_t **last, struct dcd_error *error)
{
    struct call call;
    struct display display;

    (void)snprintf(display.label, sizeof display.label, "%s", label);
    progress_begin(&display.progress, display.label, PROGRESS_BYTES);
    command_catch_signals();
    int result = call_begin(&call, disk, request, CALL_PATIENCE, error);
    if (!result)
        result = await_last(&call, &display, NEVER, last, error);
    if (result == -EINTR && hears_out && call.fd >= 0) {
        call_off(&call);
        result = await_last(&call, &display, clock_now() + STOP_PATIENCE, last, error);
    }
    progress_end(&display.progress);
    call_end(&call);
    return result;
}

int follow_drain(const char *disk, json_t *request, const char *label, json_t **last,
                 struct dcd_error *error)
{
    return follow(disk, request, label, false, last, error);
}

int follow_job(const char *disk, json_t *request, const char *label, json_t **last,
               struct dcd_error *error)
{
    return follow(disk, request, label, true, last, error);
}

void follow_list_ranges(const json_t *last)
{
    const json_t *ranges = status_find(last, "ranges");
    size_t listed = json_array_size(ranges);

    for (size_t i = 0; i < listed; i++) {
        const json_t *range = json_array_get(ranges, i);
        if (status_count(range, "bytes"))
            printf("%" PRIu64 " bytes at offset %" PRIu64 ": ", status_count(range, "bytes"),
                   status_count(range, "offset"));
        printf("%s\n", status_string(range, "cause"));
    }
    if (status_count(last, "range_count") > listed)
        printf("and %" PRIu64 " more ranges\n", status_count(last, "range_count") - listed);
    (void)fflush(stdout);
}
