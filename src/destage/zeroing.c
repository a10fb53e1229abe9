/* Destaging zero ranges. A large one goes in steps, so that it does not hold the disk for long. */
#include "destage/destager.h"

#include <errno.h>

#define MAX_RANGES 32U
#define SLOW_STEP_SECTORS (16 * MIB / SECTOR_BYTES)
#define FAST_STEP_SECTORS (4 * GIB / SECTOR_BYTES)

static bool is_chosen(const struct destager *destager, const struct range *range,
                      enum range_choice choice)
{
    if (range->refused || range_is_home(range))
        return false;
    if (choice == TAIL_RANGES)
        return range->position < destager->log->tail + destager->log->step_blocks;
    return choice == ANY_RANGES || range->owed;
}

/* Gives the number of requests, and for each the record that has to be durable first. */
static size_t pick_ranges(struct destager *destager, enum range_choice choice,
                          struct io_request *requests, uint64_t *positions)
{
    struct ranges *ranges = &destager->index->ranges;
    uint64_t budget = destager->home->device->zeroes_fast ? FAST_STEP_SECTORS : SLOW_STEP_SECTORS;
    size_t count = 0;
    for (uint32_t i = 0; i < ranges->count && count < MAX_RANGES && budget > 0; i++) {
        struct range *range = &ranges->table[i];
        if (!is_chosen(destager, range, choice))
            continue;
        uint64_t first = max_u64(range->first, range->home_end);
        uint64_t sectors = min_u64(range->end - first, budget);
        budget -= sectors;
        range->picked = true;
        positions[count] = range->copied ? NO_RECORD : range->position;
        requests[count++] =
            (struct io_request){range->may_trim ? IO_PUNCH : IO_ZERO, first * SECTOR_BYTES,
                                sectors * SECTOR_BYTES, NULL, 0};
    }
    return count;
}

/*
 * One bad sector must not hold back its neighbours, so a range that fails is halved and tried
 * again, down to a block. Says whether it was.
 */
static bool narrow_down(struct destager *destager, uint32_t i, uint64_t failed_end)
{
    struct ranges *ranges = &destager->index->ranges;
    const struct range *range = &ranges->table[i];
    uint64_t unit = max_u64(home_block_sectors(destager->home), BLOCK_SECTORS);
    uint64_t first = max_u64(range->first, range->home_end);
    uint64_t end = min_u64(range->end, failed_end);
    uint64_t middle = max_u64(round_down((first + end) / 2, unit), round_down(first, unit) + unit);
    if (destager->misses >= OUTAGE_MISSES || destager->home->away ||
        ranges->count >= ranges->capacity)
        return false;
    /* What is home already, and what was not tried, have no part in the failure. */
    uint64_t cut = middle < end ? middle : range->first < first ? first : end;
    if (cut <= range->first || cut >= range->end)
        return false;
    ranges_split(ranges, i, cut);
    ranges->table[i].picked = ranges->table[i + 1].picked = false;
    destager->misses++;
    return true;
}

/* The range may have been split or replaced since it was picked. */
static void note_outcome(struct destager *destager, const struct io_request *request, int result)
{
    enum culprit culprit = result == -ECANCELED ? CULPRIT_NONE : CULPRIT_DATA_DISK;
    struct ranges *ranges = &destager->index->ranges;
    uint64_t end = (request->offset + request->bytes) / SECTOR_BYTES;
    bool refused = false;
    for (uint32_t i = ranges_search(ranges, request->offset / SECTOR_BYTES);
         i < ranges->count && ranges->table[i].first < end; i++) {
        struct range *range = &ranges->table[i];
        if (range->picked && result == 0)
            range->home_end = end;
        else if (range->picked &&
                 !(request->result && culprit != CULPRIT_NONE && narrow_down(destager, i, end)))
            refused = range->refused = true;
    }
    if (refused)
        settle_note_failure(destager, culprit, result);
    else if (result == 0)
        settle_note_progress(destager, request->bytes);
}

/* Gives the number of requests left at the front, having refused the others. */
static size_t commit_ranges(struct destager *destager, struct io_request *requests,
                            const uint64_t *positions, size_t count)
{
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        uint64_t first = requests[i].offset / SECTOR_BYTES;
        /* Invariant 1: only what is durable in the log goes home. */
        if (log_commit(destager->log, positions[i] + 1) == 0 ||
            may_destage_uncommitted(destager, positions[i], first,
                                    first + requests[i].bytes / SECTOR_BYTES))
            requests[kept++] = requests[i];
        else
            note_outcome(destager, &requests[i], -ECANCELED);
    }
    return kept;
}

bool destage_ranges(struct destager *destager, enum range_choice choice)
{
    struct io_request requests[MAX_RANGES];
    uint64_t positions[MAX_RANGES];
    /* If the log fails later, a range may have been overwritten by then. */
    unsigned flags = destager->log->failed ? HOME_EVEN_UNRECORDED : 0;
    size_t count = pick_ranges(destager, choice, requests, positions);
    if (count == 0)
        return false;
    count = commit_ranges(destager, requests, positions, count);

    uint64_t mishaps = destager->home->mishaps;
    (void)home_write(destager->home, requests, count, flags);
    /* Invariant 2: nothing counts as home before a flush that began after its write. */
    int flushed = count > 0 ? home_flush(destager->home, mishaps) : 0;
    for (size_t i = 0; i < count; i++)
        note_outcome(destager, &requests[i], requests[i].result ? requests[i].result : flushed);

    struct ranges *ranges = &destager->index->ranges;
    for (uint32_t i = 0; i < ranges->count; i++)
        ranges->table[i].picked = false;
    watch_settle(destager->home, false);
    watch_store(destager->home);
    return true;
}
