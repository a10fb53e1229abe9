/* Erasing a device that is to hold an empty log. */
#include "log/internal.h"

/* The log's buffer is still all zeroes. */
WAITS static int write_zeroes(struct log *log, uint64_t from, uint64_t end,
                              const struct observer *observer)
{
    for (uint64_t at = from; at < end;) {
        struct io_request request = {
            IO_WRITE, at, min_u64(log->buffer_blocks * BLOCK_BYTES, end - at), log->buffer, 0};
        at += request.bytes;
        int result = log_run(
            log, &(struct io_batch){.requests = &request, .count = 1, .then_flush = at == end});
        if (result)
            return result;
        if (observe_progress(log->context, observer, at, end))
            return -EINTR;
    }
    return 0;
}

WAITS int log_erase(struct log *log, const struct observer *observer)
{
    struct device *device = log_device(log);
    uint64_t size = round_up(device->size, device->block_bytes);
    uint64_t edge = min_u64(EDGE_BYTES, size);
    /* Invariant 25: the superblocks go first and alone, or they would describe ruins. */
    int result = write_zeroes(log, 0, 2 * SUPERBLOCK_SPACING, NULL);
    if (result == 0)
        result = write_zeroes(log, 0, edge, NULL);
    if (result == 0)
        result = write_zeroes(log, round_down(size - edge, SUPERBLOCK_SPACING), size, NULL);
    if (result == 0 && device->is_file) {
        /* A file's blocks are allocated by their first write, which would slow down commits. */
        result = write_zeroes(log, edge, round_up(log->geometry.total_bytes, device->block_bytes),
                              observer);
    } else if (result == 0 && device->can_discard && size > 3 * edge) {
        /* Only a hint to flash, so a failure is no matter. */
        struct io_request request = {IO_DISCARD, edge, round_down(size - 2 * edge, edge), NULL, 0};
        (void)log_run(log, &(struct io_batch){.requests = &request, .count = 1});
    }
    return result;
}
