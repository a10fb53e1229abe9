/* The transport over NBD. */
#include <errno.h>
#include <fcntl.h>
#include <linux/nbd.h>
#include <sched.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "attach/block_device.h"
#include "attach/driver.h"
#include "attach/nbd_netlink.h"
#include "base/clock.h"
#include "base/error.h"

/* Longer than any supervisor takes to give up, so it counts only if none is left. */
#define KERNEL_PATIENCE (15 * 60 * SECOND)
/* A request that was in flight is sent again only when this timer, in milliseconds, runs out. */
#define RESEND_TIMER "1000"
#define USUAL_TIMER "30000"
#define FIRST_TEND (20 * MILLISECOND)
#define LAST_TEND (60 * SECOND)
/* nbdkit keeps a buffer of the largest size for each thread, so no more is allowed than needed. */
#define USUAL_REQUEST_KIB 1024U

struct label {
    char text[sizeof "dcd-" + RECORD_NAME_BYTES];
};

static struct label label_of(const struct transport *transport)
{
    struct label label;
    (void)snprintf(label.text, sizeof label.text, "dcd-%s", transport->record->name);
    return label;
}

static int check(struct dcd_error *error)
{
    if (nbd_netlink_check() == -ENOENT)
        driver_load("nbd");
    if (nbd_netlink_check() == -ENOENT)
        return FAIL(error, -ENOENT,
                    "the kernel has no nbd module, or none within reach of this container; install "
                    "the kernel's modules and run `modprobe nbd`, on the host");
    return 0;
}

static void begin_tending(struct transport *transport)
{
    if (transport->connection >= 0)
        transport->tend_at = transport->joined_at + FIRST_TEND;
}

/* Both ways at once: with one way left, nbdkit would answer the last requests with errors. */
static void cut(const struct transport *transport)
{
    (void)shutdown(transport->connection, SHUT_RDWR);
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
    int result = transport_record(transport, "nbd", (uint32_t)index, error);
    if (result)
        (void)nbd_netlink_disconnect((uint32_t)index);
    return result;
}

/*
 * A connection is kept before the kernel gets it. A later supervisor has only to offer it again.
 * nbdkit refuses requests beyond the size that it gave in the handshake.
 */
static int keep(struct transport *transport, const struct nbd_export *served,
                struct dcd_error *error)
{
    transport->reach = served->bytes;
    return transport_keep(transport, served->fd, error);
}

static int add(struct transport *transport, int fd, uint64_t timeout, struct dcd_error *error)
{
    struct nbd_export served;
    int result = nbd_export_open(&served, fd, timeout, error);
    if (!result)
        result = keep(transport, &served, error);
    if (!result)
        result = make_device(transport, &served, error);
    nbd_export_close(&served, result == 0);
    return result;
}

/* Gives -ENODEV if the device is no longer this disk's. */
static int offer(const struct transport *transport)
{
    if (!transport_is_still_ours(transport))
        return -ENODEV;
    int result = nbd_netlink_reconnect(transport_number(transport), label_of(transport).text,
                                       transport->connection);
    return result == -EINVAL ? -ENODEV : result;
}

static int rejoin(struct transport *transport, const struct nbd_export *served,
                  struct dcd_error *error)
{
    bool is_read_only = served->flags & NBD_FLAG_READ_ONLY;
    bool needs_flushes = served->flags & NBD_FLAG_SEND_FLUSH;
    int result = transport_is_still_ours(transport)
                     ? transport_admit(transport, served->bytes, is_read_only, needs_flushes, error)
                     : 0;
    if (!result)
        result = keep(transport, served, error);
    if (result)
        return result;
    begin_tending(transport);
    result = offer(transport);
    if (result == -ENODEV) {
        cut(transport);
        transport_disown(transport);
    } else if (result) {
        return FAIL(error, result, "the kernel did not take the new server: %s; see `dmesg`",
                    strerror(-result));
    }
    return 0;
}

static int join(struct transport *transport, int fd, uint64_t timeout, struct dcd_error *error)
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
static void tend(struct transport *transport)
{
    uint64_t now = clock_now();
    uint64_t age = now - transport->joined_at;
    if (transport_is_whole(transport))
        (void)offer(transport);
    transport->tend_at = age < LAST_TEND ? now + age : NEVER;
}

static int remove_device(struct transport *transport, struct dcd_error *error)
{
    const char *device = transport->device;
    if (transport_is_still_ours(transport)) {
        /* The kernel's farewell would queue behind a request that a stalled server has not read. */
        if (block_has_requests(device))
            cut(transport);
        int result = nbd_netlink_disconnect(transport_number(transport));
        if (result)
            return FAIL(error, result, "the kernel did not disconnect /dev/%s: %s; see `dmesg`",
                        device, strerror(-result));
        /* The device's next user may have several connections, which this timer would drop. */
        (void)block_set(device, "queue/io_timeout", USUAL_TIMER);
    }
    return 0;
}

static void tune(const struct transport *transport)
{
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
    block_set_number(device, "queue/max_sectors_kb", kib);
}

/*
 * Returns when no request is in flight. To change the queue's depth, the kernel holds new requests
 * back until then.
 */
static void await_quiet(const struct transport *transport)
{
    uint64_t depth = block_number(transport->device, "queue/nr_requests");
    /* Those that were held back must not get ahead of the caller. */
    (void)sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){.sched_priority = 1});
    block_set_number(transport->device, "queue/nr_requests", depth - 1);
    block_set_number(transport->device, "queue/nr_requests", depth);
}

/* Then no request has to be sent again. */
static void cut_when_quiet(const struct transport *transport)
{
    await_quiet(transport);
    cut(transport);
}

/* Only an answer shows that the kernel has taken the connection. A bad sector's will do. */
static int await_answer(const struct transport *transport)
{
    _Alignas(BLOCK_BYTES) char block[BLOCK_BYTES];
    int fd = open(block_node(transport->device).text, O_RDONLY | O_DIRECT | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    int result = pread(fd, block, sizeof block, 0) >= 0 || errno == EIO ? 0 : -errno;
    close(fd);
    return result;
}

/* No connection can be offered while the kernel waits to resize, so it must not have to wait. */
static int resize(const struct transport *transport, uint64_t bytes)
{
    int result = await_answer(transport);
    if (result)
        return result;
    await_quiet(transport);
    if (!transport_is_whole(transport))
        return -ENOTCONN;
    return nbd_netlink_resize(transport_number(transport), label_of(transport).text, bytes);
}

const struct driver nbd_driver = {
    .kind = TRANSPORT_NBD,
    .check = check,
    .open = begin_tending,
    .add = add,
    .join = join,
    .tend = tend,
    .remove = remove_device,
    .resize = resize,
    .tune = tune,
    .cut_when_quiet = cut_when_quiet,
};
