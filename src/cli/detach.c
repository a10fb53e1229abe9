#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "attach/attach.h"
#include "base/error.h"
#include "cli/command.h"
#include "cli/supervised.h"

/* udev opens a device for a moment after every change. */
#define CLAIM_ATTEMPTS 10
#define CLAIM_MICROSECONDS 100000

#define NOT_DRAINED                                                                                \
    "It is detached now, but its cache may hold dirty data: attach it again, or run `dcdctl "      \
    "drain` with its options"

struct request {
    const char *disk;
    bool force, keep_server;
};

static int claim(const char *device, int *fd, struct dcd_error *error)
{
    *fd = block_claim(device, error);
    for (int attempt = 1; *fd == -EBUSY && attempt < CLAIM_ATTEMPTS; attempt++) {
        usleep(CLAIM_MICROSECONDS);
        *fd = block_claim(device, error);
    }
    if (*fd < 0)
        return *fd;
    /* What the kernel still has in memory. An error would be an old one, or the server's to tell.
     */
    (void)fsync(*fd);
    return 0;
}

/* For a disk that has nobody left to give an order to. The caller has its lock. */
static int clear_away(const struct record *record, bool keeps_record, struct dcd_error *error)
{
    struct dcd_error cause;
    struct dcd_options options;
    if (!record_has_failed(record, &cause))
        error_describe(&cause, "%s had lost its server and its supervisor", record->name);
    (void)record_options(record, &options, NULL);

    int result = transport_clear_away(record, error);
    if (result || keeps_record)
        return result;
    record_remove(record);
    block_announce(options.data.path);
    return FAIL(error, -EIO, "%.800s. " NOT_DRAINED, cause.message);
}

static int lock_and_clear_away(const struct record *record, bool keeps_record,
                               struct dcd_error *error)
{
    int lock = supervisor_lock(record, false);
    /* The supervisor of a disk that has just failed may not have gone yet. */
    for (int attempt = 1; lock == -EWOULDBLOCK && attempt < CLAIM_ATTEMPTS; attempt++) {
        usleep(CLAIM_MICROSECONDS);
        lock = supervisor_lock(record, false);
    }
    if (lock < 0)
        return FAIL(error, lock, "%s is not attached, or is just starting; see `dcdctl list`",
                    record->name);
    int result = clear_away(record, keeps_record, error);
    close(lock);
    return result;
}

/* A claim keeps the device's size, and udev would read from it, so that ends first. */
static int remove_device(const struct request *request, const struct record *record,
                         bool is_abandoned, struct dcd_error *error)
{
    char device[DEVICE_NAME_BYTES];
    int held = -1;
    if (!record_device(record, device))
        return 0;
    int result = request->force ? 0 : claim(device, &held, error);
    if (!result)
        result = is_abandoned ? lock_and_clear_away(record, true, error)
                              : supervised_order(record, ORDER_DISCONNECT, "", error);
    if (held >= 0)
        close(held);
    if (result)
        return result;
    /* The kernel keeps the partitions until the device is opened anew, which udev may not do. */
    int fd = open(block_node(device).text, O_RDONLY | O_CLOEXEC);
    if (fd >= 0)
        close(fd);
    block_announce(block_node(device).text);
    return 0;
}

static int detach(const struct request *request, struct dcd_error *error)
{
    struct record record;
    enum presence presence;
    int result = supervised_find(request->disk, &record, &presence, error);
    if (result)
        return result;
    bool is_abandoned = presence == DISK_FAILED || presence == DISK_ABSENT ||
                        (presence == DISK_ORPHANED && request->force && !server_exists(&record));
    /* To open the device may take a server. */
    if (presence == DISK_ORPHANED && !is_abandoned)
        result = supervised_order(&record, ORDER_PING, "", error);
    if (!result)
        result = remove_device(request, &record, is_abandoned, error);
    if (result || request->keep_server)
        return result;
    return is_abandoned ? lock_and_clear_away(&record, false, error)
                        : supervised_order(&record, ORDER_STOP, "", error);
}

static int run_detach(int argc, char **argv)
{
    struct request request = {0};
    struct dcd_error error;
    for (int i = 1; i < argc; i++) {
        if (strcmp(argv[i], "--force") == 0)
            request.force = true;
        else if (strcmp(argv[i], "--keep-server") == 0)
            request.keep_server = true;
        else if (argv[i][0] == '-' || request.disk)
            return command_misused(&detach_command, "unexpected argument '%s'", argv[i]);
        else
            request.disk = argv[i];
    }
    if (!request.disk)
        return command_misused(&detach_command, "give the disk's device or name");
    command_catch_signals();
    int result = detach(&request, &error);
    if (result)
        return command_fail(result == -EINTR ? STATUS_INTERRUPTED : STATUS_FAILED, "%s",
                            error.message);
    return STATUS_OK;
}

const struct command detach_command = {
    .name = "detach",
    .arguments = "[--force] [--keep-server] DISK",
    .summary = "remove a disk's block device, and stop it",
    .details = "DISK is the device or the name. It refuses while the device is in use. The server\n"
               "then stops as on-exit says, which by default completes the data disk. If that\n"
               "fails, the status is not 0. Interrupting the drain loses nothing.\n"
               "\n"
               "  --force        remove a device that is in use; to its user that is a power cut\n"
               "  --keep-server  remove only the device, and go on serving the socket\n",
    .run = run_detach,
};
