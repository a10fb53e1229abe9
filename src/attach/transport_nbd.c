#include "attach/transport.h"

#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <sched.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "attach/block_device.h"
#include "attach/nbd_netlink.h"
#include "base/clock.h"
#include "base/error.h"
#include "os/shelf.h"

#define SHELF "device.shelf"
/* Longer than any supervisor takes to give up, so it counts only if none is left. */
#define KERNEL_PATIENCE (15 * 60 * SECOND)
/* A request that was in flight is sent again only when this timer, in milliseconds, runs out. */
#define RESEND_TIMER "1000"
#define USUAL_TIMER "30000"
#define FIRST_TEND (20 * MILLISECOND)
#define LAST_TEND (60 * SECOND)
/* nbdkit keeps a buffer of the largest size for each thread, so no more is allowed than needed. */
#define USUAL_REQUEST_KIB 1024U
#define NUMBER_BYTES 24

struct label {
    char text[sizeof "dcd-" + RECORD_NAME_BYTES];
};

static struct label label_of(const struct transport *transport)
{
    struct label label;
    (void)snprintf(label.text, sizeof label.text, "dcd-%s", transport->record->name);
    return label;
}

static uint32_t index_of(const struct transport *transport)
{
    return (uint32_t)strtoul(transport->device + strlen("nbd"), NULL, 10);
}

static bool is_still_ours(const struct transport *transport)
{
    return transport->device[0] && block_number(transport->device, "pid") == transport->owner;
}

static void load_driver(void)
{
    char *const arguments[] = {"modprobe", "-q", "nbd", NULL};
    pid_t pid;
    if (posix_spawn(&pid, "/sbin/modprobe", NULL, NULL, arguments, environ) == 0 ||
        posix_spawnp(&pid, "modprobe", NULL, NULL, arguments, environ) == 0)
        waitpid(pid, NULL, 0);
}

int transport_check(struct dcd_error *error)
{
    if (geteuid() != 0)
        return FAIL(error, -EPERM,
                    "only root can make a block device; use sudo. Without root, QEMU can use the "
                    "disk through nbdkit: see nbdkit-dcd-plugin(1)");
    if (nbd_netlink_check() == -ENOENT)
        load_driver();
    if (nbd_netlink_check() == -ENOENT)
        return FAIL(error, -ENOENT,
                    "the kernel has no nbd module, or none within reach of this container; install "
                    "the kernel's modules and run `modprobe nbd`, on the host");
    return 0;
}

static void hold(struct transport *transport, int connection)
{
    if (transport->connection >= 0)
        close(transport->connection);
    transport->connection = connection;
    transport->joined_at = clock_now();
    transport->tend_at = connection < 0 ? NEVER : transport->joined_at + FIRST_TEND;
}

void transport_open(struct transport *transport, const struct record *record, int server)
{
    *transport = (struct transport){.record = record,
                                    .connection = -1,
                                    .shelf = shelf_provide(record->folder, SHELF, server),
                                    .tend_at = NEVER};
    if (!record_device(record, transport->device))
        return;
    transport->owner = block_number(transport->device, "pid");
    hold(transport, shelf_peek(transport->shelf));
}

bool transport_is_whole(const struct transport *transport)
{
    return !transport->device[0] ||
           (transport->connection >= 0 &&
            poll(&(struct pollfd){.fd = transport->connection}, 1, 0) == 0);
}

/* Comes before the kernel gets it. A supervisor that follows then has only to offer it again. */
static int keep(struct transport *transport, const struct nbd_export *served,
                struct dcd_error *error)
{
    int result = shelf_put(transport->shelf, served->fd);
    hold(transport, result ? -1 : shelf_peek(transport->shelf));
    if (transport->connection < 0)
        return FAIL(error, -EMFILE,
                    "cannot keep the server's connection; free some memory, or raise `ulimit -n`");
    return 0;
}

/* Both ways at once: with one way left, nbdkit would answer the last requests with errors. */
static void cut(const struct transport *transport)
{
    (void)shutdown(transport->connection, SHUT_RDWR);
}

static void forget(struct transport *transport)
{
    hold(transport, -1);
    shelf_clear(transport->shelf);
    transport->device[0] = '\0';
}

static int make_device(struct transport *transport, const struct nbd_export *served,
                       struct dcd_error *error)
{
    int index = nbd_netlink_connect(served, label_of(transport).text, KERNEL_PATIENCE);
    if (index == -EPERM)
        return FAIL(error, index,
                    "the kernel makes block devices only for CAP_SYS_ADMIN; run as root, outside "
                    "any container");
    if (index < 0)
        return FAIL(error, index,
                    "the kernel gave no NBD device: %s; `dmesg` may say why. If none is free, "
                    "detach one",
                    strerror(-index));
    (void)snprintf(transport->device, sizeof transport->device, "nbd%d", index);
    transport->owner = block_number(transport->device, "pid");
    int result = record_set_device(transport->record, transport->device);
    if (result) {
        (void)nbd_netlink_disconnect((uint32_t)index);
        return FAIL(error, result,
                    "cannot record nbd%d: %s; check that /sys is mounted and %s has room", index,
                    strerror(-result), transport->record->folder);
    }
    return 0;
}

