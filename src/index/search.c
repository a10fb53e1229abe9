/* Questions about ranges of the data disk. */
#include "index/index.h"

static uint8_t held_in_line(const struct index *index, uint64_t base, uint64_t first, uint64_t end)
{
    uint8_t held = 0;
    struct slot_cursor at =
        slots_in(&index->slots, max_u64(base, first), min_u64(base + BLOCK_SECTORS, end));
    while (slots_next(&at)) {
        const struct slot *slot = index_slot(index, at.id);
        if (slot_is_held(slot))
            held |= mask_rebase(at.overlap, slot->sector, base);
    }
    return held;
}

/* The first line from `base` on that a dirty track touches. A block may reach into the next track.
 */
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

static bool find_held_slots(struct index *index, uint64_t first, uint64_t end, struct held_run *run)
{
    uint64_t track_end = 0;
    for (uint64_t base = round_down(first, BLOCK_SECTORS); base < end; base += BLOCK_SECTORS) {
        if (base >= track_end)
            base = skip_clean_tracks(index, base, &track_end);
        if (base >= end)
            break;
        uint8_t held = held_in_line(index, base, first, end);
        unsigned start = 0;
        unsigned count = 0;
        if (!mask_take_run(&held, &start, &count))
            continue;
        *run = (struct held_run){base + start, base + start + count, NULL};
        while (run->end % BLOCK_SECTORS == 0 && run->end < end && count > 0) {
            count = (unsigned)__builtin_ctz(~(unsigned)held_in_line(index, run->end, first, end));
            run->end += count;
        }
        return true;
    }
    return false;
}

bool index_find_held(struct index *index, uint64_t first, uint64_t end, struct held_run *run)
{
    if (first >= end)
        return false;
    uint32_t i = ranges_search(&index->ranges, first);
    const struct range *range = &index->ranges.table[i];
    if (i == index->ranges.count || range->first >= end)
        return find_held_slots(index, first, end, run);
    if (range->first <= first || !find_held_slots(index, first, range->first, run))
        *run = (struct held_run){max_u64(first, range->first), min_u64(end, range->end), range};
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

/* Joins neighbouring sectors into runs, and reports each when it ends. */
struct reporter {
    dcd_damage_fn *report;
    void *argument;
    const char *cause;
    uint64_t first, end, runs;
};

static void end_run(struct reporter *reporter)
{
    if (reporter->first == reporter->end)
        return;
    reporter->runs++;
    if (reporter->report)
        reporter->report(reporter->argument, reporter->first * SECTOR_BYTES,
                         (reporter->end - reporter->first) * SECTOR_BYTES, reporter->cause);
    reporter->first = reporter->end;
}

static void add_sectors(struct reporter *reporter, uint64_t first, uint64_t end)
{
    if (first != reporter->end) {
        end_run(reporter);
        reporter->first = first;
    }
    reporter->end = end;
}

static bool sector_is_in(const struct index *index, uint64_t sector, unsigned states)
{
    struct slot_cursor at = slots_in(&index->slots, sector, sector + 1);
    return slots_next(&at) && (states >> index_slot(index, at.id)->state & 1U);
}

uint64_t index_report(struct index *index, unsigned states, dcd_damage_fn *report, void *argument,
                      const char *cause)
{
    struct reporter reporter = {report, argument, cause, 0, 0, 0};
    struct held_run run = {0};
    while (index_find_held(index, run.end, MAX_SECTORS, &run)) {
        if (run.range) {
            if (run.range->refused && (states >> SLOT_REFUSED & 1U))
                add_sectors(&reporter, run.first, run.end);
            continue;
        }
        for (uint64_t sector = run.first; sector < run.end; sector++)
            if (sector_is_in(index, sector, states))
                add_sectors(&reporter, sector, sector + 1);
    }
    end_run(&reporter);
    return reporter.runs;
}
