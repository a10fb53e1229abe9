/* How the cache stands. */
#include "cache/internal.h"

struct cache_health cache_health(const struct cache *cache)
{
    struct log_state log = log_state(cache->log);
    enum read_cache setting = cache->context->settings.read_cache;
    return (struct cache_health){
        .durable = log.durable,
        .client_end = log.client_end,
        .rotates = log.rotates,
        .caches_reads = setting == READ_CACHE_AUTO ? !log.rotates : setting == READ_CACHE_ON,
        .halted = log.halted,
        .device_failed = log.device_failed,
        .is_out_of_date = cache->out_of_date,
        .is_clean = index_is_clean(&cache->index),
        .tail_blocked = cache->tail_blocked,
        .tail_unreadable = cache->unreadable_since != NEVER};
}

struct spindle *cache_spindle(struct cache *cache)
{
    return log_spindle(cache->log);
}

struct cache_usage cache_usage(const struct cache *cache)
{
    const struct index *index = &cache->index;
    uint64_t lost = index->sectors_in[SLOT_DAMAGED] + index->sectors_in[SLOT_LOST];
    return (struct cache_usage){.dirty_bytes = index_dirty_bytes(index),
                                .lost_bytes = lost * SECTOR_BYTES,
                                .dirty_blocks = index->dirty_blocks,
                                .limit_blocks = index->limit_blocks,
                                .clean_blocks = index->blocks_in[SLOT_CLEAN],
                                .live_limit_blocks = cache->limits->live,
                                .tracks = index->tracks.count,
                                .track_capacity = index->tracks.capacity,
                                .ranges = index->ranges.count,
                                .range_capacity = index->ranges.capacity,
                                .starved_for = cache->starved_for,
                                .tail_moves = cache->tail_moves,
                                .drops_on_data_disk = log_drops_on_data_disk(cache->log),
                                .wear_alarms = cache->wear.alarms};
}

static void draw_map(const struct index *index, struct engine_status *status)
{
    uint64_t count = index->segment_count;
    for (uint64_t cell = 0; cell < STATUS_MAP_CELLS; cell++) {
        uint64_t first = cell * count / STATUS_MAP_CELLS;
        uint64_t end = max_u64((cell + 1) * count / STATUS_MAP_CELLS, first + 1);
        uint64_t dirty = 0;
        uint64_t clean = 0;
        for (uint64_t i = first; i < end; i++) {
            dirty += index->segments[i].dirty;
            clean += index->segments[i].clean;
        }
        uint64_t blocks = (end - first) * index->segment_blocks;
        status->map_dirty[cell] = (uint8_t)divide_up(dirty * UINT8_MAX, blocks);
        status->map_clean[cell] = (uint8_t)(clean * UINT8_MAX / blocks);
    }
}

void cache_describe(const struct cache *cache, struct engine_status *status)
{
    const struct index *index = &cache->index;
    log_describe(cache->log, status);
    status->read_cache_on = cache_health(cache).caches_reads;
    status->track_bytes = index->track_sectors * SECTOR_BYTES;
    status->hot_bytes = policy_hot_bytes(index->policy);
    policy_hit_curve(index->policy, &status->hit_curve);
    status->lost_bytes = cache_usage(cache).lost_bytes;
    status->dirty_bytes = index_dirty_bytes(index);
    status->dirty_zero_bytes = index->ranges.sectors * SECTOR_BYTES;
    status->dirty_space_bytes = index->dirty_blocks * BLOCK_BYTES;
    status->dirty_limit_bytes = index->limit_blocks * BLOCK_BYTES;
    status->clean_bytes = index->sectors_in[SLOT_CLEAN] * SECTOR_BYTES;
    status->hot_clean_bytes = min_u64(index->hot_blocks * BLOCK_BYTES, status->clean_bytes);
    draw_map(index, status);
}
