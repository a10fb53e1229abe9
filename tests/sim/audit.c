#include "audit.h"

#include <string.h>

#include "cache/internal.h"
#include "engine/internal.h"

static bool is_sole_owner(const struct index *index, uint32_t id)
{
    const struct slot *slot = index_slot(index, id);
    uint64_t base = slot->sector;
    bool found = false;
    for (struct slot_cursor at = slots_in(&index->slots, base, base + BLOCK_SECTORS);
         slots_next(&at);) {
        if (at.id == id)
            found = true;
        else if (mask_rebase(at.overlap, index_slot(index, at.id)->sector, base) & slot->live)
            return false;
    }
    const struct ranges *ranges = &index->ranges;
    for (uint32_t i = ranges_search(ranges, base);
         i < ranges->count && ranges->table[i].first < base + BLOCK_SECTORS; i++)
        if (mask_of_range(base, ranges->table[i].first, ranges->table[i].end) & slot->live)
            return false;
    return found;
}

static const char *audit_slot(struct index *index, uint32_t id, uint64_t tail, uint64_t head)
{
    const struct slot *slot = index_slot(index, id);
    uint64_t ring = index->slots.count;
    if ((id + ring - tail % ring) % ring >= head - tail)
        return "a live slot lies outside the log";
    if (!is_sole_owner(index, id))
        return "a sector is live twice, or a slot is not filed";
    if (!slot_is_dirty(slot))
        return NULL;
    const struct track *track = index_track_of(index, slot->sector);
    if (!track)
        return "a dirty slot has no track";
    uint64_t zone = slot->sector % index->track_sectors / index_zone_sectors(index);
    if (slot->state == SLOT_READY && !(track->zones >> zone & 1U))
        return "a ready slot's zone is not marked";
    return NULL;
}

static const char *audit_slots(struct index *index, uint64_t tail, uint64_t head)
{
    uint64_t blocks[SLOT_STATES] = {0};
    uint64_t sectors[SLOT_STATES] = {0};
    uint64_t hot = 0;
    for (uint32_t segment = 0; segment < index->segment_count; segment++) {
        unsigned dirty = 0;
        unsigned ready = 0;
        unsigned clean = 0;
        for (uint32_t i = 0; i < index->segment_blocks; i++) {
            uint32_t id = segment * index->segment_blocks + i;
            const struct slot *slot = index_slot(index, id);
            if (!slot->live)
                continue;
            const char *broken = audit_slot(index, id, tail, head);
            if (broken)
                return broken;
            blocks[slot->state]++;
            sectors[slot->state] += mask_sectors(slot->live);
            dirty += slot->state != SLOT_CLEAN;
            ready += slot->state == SLOT_READY;
            clean += slot->state == SLOT_CLEAN;
            hot += slot->state == SLOT_CLEAN && slot->hot;
        }
        const struct segment_counts *counts = &index->segments[segment];
        if (counts->dirty != dirty || counts->ready != ready || counts->clean != clean)
            return "a segment's counts are wrong";
    }
    if (memcmp(blocks, index->blocks_in, sizeof blocks) != 0 ||
        memcmp(sectors, index->sectors_in, sizeof sectors) != 0 || hot != index->hot_blocks)
        return "the counts by state are wrong";
    return NULL;
}

static const char *audit_tracks(const struct index *index)
{
    uint64_t dirty = 0;
    uint64_t ready = 0;
    const struct tracks *tracks = &index->tracks;
    for (track_id id = tracks_at_or_after(tracks, 0); id != NO_TRACK;
         id = tracks_at_or_after(tracks, tracks->table[id].number + 1)) {
        const struct track *track = &tracks->table[id];
        if (track->dirty == 0 || track->ready > track->dirty)
            return "a track's counts are impossible";
        dirty += track->dirty;
        ready += track->ready;
    }
    if (dirty != index->dirty_blocks || ready != index->blocks_in[SLOT_READY])
        return "the tracks do not add up to the slots";
    return NULL;
}

static const char *audit_ranges(const struct ranges *ranges, uint64_t tail, uint64_t head)
{
    uint64_t sectors = 0;
    for (uint32_t i = 0; i < ranges->count; i++) {
        const struct range *range = &ranges->table[i];
        if (range->first >= range->end || (i > 0 && range->first < range[-1].end))
            return "the zero ranges are out of order";
        if (range->position < tail || range->position >= head)
            return "a zero range's record lies outside the log";
        sectors += range->end - range->first;
    }
    return sectors == ranges->sectors ? NULL : "the count of zeroed sectors is wrong";
}

const char *index_audit(struct index *index, uint64_t tail, uint64_t head)
{
    const char *broken = audit_slots(index, tail, head);
    if (!broken)
        broken = audit_tracks(index);
    return broken ? broken : audit_ranges(&index->ranges, tail, head);
}

const char *engine_audit(struct engine *engine)
{
    const char *broken = NULL;
    context_lock(&engine->context);
    if (engine->parts.cache) {
        struct log_state log = log_state(engine->parts.log);
        broken = index_audit(&engine->parts.cache->index, log.tail, log.head);
    }
    context_unlock(&engine->context);
    return broken;
}
