/* Filling the slots and ranges from the log's entries. The counts come afterwards. */
#include "cache/index.h"

static void strike_uncounted(struct index *index, uint64_t first, uint64_t end)
{
    for (struct slot_cursor at = slots_in(&index->slots, first, end); slots_next(&at);)
        slots_step(&index->slots, at.id, STEP_REPLACE, at.overlap);
}

static bool replay_block(struct index *index, const struct entry *entry, uint32_t id)
{
    slots_step(&index->slots, id, STEP_REPLACE, UINT8_MAX);
    slots_prepare(&index->slots, id, entry->sector, entry->checksum, entry->kind == ENTRY_CACHED);
    /* Only the warm map can say that a copy is still current. */
    if (entry->kind == ENTRY_CACHED)
        return true;

    bool fitted = true;
    for (struct mask_run run = {.rest = entry->mask}; mask_next(&run);) {
        uint64_t sector = entry->sector + run.first;
        strike_uncounted(index, sector, sector + run.count);
        fitted = ranges_cut(&index->ranges, sector, sector + run.count) && fitted;
    }
    if (!fitted)
        return false;
    slots_step(&index->slots, id, STEP_WRITE, entry->mask);
    if (entry->kind == ENTRY_LOST)
        slots_step(&index->slots, id, STEP_LOSE, 0);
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
                slots_step(&index->slots, entry->runs[i].slot + k, STEP_REPLACE, UINT8_MAX);
        return true;
    }
    return false;
}

void index_revive(void *argument, uint32_t id, uint8_t mask)
{
    struct index *index = argument;
    const struct slot *slot = index_slot(index, id);
    if (slot->live)
        return;
    for (struct mask_run run = {.rest = mask}; mask_next(&run);)
        if (index_knows(index, slot->sector + (uint64_t)run.first,
                        slot->sector + (uint64_t)run.first + run.count))
            return;
    slots_step(&index->slots, id, STEP_ADMIT, mask);
}
