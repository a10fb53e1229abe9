/* What is the same for NBD and ublk. */
#include "attach/transport.h"

#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "attach/block_device.h"
#include "attach/driver.h"
#include "attach/server.h"
#include "base/clock.h"
#include "base/error.h"
#include "os/kernel_file.h"
#include "os/shelf.h"
#include "os/state_folder.h"

#define SHELF "device.shelf"
#define FUA_FILE "device.fua"

void driver_load(const char *module)
{
    char *const arguments[] = {"modprobe", "-q", (char *)module, NULL};
    pid_t pid;
    if (posix_spawn(&pid, "/sbin/modprobe", NULL, NULL, arguments, environ) == 0 ||
        posix_spawnp(&pid, "modprobe", NULL, NULL, arguments, environ) == 0)
        waitpid(pid, NULL, 0);
}

static const struct driver *driver_of(enum transport_kind kind)
{
    return kind == TRANSPORT_UBLK ? &ublk_driver : &nbd_driver;
}

int transport_check(enum transport_kind kind, struct dcd_error *error)
{
    if (geteuid() != 0)
        return FAIL(error, -EPERM,
                    "only root can make a block device; use sudo. Without root, QEMU can use the "
                    "disk through nbdkit: see nbdkit-dcd-plugin(1)");
    return driver_of(kind)->check(error);
}

static void hold(struct transport *transport, int connection)
{
    if (transport->connection >= 0)
        close(transport->connection);
    transport->connection = connection;
    transport->joined_at = clock_now();
    transport->tend_at = NEVER;
}

/*
 * It cannot be read when a new server needs it. In Linux 6.12 that waits for any errand that is
 * changing the queue, which waits for requests, which wait for that server.
 */
static int note_fua(struct transport *transport)
{
    transport->fua = block_number(transport->device, "queue/fua");
    return state_folder_set(transport->record->folder, FUA_FILE, transport->fua ? "1\n" : "0\n");
}

void transport_open(struct transport *transport, const struct record *record,
                    const struct process *server)
{
    *transport = (struct transport){.record = record,
                                    .driver = driver_of(record_transport(record)),
                                    .server = server,
                                    .connection = -1,
                                    .shelf = shelf_provide(record->folder, SHELF, server->fd),
                                    .tend_at = NEVER};
    if (record_device(record, transport->device)) {
        (void)block_identity(transport->device, &transport->identity);
        if (!kernel_number(record->folder, FUA_FILE, &transport->fua))
            (void)note_fua(transport);
        hold(transport, shelf_peek(transport->shelf));
    }
    transport->driver->open(transport);
}

enum transport_kind transport_kind(const struct transport *transport)
{
    return transport->driver->kind;
}

uint32_t transport_number(const struct transport *transport)
{
    const char *device = transport->device;
    return (uint32_t)strtoul(device + strcspn(device, "0123456789"), NULL, 10);
}

bool transport_is_still_ours(const struct transport *transport)
{
    uint64_t identity;
    return transport->device[0] && block_identity(transport->device, &identity) &&
           identity == transport->identity;
}

bool transport_is_whole(const struct transport *transport)
{
    return !transport->device[0] ||
           (transport->connection >= 0 &&
            poll(&(struct pollfd){.fd = transport->connection}, 1, 0) == 0);
}

int transport_record(struct transport *transport, const char *prefix, uint32_t number,
                     struct dcd_error *error)
{
    (void)snprintf(transport->device, sizeof transport->device, "%s%" PRIu32, prefix, number);
    (void)block_identity(transport->device, &transport->identity);
    int result = note_fua(transport);
    if (!result)
        result = record_set_device(transport->record, transport->device);
    if (result)
        return FAIL(error, result,
                    "cannot record %s: %s; check that /sys is mounted and %s has room",
                    transport->device, strerror(-result), transport->record->folder);
    return 0;
}

/*
 * A device with no volatile cache is sent no flushes, so with any server but one of flush=always
 * nothing would be durable. The kernel's word counts, and not the options. Unlike `write_cache`,
 * `fua` cannot be changed; but nbdkit does not offer it for a read-only disk.
 */
int transport_admit(const struct transport *transport, uint64_t bytes, bool is_read_only,
                    bool needs_flushes, struct dcd_error *error)
{
    const char *device = transport->device;
    if (bytes < block_bytes(device))
        return FAIL(error, -EXDEV, "the data disk is now smaller than /dev/%s; restore its size",
                    device);
    if (!is_read_only && needs_flushes != (transport->fua != 0))
        return FAIL(error, -EXDEV,
                    "/dev/%s was made %s flush=always, and so must each of its servers be; to "
                    "change that, detach the disk and attach it again",
                    device, needs_flushes ? "with" : "without");
    return 0;
}

int transport_keep(struct transport *transport, int fd, struct dcd_error *error)
{
    int result = shelf_put(transport->shelf, fd);
    hold(transport, result ? -1 : shelf_peek(transport->shelf));
    if (transport->connection < 0)
        return FAIL(error, -EMFILE,
                    "cannot keep the server's connection; free some memory, or raise `ulimit -n`");
    return 0;
}

void transport_forget(struct transport *transport)
{
    hold(transport, -1);
    shelf_clear(transport->shelf);
    transport->device[0] = '\0';
}

void transport_disown(struct transport *transport)
{
    (void)unlink(record_path(transport->record, RECORD_DEVICE).text);
    transport_forget(transport);
}

int transport_add(struct transport *transport, int fd, uint64_t timeout, struct dcd_error *error)
{
    int result = transport->driver->add(transport, fd, timeout, error);
    if (result)
        transport_forget(transport);
    return result;
}

int transport_join(struct transport *transport, int fd, uint64_t timeout, struct dcd_error *error)
{
    return transport->driver->join(transport, fd, timeout, error);
}

void transport_tend(struct transport *transport)
{
    transport->driver->tend(transport);
}

int transport_remove(struct transport *transport, struct dcd_error *error)
{
    int result = transport->driver->remove(transport, error);
    if (!result)
        transport_forget(transport);
    return result;
}

int transport_check_resize(const struct transport *transport, struct dcd_error *error)
{
    const struct driver *driver = transport->driver;
    return driver->check_resize ? driver->check_resize(transport, error) : 0;
}

int transport_resize(const struct transport *transport, uint64_t bytes)
{
    return transport_is_still_ours(transport) ? transport->driver->resize(transport, bytes)
                                              : -ENODEV;
}

void transport_tune(const void *argument)
{
    const struct transport *transport = argument;
    transport->driver->tune(transport);
}

void transport_cut_when_quiet(const void *argument)
{
    const struct transport *transport = argument;
    if (transport->driver->cut_when_quiet)
        transport->driver->cut_when_quiet(transport);
}

int transport_clear_away(const struct record *record, struct dcd_error *error)
{
    struct transport transport;
    struct process server;
    (void)server_find(record, &server);
    transport_open(&transport, record, &server);
    int result = transport_remove(&transport, error);
    (void)process_forget(&server);
    return result;
}
