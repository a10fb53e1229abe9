/* What to destage: filling a list with picks. */
#include "cache/internal.h"

/* A rotating cache is read through for a batch, if that means no more than this many buffers. */
#define BUFFERS_READ_THROUGH 8U
/* Fewer lines than the smallest table has slots, so that a cursor goes through them in order. */
#define STEP_SECTORS (64 * BLOCK_SECTORS)

static bool is_full(const struct picks *picks)
{
    return picks->count == picks->capacity;
}

static void take(struct cache *cache, struct picks *picks, uint32_t id, const struct track *track)
{
    const struct slot *slot = index_slot(&cache->index, id);
    picks->items[picks->count++] = (struct pick){.sector = slot->sector,
                                                 .position = position_of(cache, id),
                                                 .checksum = slot->checksum,
                                                 .mask = slot->live};
    picks->since = (uint32_t)min_u64(picks->since, track->since);
    index_step(&cache->index, id, STEP_PICK);
}

/* Takes the ready blocks that start in a range. Gives `end`, or where the list became full. */
static uint64_t take_sectors(struct cache *cache, struct picks *picks, const struct track *track,
                             uint64_t first, uint64_t end)
{
    const struct slots *slots = &cache->index.slots;
    for (uint64_t from = first; from < end && track->ready > 0; from += STEP_SECTORS) {
        uint64_t to = min_u64(from + STEP_SECTORS, end);
        /* A block may have no live sector before its last. */
        for (struct slot_cursor at = slots_in(slots, from, to + BLOCK_SECTORS - 1);
             slots_next(&at);) {
            const struct slot *slot = &slots->table[at.id];
            if (slot->state != SLOT_READY || slot->sector < from || slot->sector >= to)
                continue;
            if (is_full(picks))
                return round_down(slot->sector, BLOCK_SECTORS);
            take(cache, picks, at.id, track);
        }
    }
    return end;
}

/* Takes a track from `from` on. Gives its end, or where the list became full. */
static uint64_t take_track(struct cache *cache, struct picks *picks, const struct track *track,
                           uint64_t from)
{
    uint64_t start = track->number * cache->index.track_sectors;
    uint64_t end = start + cache->index.track_sectors;
    uint64_t zone_sectors = index_zone_sectors(&cache->index);
    for (uint32_t zones = track->zones; zones && track->ready > 0; zones &= zones - 1) {
        uint64_t zone = start + (uint64_t)__builtin_ctz(zones) * zone_sectors;
        uint64_t zone_end = min_u64(zone + zone_sectors, end);
        uint64_t reached = take_sectors(cache, picks, track, max_u64(zone, from), zone_end);
        if (reached < zone_end)
            return reached;
    }
    return end;
}

enum filter {
    TAKE_ALL,
    TAKE_OWED,
    TAKE_UNSPARED
};

static void take_segment(struct cache *cache, struct picks *picks, uint32_t segment,
                         enum filter filter)
{
    struct index *index = &cache->index;
    uint32_t end = (segment + 1) * index->segment_blocks;
    for (uint32_t id = segment * index->segment_blocks;
         id < end && index->segments[segment].ready > 0 && !is_full(picks); id++) {
        const struct slot *slot = index_slot(index, id);
        if (slot->state != SLOT_READY)
            continue;
        const struct track *track = index_track_of(index, slot->sector);
        if (filter == TAKE_OWED && !track->owed)
            continue;
        if (filter == TAKE_UNSPARED &&
            policy_spares(index->policy, (track_id)(track - index->tracks.table)))
            continue;
        take(cache, picks, id, track);
    }
}

/* Gives the first segment that it did not finish. */
static uint64_t take_segments(struct cache *cache, struct picks *picks, uint64_t from, uint64_t end,
                              uint64_t blocks, enum filter filter)
{
    uint32_t size = cache->index.segment_blocks;
    for (; from < end && picks->count < blocks; from += size) {
        take_segment(cache, picks, geometry_slot(&cache->geometry, from) / size, filter);
        if (is_full(picks))
            break;
    }
    return from;
}

