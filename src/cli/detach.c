#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "attach/block_device.h"
#include "attach/orders.h"
#include "attach/server.h"
#include "attach/transport.h"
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
    /* What the kernel still has in memory. An error would be an old one, or the server's to tell.
     */
    if (*fd >= 0)
        (void)fsync(*fd);
    return *fd == -EBUSY ? -EBUSY : 0;
}

static bool has_server(const struct record *record)
{
    struct process server;
    bool found = server_find(record, &server);
    (void)process_forget(&server);
    return found;
}

/* For a disk that has nobody left to give an order to. */
static int clear_away(const struct record *record, bool keeps_record, struct dcd_error *error)
{
    struct dcd_error cause;
    struct dcd_options options;
    struct transport transport;
    if (!record_has_failed(record, &cause))
        error_describe(&cause, "%s had lost its server and its supervisor", record->name);
    (void)record_options(record, &options, NULL);

    transport_open(&transport, record);
    int result = transport_remove(&transport, error);
    if (result || keeps_record)
        return result;
    record_remove(record);
    block_announce(options.data.path);
    return FAIL(error, -EIO, "%.800s. " NOT_DRAINED, cause.message);
}

static int detach(const struct request *request, struct dcd_error *error)
{
    struct record record;
    enum presence presence;
    char device[DEVICE_NAME_BYTES];
    int held = -1;
    int result = supervised_find(request->disk, &record, &presence, error);
    /* To open the device may take a server. */
    if (!result && !request->force && presence == DISK_ORPHANED)
        result = supervised_order(&record, ORDER_PING, "", error);
    if (!result && !request->force && record_device(&record, device))
        result = claim(device, &held, error);
    if (result)
        return result;

    if (presence == DISK_FAILED || presence == DISK_ABSENT ||
        (presence == DISK_ORPHANED && request->force && !has_server(&record)))
        result = clear_away(&record, request->keep_server, error);
    else
        result = supervised_order(&record, request->keep_server ? ORDER_DISCONNECT : ORDER_STOP, "",
                                  error);
    if (held >= 0)
        close(held);
    return result;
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
    if (detach(&request, &error))
        return command_fail(command_interrupted() ? STATUS_INTERRUPTED : STATUS_FAILED, "%s",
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
