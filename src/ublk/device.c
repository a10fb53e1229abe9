/* The ring, the buffers and the kernel's queue. The supervisor makes and removes the device. */
#include <errno.h>
#include <fcntl.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "ublk.h"

/* The tasks' own I/O goes into the ring too. */
#define RING_ENTRIES 256
#define BUFFERS_BYTES ((size_t)DEPTH * REQUEST_BYTES)
#define SMALLEST_PAGE_BYTES 4096
#define NODE_BYTES 32
#define END_RECOVERY _IOWR('u', UBLK_CMD_END_USER_RECOVERY, struct ublksrv_ctrl_cmd)

int device_prepare(struct server *server, struct dcd_error *error)
{
    int result = io_uring_queue_init(RING_ENTRIES, &server->ring,
                                     IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN);
    if (!result)
        result = io_uring_queue_init(1, &server->control_ring, IORING_SETUP_SQE128);
    if (!result)
        result = requests_watch_stop(server);
    if (result)
        return FAIL(error, result, "cannot use io_uring: %s; allow it, or give transport=nbd",
                    strerror(-result));

    char *buffers = aligned_alloc(SMALLEST_PAGE_BYTES, BUFFERS_BYTES);
    if (!buffers)
        return FAIL(error, -ENOMEM, "out of memory for requests; free some and try again");
    /* Later, a page might have to wait for this very disk. Once locked, only a write fetches one.
     */
    for (size_t at = 0; at < BUFFERS_BYTES; at += SMALLEST_PAGE_BYTES)
        ((volatile char *)buffers)[at] = 0;
    for (uint16_t number = 0; number < DEPTH; number++)
        server->tags[number] =
            (struct tag){server, number, buffers + (size_t)number * REQUEST_BYTES};
    return 0;
}

static size_t requests_bytes(const struct server *server)
{
    return server->depth * sizeof *server->requests;
}

/*
 * The supervisor cannot do this. Should the server die just before, Linux 6.12 would take the
 * device for served, and never let another server have it.
 */
static int end_recovery(struct io_uring *ring, unsigned number)
{
    const struct ublksrv_ctrl_cmd details = {
        .dev_id = number, .queue_id = UINT16_MAX, .data = {(uint32_t)getpid()}};
    struct io_uring_cqe *done;
    int control = open("/dev/ublk-control", O_RDWR | O_CLOEXEC);
    if (control < 0)
        return -errno;
    /* The ring is empty, so there is an entry. */
    struct io_uring_sqe *entry = io_uring_get_sqe(ring);
    io_uring_prep_rw(IORING_OP_URING_CMD, entry, control, NULL, 0, 0);
    entry->cmd_op = END_RECOVERY;
    memcpy((char *)entry + offsetof(struct io_uring_sqe, cmd), &details, sizeof details);
    int result = io_uring_submit(ring) == 1 ? -EINTR : -EIO;
    while (result == -EINTR)
        result = io_uring_wait_cqe(ring, &done);
    close(control);
    if (result)
        return result;
    result = done->res;
    io_uring_cqe_seen(ring, done);
    return result;
}

/*
 * The mapping follows the fetch. Linux 6.12 forgets who has it only if that server had also
 * fetched, so a death between the two steps, taken the other way round, would shut every later
 * server out.
 */
int device_open(struct server *server, const struct offer *offer, struct dcd_error *error)
{
    char node[NODE_BYTES];
    (void)snprintf(node, sizeof node, "/dev/ublkc%u", offer->number);
    server->depth = offer->depth;
    server->device = open(node, O_RDWR | O_CLOEXEC);
    if (server->device < 0) {
        int code = errno;
        return FAIL(error, -code, "cannot open %s: %s; %s", node, strerror(code),
                    code == EBUSY ? "stop the program that has it open"
                                  : "mount a devtmpfs on /dev");
    }
    int result = requests_fetch(server);
    if (!result) {
        server->requests = mmap(NULL, requests_bytes(server), PROT_READ, MAP_SHARED, server->device,
                                UBLKSRV_CMD_BUF_OFFSET);
        result = server->requests == MAP_FAILED ? -errno : 0;
    }
    if (!result && !offer->is_new)
        result = end_recovery(&server->control_ring, offer->number);
    if (result)
        return FAIL(error, result, "the kernel did not give the queue of %s: %s; see `dmesg`", node,
                    strerror(-result));
    server->has_device = true;
    return 0;
}

void device_close(struct server *server)
{
    server->has_device = false;
    munmap((void *)server->requests, requests_bytes(server));
    close(server->device);
}