static uint64_t reach_blocks(const struct picks *picks)
{
    return (uint64_t)picks->capacity * BUFFERS_READ_THROUGH;
}

static uint64_t oldest_ready_segment(const struct cache *cache)
{
    struct log_state log = log_state(cache->log);
    uint64_t at = log.tail;
    while (at < log.head && segment_at(cache, at)->ready == 0)
        at += cache->geometry.segment_blocks;
    return at;
}

/* Whole tracks would cost a seek for each block. */
static bool must_keep_log_order(const struct cache *cache, const struct picks *picks)
{
    struct log_state log = log_state(cache->log);
    return log.rotates && oldest_ready_segment(cache) + reach_blocks(picks) < log.head;
}

static void take_oldest(struct cache *cache, struct picks *picks, uint64_t blocks)
{
    uint64_t from = oldest_ready_segment(cache);
    uint64_t end = from + reach_blocks(picks);
    (void)take_segments(cache, picks, from, end, blocks, TAKE_UNSPARED);
    if (picks->count < blocks / 2)
        (void)take_segments(cache, picks, from, end, blocks, TAKE_ALL);
}

void cache_pick_by_policy(struct cache *cache, struct picks *picks, uint64_t blocks,
                          uint64_t head_sector)
{
    struct index *index = &cache->index;
    bool log_order = must_keep_log_order(cache, picks);
    while (picks->count < blocks && !is_full(picks)) {
        struct victim victim = policy_pick(index->policy, head_sector);
        if (victim.kind == VICTIM_NONE)
            break;
        if (victim.kind == VICTIM_SEGMENT) {
            take_segment(cache, picks, victim.segment, TAKE_ALL);
        } else if (log_order) {
            take_oldest(cache, picks, blocks);
            break;
        } else {
            head_sector = take_track(cache, picks, &index->tracks.table[victim.track], 0);
        }
    }
}

void cache_pick_tail(struct cache *cache, struct picks *picks)
{
    struct log_state log = log_state(cache->log);
    (void)take_segments(cache, picks, log.tail, min_u64(log.tail + cache->limits->step, log.head),
                        UINT64_MAX, TAKE_ALL);
}

uint64_t cache_pick_sectors(struct cache *cache, struct picks *picks, uint64_t first, uint64_t end)
{
    struct index *index = &cache->index;
    while (first < end && !is_full(picks)) {
        track_id id = tracks_at_or_after(&index->tracks, first / index->track_sectors);
        if (id == NO_TRACK || index->tracks.table[id].number * index->track_sectors >= end)
            return end;
        first = take_track(cache, picks, &index->tracks.table[id], first);
    }
    return min_u64(first, end);
}

void cache_pick_owed(struct cache *cache, struct picks *picks)
{
    struct index *index = &cache->index;
    if (must_keep_log_order(cache, picks))
        cache->owed_position =
            take_segments(cache, picks, max_u64(cache->owed_position, log_state(cache->log).tail),
                          cache->owed_end, UINT64_MAX, TAKE_OWED);
    while (!is_full(picks)) {
        track_id id = tracks_at_or_after(&index->tracks, cache->owed_sector / index->track_sectors);
        if (id == NO_TRACK)
            break;
        const struct track *track = &index->tracks.table[id];
        cache->owed_sector = track->owed ? take_track(cache, picks, track, cache->owed_sector)
                                         : (track->number + 1) * index->track_sectors;
    }
}

uint8_t cache_locate_pick(const struct cache *cache, struct pick *pick)
{
    uint32_t id = slot_of_pick(cache, pick);
    if (id == NO_SLOT)
        return 0;
    pick->position = position_of(cache, id);
    return index_slot(&cache->index, id)->live;
}
