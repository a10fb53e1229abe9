/* The loop that takes the kernel's requests, runs each as a task, and answers it. */
#include <errno.h>
#include <poll.h>
#include <stddef.h>
#include <string.h>
#include <sys/ioctl.h>

#include "ublk.h"

/* The headers of Linux 6.1 have only the plain numbers, which later kernels may refuse. */
#define FETCH _IOWR('u', UBLK_IO_FETCH_REQ, struct ublksrv_io_cmd)
#define COMMIT_AND_FETCH _IOWR('u', UBLK_IO_COMMIT_AND_FETCH_REQ, struct ublksrv_io_cmd)

/* As user_data, beside the tags' numbers. */
#define STOP UINT32_MAX

/* What has ended the serving so far. */
struct ending {
    unsigned tags_gone;
    int result;
};

/* These may pass: they mean a signal, a full ring, or a lack of memory. */
static bool is_passing(int result)
{
    return result == -EINTR || result == -EAGAIN || result == -EBUSY || result == -ENOMEM;
}

/* Gives NULL if the ring is broken, which the loop then finds too. */
static struct io_uring_sqe *next_entry(struct io_uring *ring)
{
    struct io_uring_sqe *entry;
    while (!(entry = io_uring_get_sqe(ring))) {
        int result = io_uring_submit(ring);
        if (result < 0 && !is_passing(result))
            break;
    }
    return entry;
}

static void command(const struct tag *tag, uint32_t operation, int32_t result)
{
    const struct ublksrv_io_cmd details = {
        .tag = tag->number, .result = result, .addr = (uintptr_t)tag->buffer};
    struct io_uring_sqe *entry = next_entry(&tag->server->ring);
    if (!entry)
        return;
    io_uring_prep_rw(IORING_OP_URING_CMD, entry, tag->server->device, NULL, 0, 0);
    entry->cmd_op = operation;
    entry->user_data = tag->number;
    memcpy((char *)entry + offsetof(struct io_uring_sqe, cmd), &details, sizeof details);
}

/* Gives the bytes that were read or written, or a negative errno. libdcd checks the range. */
static int carry_out(const struct tag *tag)
{
    const struct ublksrv_io_desc request = tag->server->requests[tag->number];
    struct dcd *disk = tag->server->disk;
    uint64_t bytes = (uint64_t)request.nr_sectors * SECTOR_BYTES;
    uint64_t offset = request.start_sector * SECTOR_BYTES;
    unsigned flags = request.op_flags & UBLK_IO_F_FUA ? DCD_FUA : 0;
    uint8_t operation = ublksrv_get_op(&request);

    if (operation == UBLK_IO_OP_FLUSH)
        return dcd_flush(disk);
    if (request.start_sector > UINT64_MAX / SECTOR_BYTES)
        return -EINVAL;
    if (operation == UBLK_IO_OP_DISCARD)
        return dcd_trim(disk, bytes, offset, flags);
    if (operation == UBLK_IO_OP_WRITE_ZEROES)
        return dcd_zero(disk, bytes, offset,
                        flags | (request.op_flags & UBLK_IO_F_NOUNMAP ? 0 : DCD_MAY_TRIM));
    if (bytes > REQUEST_BYTES || (operation != UBLK_IO_OP_READ && operation != UBLK_IO_OP_WRITE))
        return -EINVAL;
    int result = operation == UBLK_IO_OP_READ
                     ? dcd_read(disk, tag->buffer, (size_t)bytes, offset)
                     : dcd_write(disk, tag->buffer, (size_t)bytes, offset, flags);
    return result ? result : (int)bytes;
}

/* To the kernel, some errors mean "try again" or "no matter". So nearly all become EIO. */
static void serve(void *tag)
{
    int result = carry_out(tag);
    if (result < 0)
        result = result == -ENOSPC || result == -EDQUOT || result == -EFBIG ? -ENOSPC : -EIO;
    command(tag, COMMIT_AND_FETCH, result);
}

/* A request that comes after the end is left alone: the kernel sends it to the next server. */
static void take(struct server *server, const struct io_uring_cqe *done, struct ending *ending)
{
    if (done->user_data & DCD_QUEUE_TAG)
        dcd_queue_complete(server->queue, done->user_data, done->res);
    else if (ending->result)
        return;
    else if (done->user_data == STOP)
        ending->result = done->res < 0 ? -EIO : -ECANCELED;
    else if (done->res == UBLK_IO_RES_ABORT)
        ending->tags_gone++;
    else if (done->res != UBLK_IO_RES_OK || done->user_data >= server->depth)
        ending->result = -EPROTO;
    else
        ending->result = dcd_queue_add(server->queue, serve, &server->tags[done->user_data]);
}

static int submit_all(struct io_uring *ring)
{
    while (io_uring_sq_ready(ring) > 0) {
        int result = io_uring_submit(ring);
        if (result < 0 && !is_passing(result))
            return result;
    }
    return 0;
}

int requests_watch_stop(struct server *server)
{
    struct io_uring_sqe *entry = next_entry(&server->ring);
    if (!entry)
        return -EIO;
    io_uring_prep_poll_add(entry, server->stop, POLLIN);
    entry->user_data = STOP;
    return submit_all(&server->ring);
}

int requests_fetch(struct server *server)
{
    for (unsigned number = 0; number < server->depth; number++)
        command(&server->tags[number], FETCH, 0);
    return submit_all(&server->ring);
}

int requests_serve(struct server *server)
{
    struct ending ending = {0};
    while (dcd_queue_run(server->queue) > 0 ||
           (!ending.result && ending.tags_gone < server->depth)) {
        int result = io_uring_submit_and_wait(&server->ring, 1);
        if (result < 0 && !is_passing(result))
            return result;
        for (struct io_uring_cqe *next; io_uring_peek_cqe(&server->ring, &next) == 0;) {
            const struct io_uring_cqe done = {.user_data = next->user_data, .res = next->res};
            io_uring_cqe_seen(&server->ring, next);
            take(server, &done, &ending);
        }
    }
    int result = submit_all(&server->ring);
    return result ? result : ending.result;
}
