/* Cuts requests into pieces that O_DIRECT accepts, and moves them with plain calls. */
#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "host/local/internal.h"

#define MAX_PIECE_BYTES GIB /* the kernel does less than 2 GiB in one call */

bool cursor_has_more(const struct local *local, struct cursor *cursor)
{
    for (; cursor->index < cursor->batch->count; cursor->index++, cursor->done_bytes = 0) {
        const struct io_request *request = &cursor->batch->requests[cursor->index];
        if (moves_data(request) && !request->result &&
            cursor->done_bytes < bytes_inside(local, request))
            return true;
    }
    return false;
}

static bool is_aligned(const struct local *local, const struct piece *piece)
{
    uint64_t block_bytes = local->device.block_bytes;
    bool at_ragged_end = piece->offset + piece->bytes == local->base + local->device.size;
    return (uintptr_t)piece->buffer % local->memory_alignment == 0 &&
           piece->offset % block_bytes == 0 && (piece->bytes % block_bytes == 0 || at_ragged_end);
}

/* Widens the piece to whole blocks, which only a read needs, and shortens it to fit the buffer. */
static bool move_to_bounce(struct local *local, struct piece *piece, enum take_mode mode)
{
    uint64_t block_bytes = local->device.block_bytes;
    piece->skip = piece->offset % block_bytes;
    piece->offset -= piece->skip;
    piece->bytes = round_up(piece->skip + piece->bytes, block_bytes);

    piece->bounce = piece->bytes <= local->small.buffer_bytes ? &local->small : &local->large;
    piece->buffer = pool_take(&piece->bounce->pool, mode);
    if (!piece->buffer)
        return false;
    piece->bytes = min_u64(piece->bytes, piece->bounce->buffer_bytes);
    piece->wanted_bytes = min_u64(piece->wanted_bytes, piece->bytes - piece->skip);
    if (piece->request->kind == IO_WRITE)
        memcpy(piece->buffer, piece->wanted, piece->wanted_bytes);
    return true;
}

bool piece_cut(struct local *local, struct cursor *cursor, enum take_mode mode, struct piece *piece)
{
    struct io_request *request = &cursor->batch->requests[cursor->index];
    char *buffer = (char *)request->buffer + cursor->done_bytes;
    uint64_t bytes = min_u64(bytes_inside(local, request) - cursor->done_bytes, MAX_PIECE_BYTES);

    *piece = (struct piece){
        .request = request,
        .offset = local->base + request->offset + cursor->done_bytes,
        .bytes = bytes,
        .buffer = buffer,
        .wanted = buffer,
        .wanted_bytes = bytes,
    };
    if (!is_aligned(local, piece) && !move_to_bounce(local, piece, mode))
        return false;
    cursor->done_bytes += piece->wanted_bytes;
    return true;
}

int piece_transfer(const struct local *local, const struct piece *piece, uint64_t done_bytes)
{
    while (done_bytes < piece->bytes) {
        char *buffer = piece->buffer + done_bytes;
        size_t bytes = piece->bytes - done_bytes;
        off_t offset = (off_t)(piece->offset + done_bytes);
        ssize_t moved = piece->request->kind == IO_READ ? pread(local->fd, buffer, bytes, offset)
                                                        : pwrite(local->fd, buffer, bytes, offset);
        if (moved == 0)
            return -EIO; /* the file has shrunk */
        if (moved > 0)
            done_bytes += (uint64_t)moved;
        else if (errno != EINTR)
            return -errno;
    }
    return 0;
}

void piece_end(const struct piece *piece, int result)
{
    if (result && !piece->request->result)
        piece->request->result = result;
    if (!piece->bounce)
        return;
    if (!result && piece->request->kind == IO_READ)
        memcpy(piece->wanted, piece->buffer + piece->skip, piece->wanted_bytes);
    pool_give(&piece->bounce->pool, piece->buffer);
}

void piece_complete(const struct local *local, const struct piece *piece, int result)
{
    if (result >= 0 || worth_repeating(result))
        result = piece_transfer(local, piece, result > 0 ? (uint64_t)result : 0);
    piece_end(piece, result);
}

void finish_plainly(struct local *local, struct cursor *cursor)
{
    struct piece piece;
    while (cursor_has_more(local, cursor) && piece_cut(local, cursor, TAKE_WAITING, &piece))
        piece_end(&piece, piece_transfer(local, &piece, 0));
    if (flush_is_due(cursor->batch))
        cursor->batch->flush_result = local_flush(local);
}

int local_sync(const struct local *local)
{
    while (fdatasync(local->fd))
        if (errno != EINTR)
            return -errno;
    return 0;
}
