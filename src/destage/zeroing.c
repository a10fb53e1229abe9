/* Destaging zero ranges. A large one goes in steps, so that it does not hold the disk for long. */
#include "destage/internal.h"

#define SLOW_STEP_SECTORS (16 * MIB / SECTOR_BYTES)
#define FAST_STEP_SECTORS (4 * GIB / SECTOR_BYTES)

/* Gives the number of requests left at the front, having refused the others. */
WAITS static size_t commit_ranges(struct destager *destager, struct io_request *requests,
                                  const uint64_t *positions, size_t count)
{
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        uint64_t first = requests[i].offset / SECTOR_BYTES;
        /* Invariant 1: only what is durable in the log is destaged. */
        if (cache_commit(destager->cache, positions[i] + 1) == 0 ||
            !rescue_withholds(destager, positions[i], first,
                              first + requests[i].bytes / SECTOR_BYTES))
            requests[kept++] = requests[i];
        else
            retry_note_range(destager, &requests[i], -ECANCELED);
    }
    return kept;
}

WAITS bool zeroing_step(struct destager *destager, enum range_choice choice)
{
    struct io_request requests[MAX_PICKED_RANGES];
    uint64_t positions[MAX_PICKED_RANGES];
    /* Decided before any wait: only ranges picked after the halt are the log's last version. */
    bool even_unrecorded = cache_health(destager->cache).halted;
    uint64_t sectors =
        destager->context->data.device->zeroes_fast ? FAST_STEP_SECTORS : SLOW_STEP_SECTORS;
    size_t count = cache_pick_ranges(destager->cache, choice, sectors, requests, positions);
    if (count == 0)
        return false;
    count = commit_ranges(destager, requests, positions, count);

    uint64_t epoch = backing_state(destager->backing).epoch;
    (void)backing_write(destager->backing, requests, count, even_unrecorded);
    /* Invariant 2, as in confirm_writes. */
    int flush_error = count > 0 ? backing_flush(destager->backing, epoch) : 0;
    for (size_t i = 0; i < count; i++) {
        if (requests[i].result == 0 && flush_error == 0) {
            cache_ranges_destaged(destager->cache, &requests[i]);
            confirm_note_progress(destager, requests[i].bytes);
        } else {
            retry_note_range(destager, &requests[i], flush_error);
        }
    }
    cache_end_ranges(destager->cache);
    backing_confirm_watched(destager->backing, true);
    return true;
}
