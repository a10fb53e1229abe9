/* The zeroed ranges that the log holds: sorted, and overlapping neither each other nor any slot. */
#include "cache/index.h"

uint32_t ranges_search(const struct ranges *ranges, uint64_t sector)
{
    uint32_t low = 0;
    uint32_t high = ranges->count;
    while (low < high) {
        uint32_t middle = low + (high - low) / 2;
        if (ranges->table[middle].end > sector)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

static void insert(struct ranges *ranges, uint32_t index, const struct range *range)
{
    struct range *at = &ranges->table[index];
    memmove(at + 1, at, (ranges->count++ - index) * sizeof *at);
    *at = *range;
    ranges->sectors += range->end - range->first;
}

void ranges_split(struct ranges *ranges, uint32_t index, uint64_t sector)
{
    struct range after = ranges->table[index];
    after.first = sector;
    ranges->table[index].end = sector;
    ranges->sectors -= after.end - after.first;
    insert(ranges, index + 1, &after);
}

void ranges_remove(struct ranges *ranges, uint32_t index)
{
    struct range *at = &ranges->table[index];
    ranges->sectors -= at->end - at->first;
    memmove(at, at + 1, (--ranges->count - index) * sizeof *at);
}

unsigned ranges_cut_needs(const struct ranges *ranges, uint64_t first, uint64_t end)
{
    uint32_t index = ranges_search(ranges, end);
    return index < ranges->count && ranges->table[index].first < first;
}

bool ranges_cut(struct ranges *ranges, uint64_t first, uint64_t end)
{
    if (ranges->count + ranges_cut_needs(ranges, first, end) > ranges->limit)
        return false;
    uint32_t index = ranges_search(ranges, first);
    while (index < ranges->count && ranges->table[index].first < end) {
        struct range *range = &ranges->table[index];
        if (range->first < first && end < range->end)
            ranges_split(ranges, index, end);
        if (first <= range->first && range->end <= end) {
            ranges_remove(ranges, index);
            continue;
        }
        ranges->sectors -= min_u64(range->end, end) - max_u64(range->first, first);
        if (range->first < first)
            range->end = first;
        else
            range->first = end;
        index++;
    }
    return true;
}

bool ranges_put(struct ranges *ranges, const struct range *range)
{
    uint32_t index = ranges_search(ranges, range->first);
    uint32_t after = ranges_search(ranges, range->end);
    uint32_t covered = after - index;
    if (covered > 0 && ranges->table[index].first < range->first)
        covered--;
    unsigned needs = 1 + ranges_cut_needs(ranges, range->first, range->end);
    if (ranges->count - covered + needs > ranges->limit)
        return false;
    (void)ranges_cut(ranges, range->first, range->end);
    insert(ranges, ranges_search(ranges, range->first), range);
    return true;
}
