/* Questions about ranges of the data disk. */
#include "cache/index.h"

static uint8_t dirty_in_line(const struct index *index, uint64_t base, uint64_t first, uint64_t end)
{
    uint8_t dirty = 0;
    struct slot_cursor at =
        slots_in(&index->slots, max_u64(base, first), min_u64(base + BLOCK_SECTORS, end));
    while (slots_next(&at)) {
        const struct slot *slot = index_slot(index, at.id);
        if (slot_is_dirty(slot))
            dirty |= mask_rebase(at.overlap, slot->sector, base);
    }
    return dirty;
}

/* The first line from `base` on that a dirty track touches. A block may reach into the next. */
static uint64_t skip_clean_tracks(const struct index *index, uint64_t base, uint64_t *track_end)
{
    uint64_t reach = base < BLOCK_SECTORS ? 0 : base - 1;
    track_id id = tracks_at_or_after(&index->tracks, reach / index->track_sectors);
    if (id == NO_TRACK)
        return UINT64_MAX;
    uint64_t start = index->tracks.table[id].number * index->track_sectors;
    *track_end = start + index->track_sectors + BLOCK_SECTORS;
    return max_u64(base, start);
}

static bool find_dirty_slots(struct index *index, uint64_t first, uint64_t end,
                             struct dirty_run *run)
{
    uint64_t track_end = 0;
    for (uint64_t base = round_down(first, BLOCK_SECTORS); base < end; base += BLOCK_SECTORS) {
        if (base >= track_end)
            base = skip_clean_tracks(index, base, &track_end);
        if (base >= end)
            break;
        struct mask_run found = {.rest = dirty_in_line(index, base, first, end)};
        if (!mask_next(&found))
            continue;
        *run = (struct dirty_run){.first = base + found.first,
                                  .end = base + found.first + found.count};
        for (unsigned more = 1; more > 0 && run->end % BLOCK_SECTORS == 0 && run->end < end;
             run->end += more)
            more = (unsigned)__builtin_ctz(~(unsigned)dirty_in_line(index, run->end, first, end));
        return true;
    }
    return false;
}

bool index_find_dirty(struct index *index, uint64_t first, uint64_t end, struct dirty_run *run)
{
    if (first >= end)
        return false;
    uint32_t i = ranges_search(&index->ranges, first);
    const struct range *range = &index->ranges.table[i];
    if (i == index->ranges.count || range->first >= end)
        return find_dirty_slots(index, first, end, run);
    if (range->first <= first || !find_dirty_slots(index, first, range->first, run))
        *run = (struct dirty_run){max_u64(first, range->first), min_u64(end, range->end), true,
                                  range->may_trim, range->refused};
    return true;
}

uint32_t index_find(const struct index *index, uint64_t sector, uint8_t mask, enum slot_state state)
{
    struct slot_cursor at = slots_in(&index->slots, sector, sector + BLOCK_SECTORS);
    while (slots_next(&at)) {
        const struct slot *slot = index_slot(index, at.id);
        if (slot->sector == sector && slot->state == state && (slot->live & mask))
            return at.id;
    }
    return NO_SLOT;
}

bool index_knows(const struct index *index, uint64_t first, uint64_t end)
{
    uint32_t i = ranges_search(&index->ranges, first);
    if (i < index->ranges.count && index->ranges.table[i].first < end)
        return true;
    struct slot_cursor at = slots_in(&index->slots, first, end);
    return slots_next(&at);
}
