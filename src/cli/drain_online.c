#include <errno.h>
#include <stdio.h>

#include "base/human.h"
#include "cli/command.h"
#include "cli/follow.h"

int drain_online(const char *socket_path)
{
    struct dcd_error error;
    json_t *reply = NULL;

    int result = follow_drain(socket_path, json_pack("{ss}", "command", "drain"), "Draining",
                              &reply, &error);
    if (result == -EINTR)
        return command_fail(STATUS_INTERRUPTED, "interrupted; the rest stays safe in the cache");
    if (result)
        return command_fail(STATUS_FAILED, "%s", error.message);

    int status = STATUS_OK;
    follow_list_ranges(reply);
    if (!status_flag(reply, "ok"))
        status = command_fail(STATUS_FAILED, "%s", status_string(reply, "error"));
    else if (status_count(reply, "total_bytes") == 0)
        printf("Nothing was dirty.\n");
    else
        printf("Drained %s. All that was dirty at the start is on the data disk.\n",
               human_bytes(status_count(reply, "total_bytes")).text);
    json_decref(reply);
    return status;
}
