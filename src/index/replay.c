/* Filling the slots and ranges from the log's entries. The counts come afterwards. */
#include "index/index.h"

static void strike_uncounted(struct index *index, uint64_t first, uint64_t end)
{
    for (struct slot_cursor at = slots_in(&index->slots, first, end); slots_next(&at);)
        slots_strike(&index->slots, at.id, at.overlap);
}

static bool replay_block(struct index *index, const struct entry *entry, uint32_t id)
{
    slots_strike(&index->slots, id, UINT8_MAX);
    struct slot *slot = index_slot(index, id);
    *slot = (struct slot){.sector = entry->sector & SLOT_SECTOR_MASK, .checksum = entry->checksum};
    /* Only the warm map can say that a copy is still current. */
    if (entry->kind == ENTRY_CACHED) {
        slot->hot = 1;
        return true;
    }

    bool fitted = true;
    unsigned first = 0;
    unsigned count = 0;
    for (uint8_t mask = entry->mask; mask_take_run(&mask, &first, &count);) {
        uint64_t sector = entry->sector + first;
        strike_uncounted(index, sector, sector + count);
        if (!ranges_cut(&index->ranges, sector, sector + count))
            fitted = false;
    }
    if (!fitted)
        return false;
    slot->live = entry->mask;
    slot->state = entry->kind == ENTRY_LOST ? SLOT_LOST : SLOT_READY;
    slots_link(&index->slots, id);
    return true;
}

bool index_replay(void *argument, const struct entry *entry, uint64_t position)
{
    struct index *index = argument;
    uint64_t end = entry->sector + entry->sectors;
    switch (entry->kind) {
    case ENTRY_DATA:
    case ENTRY_CACHED:
    case ENTRY_LOST:
        return replay_block(index, entry, (uint32_t)(position % index->slots.count));
    case ENTRY_ZERO:
        strike_uncounted(index, entry->sector, end);
        return ranges_put(&index->ranges, &(struct range){.first = entry->sector,
                                                          .end = end,
                                                          .position = position,
                                                          .may_trim = entry->may_trim});
    case ENTRY_ZEROED:
        return ranges_cut(&index->ranges, entry->sector, end);
    case ENTRY_CLEAN:
        for (size_t i = 0; i < MARK_RUNS; i++)
            for (uint32_t k = 0; k < entry->runs[i].length; k++)
                slots_strike(&index->slots, entry->runs[i].slot + k, UINT8_MAX);
        return true;
    }
    return false;
}

void index_revive(struct index *index, uint32_t id, uint8_t mask)
{
    struct slot *slot = index_slot(index, id);
    if (slot->live || slot->state == SLOT_LOST)
        return;
    unsigned first = 0;
    unsigned count = 0;
    for (uint8_t rest = mask; mask_take_run(&rest, &first, &count);)
        if (index_knows(index, slot->sector + (uint64_t)first,
                        slot->sector + (uint64_t)first + count))
            return;
    slot->live = mask;
    slot->state = SLOT_CLEAN;
    slots_link(&index->slots, id);
}

bool index_fits(const struct index *index, uint64_t disk_sectors)
{
    for (uint32_t id = 0; id < index->slots.count; id++) {
        const struct slot *slot = index_slot(index, id);
        if (slot->live & ~mask_of_range(slot->sector, 0, disk_sectors))
            return false;
    }
    return ranges_search(&index->ranges, disk_sectors) == index->ranges.count;
}
