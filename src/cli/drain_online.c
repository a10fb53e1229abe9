#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "base/human.h"
#include "cli/call.h"
#include "cli/command.h"
#include "control/status/status.h"
#include "os/progress.h"

/* Shows the reports as they come, and gives the reply that ends them. */
static int follow(struct call *call, json_t **last, struct dcd_error *error)
{
    struct progress progress;
    int result = 0;

    progress_begin(&progress, "Draining", PROGRESS_BYTES);
    while (!result && !*last) {
        json_t *reply = NULL;
        result = call_receive(call, &reply, error);
        if (status_find(reply, "total_bytes"))
            progress_report(&progress, status_count(reply, "done_bytes"),
                            status_count(reply, "total_bytes"));
        if (status_find(reply, "ok"))
            *last = reply;
        else
            json_decref(reply);
    }
    progress_end(&progress);
    return result;
}

static int report_failure(const json_t *reply)
{
    const json_t *ranges = status_find(reply, "ranges");
    size_t listed = json_array_size(ranges);

    for (size_t i = 0; i < listed; i++) {
        const json_t *range = json_array_get(ranges, i);
        if (status_count(range, "bytes"))
            printf("%" PRIu64 " bytes at offset %" PRIu64 ": ", status_count(range, "bytes"),
                   status_count(range, "offset"));
        printf("%s\n", status_string(range, "cause"));
    }
    if (status_count(reply, "range_count") > listed)
        printf("and %" PRIu64 " more ranges\n", status_count(reply, "range_count") - listed);
    (void)fflush(stdout);
    return command_fail(STATUS_FAILED, "%s", status_string(reply, "error"));
}

int drain_online(const char *socket_path)
{
    struct call call;
    struct dcd_error error;
    json_t *reply = NULL;

    command_catch_signals();
    int result = call_begin(&call, socket_path, json_pack("{ss}", "command", "drain"),
                            CALL_PATIENCE, &error);
    if (!result)
        result = follow(&call, &reply, &error);
    call_end(&call);
    if (result == -EINTR)
        return command_fail(STATUS_INTERRUPTED, "interrupted; the rest stays safe in the cache");
    if (result)
        return command_fail(STATUS_FAILED, "%s", error.message);

    int status = STATUS_OK;
    if (!status_flag(reply, "ok"))
        status = report_failure(reply);
    else if (status_count(reply, "total_bytes") == 0)
        printf("Nothing was dirty.\n");
    else
        printf("Drained %s. All that was dirty at the start is on the data disk.\n",
               human_bytes(status_count(reply, "total_bytes")).text);
    json_decref(reply);
    return status;
}
