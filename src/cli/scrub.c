/* dcdctl scrub */
#include <errno.h>
#include <stdio.h>

#include "cli/command.h"
#include "cli/follow.h"
#include "cli/status_forms.h"

static void print_totals(const json_t *reply)
{
    static const struct {
        const char *key, *fate;
    } findings[] = {
        {"mended_bytes", "of the log was bad, and is mended from a good copy"},
        {"dropped_bytes", "of clean data was bad, and now comes from the data disk"},
        {"lost_bytes", "of dirty data is damaged, and has no good copy"},
    };
    bool is_sound = status_flag(reply, "ok");

    printf("Read %s.\n", status_bytes(reply, "read_bytes").text);
    for (size_t i = 0; i < COUNT_OF(findings); i++) {
        if (status_count(reply, findings[i].key) == 0)
            continue;
        printf("%s %s.\n", status_bytes(reply, findings[i].key).text, findings[i].fate);
        is_sound = false;
    }
    if (is_sound)
        printf("No damage found.\n");
    else if (status_flag(reply, "ok"))
        printf("Nothing is lost. If this recurs, replace the device that the server blames.\n");
    (void)fflush(stdout);
}

static int conclude(const json_t *reply)
{
    follow_list_ranges(reply);
    if (status_flag(reply, "ok") || status_count(reply, "read_bytes"))
        print_totals(reply);
    if (status_flag(reply, "ok"))
        return STATUS_OK;
    if (status_flag(reply, "interrupted"))
        return command_fail(STATUS_INTERRUPTED, "interrupted; what was mended stays mended");
    return command_fail(status_flag(reply, "damaged") ? STATUS_DAMAGE : STATUS_FAILED, "%s",
                        status_string(reply, "error"));
}

static int run_scrub(int argc, char **argv)
{
    struct dcd_error error;
    json_t *reply = NULL;

    if (argc != 2 || argv[1][0] == '-')
        return command_misused(&scrub_command, "give the disk's device, name or control socket");
    int result =
        follow_job(argv[1], json_pack("{ss}", "command", "scrub"), "Scrubbing", &reply, &error);
    if (result)
        return command_fail(result == -EINTR ? STATUS_INTERRUPTED : STATUS_FAILED, "%s",
                            error.message);
    int status = conclude(reply);
    json_decref(reply);
    return status;
}

const struct command scrub_command = {
    .name = "scrub",
    .arguments = "DISK",
    .summary = "read all that a running disk's log holds, and mend what is bad",
    .details = "DISK is its device, its name or its control socket. Reads the cache and any\n"
               "mirror at low priority, while clients go on. A bad block is mended from the other\n"
               "copy or, if it is clean, left to the data disk. Any other is listed by its offset\n"
               "on the data disk, and the exit status is then 3.\n\n"
               "`systemctl enable --now dcd-scrub@NAME.timer` does this every week.\n",
    .run = run_scrub,
};
