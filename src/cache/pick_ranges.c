/* Zero ranges on their way to the data disk. A write may split or replace one at any time. */
#include "cache/internal.h"

static bool is_chosen(const struct cache *cache, const struct range *range,
                      enum range_choice choice)
{
    if (!range_is_ready(range))
        return false;
    if (choice == TAIL_RANGES)
        return range->position < log_state(cache->log).tail + cache->limits->step;
    return choice == ANY_RANGES || range->owed;
}

size_t cache_pick_ranges(struct cache *cache, enum range_choice choice, uint64_t sectors,
                         struct io_request *requests, uint64_t *positions)
{
    struct ranges *ranges = &cache->index.ranges;
    size_t count = 0;
    for (uint32_t i = 0; i < ranges->count && count < MAX_PICKED_RANGES && sectors > 0; i++) {
        struct range *range = &ranges->table[i];
        if (!is_chosen(cache, range, choice))
            continue;
        uint64_t first = max_u64(range->first, range->destaged_end);
        uint64_t taken = min_u64(range->end - first, sectors);
        sectors -= taken;
        range->picked = true;
        positions[count] = range->copied ? NO_RECORD : range->position;
        requests[count++] = io_sectors(range->may_trim ? IO_PUNCH : IO_ZERO, first, taken, NULL);
    }
    return count;
}

void cache_ranges_destaged(struct cache *cache, const struct io_request *request)
{
    struct ranges *ranges = &cache->index.ranges;
    uint64_t end = (request->offset + request->bytes) / SECTOR_BYTES;
    for (uint32_t i = ranges_search(ranges, request->offset / SECTOR_BYTES);
         i < ranges->count && ranges->table[i].first < end; i++)
        if (ranges->table[i].picked)
            ranges->table[i].destaged_end = end;
    reclaimer_note_outcome(cache, true);
}

/* One bad sector must not hold back its neighbours. Says whether the range could be halved. */
static bool halve(struct ranges *ranges, uint32_t i, uint64_t failed_end, uint64_t unit)
{
    const struct range *range = &ranges->table[i];
    uint64_t first = max_u64(range->first, range->destaged_end);
    uint64_t end = min_u64(range->end, failed_end);
    uint64_t middle = max_u64(round_down((first + end) / 2, unit), round_down(first, unit) + unit);
    /* What is destaged already, and what was not tried, have no part in the failure. */
    uint64_t cut = middle < end ? middle : range->first < first ? first : end;
    if (ranges->count >= ranges->capacity || cut <= range->first || cut >= range->end)
        return false;
    ranges_split(ranges, i, cut);
    ranges->table[i].picked = ranges->table[i + 1].picked = false;
    return true;
}

bool cache_ranges_refused(struct cache *cache, const struct io_request *request, uint64_t unit,
                          uint64_t *splits)
{
    struct ranges *ranges = &cache->index.ranges;
    uint64_t end = (request->offset + request->bytes) / SECTOR_BYTES;
    bool refused = false;
    for (uint32_t i = ranges_search(ranges, request->offset / SECTOR_BYTES);
         i < ranges->count && ranges->table[i].first < end; i++) {
        if (!ranges->table[i].picked)
            continue;
        if (*splits > 0 && halve(ranges, i, end, unit))
            --*splits;
        else
            refused = ranges->table[i].refused = true;
    }
    if (refused)
        reclaimer_note_outcome(cache, false);
    return refused;
}

void cache_end_ranges(struct cache *cache)
{
    for (uint32_t i = 0; i < cache->index.ranges.count; i++)
        cache->index.ranges.table[i].picked = false;
}
