/* Ages, and what a sweep owes the data disk: whole tracks and ranges. */
#include "cache/internal.h"

bool cache_has_ready(const struct cache *cache)
{
    const struct ranges *ranges = &cache->index.ranges;
    bool any = cache->index.blocks_in[SLOT_READY] > 0;
    for (uint32_t i = 0; i < ranges->count && !any; i++)
        any = range_is_ready(&ranges->table[i]);
    return any;
}

uint64_t cache_oldest_dirty(const struct cache *cache, bool only_ready)
{
    const struct index *index = &cache->index;
    uint64_t oldest = only_ready || index->stuck_since == UINT32_MAX ? NEVER : index->stuck_since;
    for (track_id id = 1, seen = 0; seen < index->tracks.count; id++) {
        const struct track *track = &index->tracks.table[id];
        seen += track->dirty > 0;
        if (only_ready ? track->ready > 0 : track->dirty > 0)
            oldest = min_u64(oldest, track->since);
    }
    for (uint32_t i = 0; i < index->ranges.count; i++)
        if (!only_ready || range_is_ready(&index->ranges.table[i]))
            oldest = min_u64(oldest, index->ranges.table[i].since);
    return oldest;
}

void cache_note_rest(struct cache *cache)
{
    if (cache->index.blocks_in[SLOT_REFUSED] == 0 && cache_usage(cache).lost_bytes == 0)
        cache->index.stuck_since = UINT32_MAX;
}

void cache_owe(struct cache *cache, uint64_t cutoff)
{
    struct index *index = &cache->index;
    for (track_id id = 1, seen = 0; seen < index->tracks.count; id++) {
        struct track *track = &index->tracks.table[id];
        if (track->dirty > 0) {
            track->owed = track->since < cutoff;
            seen++;
        }
    }
    for (uint32_t i = 0; i < index->ranges.count; i++)
        index->ranges.table[i].owed = index->ranges.table[i].since < cutoff;
    cache->owed_sector = 0;
    cache->owed_position = log_state(cache->log).tail;
    cache->owed_end = log_state(cache->log).head;
}

uint64_t cache_refused_bytes(const struct cache *cache)
{
    const struct ranges *ranges = &cache->index.ranges;
    uint64_t sectors = cache->index.sectors_in[SLOT_REFUSED];
    for (const struct range *range = ranges->table; range < ranges->table + ranges->count; range++)
        sectors += range->refused ? range->end - range->first : 0;
    return sectors * SECTOR_BYTES;
}

/* Each retry begins where the last one ended, so that probes come to all that is refused. */
void cache_retry_refused(struct cache *cache, uint64_t most)
{
    struct index *index = &cache->index;
    for (uint64_t left = most; left > 0 && index->blocks_in[SLOT_REFUSED] > 0;) {
        uint32_t id = cache->retry_slot;
        cache->retry_slot = (id + 1) % index->slots.count;
        if (index_slot(index, id)->state != SLOT_REFUSED)
            continue;
        index_step(index, id, STEP_RETRY);
        index_track_of(index, index_slot(index, id)->sector)->owed = 1;
        left--;
    }
    for (uint32_t seen = 0; seen < index->ranges.count && most > 0; seen++) {
        struct range *range = &index->ranges.table[cache->retry_range++ % index->ranges.count];
        most -= range->refused;
        range->owed = range->owed || range->refused;
        range->refused = false;
    }
}