int transport_add(struct transport *transport, int fd, uint64_t timeout, struct dcd_error *error)
{
    struct nbd_export served;
    int result = nbd_export_open(&served, fd, timeout, error);
    if (!result)
        result = keep(transport, &served, error);
    if (!result)
        result = make_device(transport, &served, error);
    nbd_export_close(&served, result == 0);
    if (result)
        forget(transport);
    /* A new device has certainly taken its connection. */
    transport->tend_at = NEVER;
    return result;
}

/* Gives -ENODEV if the device is no longer this disk's. */
static int offer(const struct transport *transport)
{
    if (!is_still_ours(transport))
        return -ENODEV;
    int result =
        nbd_netlink_reconnect(index_of(transport), label_of(transport).text, transport->connection);
    return result == -EINVAL ? -ENODEV : result;
}

static int rejoin(struct transport *transport, const struct nbd_export *served,
                  struct dcd_error *error)
{
    if (served->bytes / SECTOR_BYTES < block_number(transport->device, "size"))
        return FAIL(error, -EXDEV, "the data disk is now smaller than /dev/%s; restore its size",
                    transport->device);
    int result = keep(transport, served, error);
    if (result)
        return result;
    result = offer(transport);
    if (result == -ENODEV) {
        cut(transport);
        (void)unlink(record_path(transport->record, RECORD_DEVICE).text);
        forget(transport);
    } else if (result) {
        return FAIL(error, result, "the kernel did not take the new server: %s; see `dmesg`",
                    strerror(-result));
    }
    return 0;
}

int transport_join(struct transport *transport, int fd, uint64_t timeout, struct dcd_error *error)
{
    struct nbd_export served;
    int result = nbd_export_open(&served, fd, timeout, error);
    bool has_device = transport->device[0];
    if (!result && has_device)
        result = rejoin(transport, &served, error);
    nbd_export_close(&served, has_device && result == 0);
    return result;
}

/* The kernel drops an offer that comes before it has noticed the loss, and does not say so. */
void transport_tend(struct transport *transport)
{
    uint64_t now = clock_now();
    uint64_t age = now - transport->joined_at;
    if (transport_is_whole(transport))
        (void)offer(transport);
    transport->tend_at = age < LAST_TEND ? now + age : NEVER;
}

int transport_remove(struct transport *transport, struct dcd_error *error)
{
    const char *device = transport->device;
    if (is_still_ours(transport)) {
        /* The kernel's farewell would queue behind a request that a stalled server has not read. */
        if (block_has_requests(device))
            cut(transport);
        int result = nbd_netlink_disconnect(index_of(transport));
        if (result)
            return FAIL(error, result, "the kernel did not disconnect /dev/%s: %s; see `dmesg`",
                        device, strerror(-result));
        /* The device's next user may have several connections, which this timer would drop. */
        (void)block_set(device, "queue/io_timeout", USUAL_TIMER);
    }
    forget(transport);
    return 0;
}

static void set_number(const char *device, const char *file, uint64_t number)
{
    char text[NUMBER_BYTES];
    (void)snprintf(text, sizeof text, "%" PRIu64, number);
    (void)block_set(device, file, text);
}

void transport_tune(const void *argument)
{
    const struct transport *transport = argument;
    const char *device = transport->device;
    (void)block_set(device, "queue/io_timeout", RESEND_TIMER);
    /*
     * Under a scheduler, a request that a signal breaks off is finished with another tag. The
     * kernel then does not know the reply, and drops the connection.
     */
    (void)block_set(device, "queue/scheduler", "none");

    /* Linux 6.1 cuts requests to 128 KiB, and then none is large enough to bypass the cache. */
    struct dcd_options options;
    (void)record_options(transport->record, &options, NULL);
    uint64_t kib = divide_up(options.settings.bypass, KIB);
    if (kib < USUAL_REQUEST_KIB || kib > block_number(device, "queue/max_hw_sectors_kb"))
        kib = USUAL_REQUEST_KIB;
    set_number(device, "queue/max_sectors_kb", kib);
}

/* To change the queue's depth, the kernel holds new requests back until none is in flight. */
void transport_cut_when_quiet(const void *argument)
{
    const struct transport *transport = argument;
    uint64_t depth = block_number(transport->device, "queue/nr_requests");
    /* Those that were held back must not get ahead of the cut. */
    (void)sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){.sched_priority = 1});
    set_number(transport->device, "queue/nr_requests", depth - 1);
    set_number(transport->device, "queue/nr_requests", depth);
    cut(transport);
}

int transport_clear_away(const struct record *record, struct dcd_error *error)
{
    struct transport transport;
    transport_open(&transport, record, -1);
    return transport_remove(&transport, error);
}
