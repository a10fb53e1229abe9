/* dcdctl grow: first the server takes up the new size, and then the kernel's device. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "attach/attach.h"
#include "base/error.h"
#include "base/human.h"
#include "cli/command.h"
#include "cli/follow.h"
#include "cli/supervised.h"

#define NUMBER_BYTES 24

struct sizes {
    uint64_t before, after;
};

static int grow_server(const char *disk, struct sizes *sizes, struct dcd_error *error)
{
    json_t *reply = NULL;
    int result = follow_job(disk, json_pack("{ss}", "command", "grow"), "Growing", &reply, error);
    if (result)
        return result;
    *sizes = (struct sizes){status_count(reply, "before_bytes"), status_count(reply, "size_bytes")};
    if (!status_flag(reply, "ok"))
        result = FAIL(error, status_flag(reply, "interrupted") ? -EINTR : -EIO, "%s",
                      status_string(reply, "error"));
    json_decref(reply);
    return result;
}

/* It goes by the device's own size, since the server may have grown at an earlier run or start. */
static int grow_device(const struct record *record, const char *device, struct sizes *sizes,
                       struct dcd_error *error)
{
    char bytes[NUMBER_BYTES];
    (void)snprintf(bytes, sizeof bytes, "%" PRIu64, sizes->after);
    sizes->before = block_bytes(device);
    int result =
        sizes->before < sizes->after ? supervised_order(record, ORDER_GROW, bytes, error) : 0;
    sizes->after = block_bytes(device);
    return result;
}

static void report(const char *device, struct sizes sizes)
{
    struct path node = block_node(device);
    const char *subject = device[0] ? node.text : "the disk";
    if (sizes.after <= sizes.before) {
        printf("Nothing changed: %s already has all %s of the data disk.\n", subject,
               human_bytes(sizes.after).text);
        return;
    }
    printf("Grew %s by %s, to %s.\n", subject, human_bytes(sizes.after - sizes.before).text,
           human_bytes(sizes.after).text);
    printf("%s\n", device[0]
                       ? "Now grow what is on it, as with resize2fs or xfs_growfs."
                       : "A client, such as nbd-client or QEMU, must connect again to see it.");
}

static int run_grow(int argc, char **argv)
{
    struct dcd_error error;
    struct record record;
    struct sizes sizes;
    char device[DEVICE_NAME_BYTES] = "";
    if (argc != 2 || argv[1][0] == '-')
        return command_misused(&grow_command, "give the device, name or socket of one disk");
    int result = grow_server(argv[1], &sizes, &error);
    if (!result && target_record(argv[1], &record, NULL) == 0 && record_device(&record, device))
        result = grow_device(&record, device, &sizes, &error);
    if (result)
        return command_fail(result == -EINTR ? STATUS_INTERRUPTED : STATUS_FAILED, "%s",
                            error.message);
    report(device, sizes);
    return STATUS_OK;
}

const struct command grow_command = {
    .name = "grow",
    .arguments = "DISK",
    .summary = "take up the new size of a data disk that has been enlarged",
    .details = "DISK is the device, the name or the control socket. Enlarge the data disk at its\n"
               "end first. Requests go on, and an attached device grows in place, so that\n"
               "resize2fs or xfs_growfs can follow; over ublk that needs Linux 6.16. Any other\n"
               "client must connect again. It is safe to repeat, also after an interruption.\n",
    .run = run_grow,
};
