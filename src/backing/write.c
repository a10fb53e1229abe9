/* Writing to the data disk: whole blocks, parts of blocks, and watched sectors. */
#include "backing/internal.h"

/* Writes part of one block. Its other sectors get what they had, so a tear cannot harm them. */
WAITS static int patch(struct backing *backing, const struct io_request *part)
{
    uint64_t block = backing->device->block_bytes;
    uint64_t start = round_down(part->offset, block);
    uint64_t readable = min_u64(block, backing->state.sectors * SECTOR_BYTES - start);
    turn_take(backing->context, &backing->patching);
    int result = backing_run_one(
        backing, (struct io_request){IO_READ, start, readable, backing->patch_block, 0});
    if (result == 0) {
        uint8_t *at = backing->patch_block + (part->offset - start);
        if (part->kind == IO_WRITE)
            memcpy(at, part->buffer, part->bytes);
        else
            memset(at, 0, part->bytes);
        result = backing_run_one(
            backing, (struct io_request){IO_WRITE, start, block, backing->patch_block, 0});
    }
    turn_end(backing->context, &backing->patching);
    return result;
}

WAITS static int write_in_parts(struct backing *backing, const struct io_request *request)
{
    uint64_t block = backing->device->block_bytes;
    int result = 0;
    for (uint64_t done = 0; done < request->bytes && result == 0;) {
        struct io_request part = *request;
        part.offset += done;
        if (part.kind == IO_WRITE)
            part.buffer = (uint8_t *)part.buffer + done;
        uint64_t left = request->bytes - done;
        bool whole = part.offset % block == 0 && left >= block;
        part.bytes = whole ? round_down(left, block) : min_u64(left, block - part.offset % block);
        result = whole ? backing_run_one(backing, part) : patch(backing, &part);
        done += part.bytes;
    }
    return result;
}

struct span {
    uint64_t first, end; /* sectors */
};

/* A patch rewrites its whole block, and so could put back a watched sector's old value. */
static struct span span_of(const struct backing *backing, const struct io_request *request)
{
    uint64_t block = backing->device->block_bytes;
    return (struct span){round_down(request->offset, block) / SECTOR_BYTES,
                         round_up(request->offset + request->bytes, block) / SECTOR_BYTES};
}

static void note_written(struct backing *backing, const struct io_request *request)
{
    struct span span = span_of(backing, request);
    watcher_spoil(backing, span.first, span.end);
    backing->reads_may_mislead = backing->reads_may_mislead || request->kind == IO_DISCARD;
    if (backing->listener)
        backing->listener(backing->listener_argument, request->offset / SECTOR_BYTES,
                          (request->offset + request->bytes) / SECTOR_BYTES);
}

WAITS static int send(struct backing *backing, struct io_request *requests, size_t count)
{
    struct io_batch batch = {.requests = requests, .count = count};
    uint64_t edges = 0;
    for (size_t i = 0; i < count; i++)
        edges |= requests[i].offset | requests[i].bytes;
    if (edges % backing->device->block_bytes == 0) {
        (void)backing_run(backing, &batch);
    } else {
        /* One at a time, since two of them may share a block. */
        for (size_t i = 0; i < count; i++)
            requests[i].result = write_in_parts(backing, &requests[i]);
    }
    backing->writes++;
    for (size_t i = 0; i < count; i++)
        note_written(backing, &requests[i]);
    return io_batch_result(&batch);
}

static bool touches_watched(const struct backing *backing, const struct io_request *requests,
                            size_t count)
{
    for (size_t i = 0; i < count; i++) {
        struct span span = span_of(backing, &requests[i]);
        if (backing_first_watched(backing, span.first, span.end) < span.end)
            return true;
    }
    return false;
}

bool write_is_under_way(const struct backing *backing, uint64_t first, uint64_t end)
{
    for (const struct writing *each = backing->writings.first; each; each = each->entry.next) {
        for (size_t i = 0; i < each->count; i++) {
            struct span span = span_of(backing, &each->requests[i]);
            if (span.first < end && first < span.end)
                return true;
        }
    }
    return false;
}

/* Sets `*confirm` if the old values should be forgotten at once. */
WAITS static int write_watched(struct backing *backing, struct io_request *requests, size_t count,
                               bool even_unrecorded, bool for_client, bool *confirm)
{
    if (backing->state.away)
        return io_requests_fail(requests, count, -ENOTCONN);
    /* Invariant 8: a watched sector's new value is durable in the cache before it is written. */
    watch_announce(backing, requests, count);
    if (cache_is_halted(backing) && !even_unrecorded)
        return io_requests_fail(requests, count, -ECANCELED);
    uint64_t epoch = backing->state.epoch;
    int result = send(backing, requests, count);
    *confirm = watch_note_written(backing, requests, count, epoch, for_client);
    return result;
}

WAITS int write_requests(struct backing *backing, struct io_request *requests, size_t count,
                         bool even_unrecorded, bool for_client)
{
    struct writing writing = {.requests = requests, .count = count};
    TAILQ_INSERT_TAIL(&backing->writings, &writing, entry);
    if (!touches_watched(backing, requests, count)) {
        int result = send(backing, requests, count);
        TAILQ_REMOVE(&backing->writings, &writing, entry);
        return result;
    }

    turn_take(backing->context, &backing->writing_watched);
    bool confirm = false;
    int result = write_watched(backing, requests, count, even_unrecorded, for_client, &confirm);
    TAILQ_REMOVE(&backing->writings, &writing, entry);
    /* Else a disk that still has the old values, such as a blank one, would pass for this one. */
    if (confirm && !cache_is_halted(backing) && backing_flush(backing, backing->state.epoch) == 0) {
        watch_confirm(backing, true);
        watch_store_in_turn(backing);
    }
    turn_end(backing->context, &backing->writing_watched);
    return result;
}

WAITS int backing_write(struct backing *backing, struct io_request *requests, size_t count,
                        bool even_unrecorded)
{
    return write_requests(backing, requests, count, even_unrecorded, false);
}

/* Writes to the same block wait for the turn, since the sector is listed. */
WAITS int write_back_as_read(struct backing *backing, uint64_t sector, void *contents,
                             const bool *spoiled)
{
    struct io_request request = io_sectors(IO_WRITE, sector, 1, contents);
    bool confirm = false;
    int result = 0;
    turn_take(backing->context, &backing->writing_watched);
    if (!*spoiled)
        result = write_watched(backing, &request, 1, false, false, &confirm);
    turn_end(backing->context, &backing->writing_watched);
    return result;
}
