/* The cache's life, from recovery to the last checkpoint. */
#include "cache/internal.h"

#define LEAST_PICKS 64U

uint32_t cache_pick_capacity(const struct settings *settings, const struct geometry *geometry)
{
    return (uint32_t)max_u64(min_u64(settings->destage_buffer / BLOCK_BYTES, geometry->ring_blocks),
                             LEAST_PICKS);
}

struct cache *cache_create(struct context *context, struct log *log)
{
    struct cache *cache = context_allocate(context, sizeof *cache);
    if (!cache)
        return NULL;
    *cache = (struct cache){.context = context,
                            .log = log,
                            .geometry = log_superblock(log)->geometry,
                            .limits = log_limits(log),
                            .unreadable_since = NEVER};
    return index_init(&cache->index, context, &cache->geometry) ? NULL : cache;
}

WAITS int cache_recover(struct cache *cache, bool measures, struct log_damage *damage)
{
    int result = log_recover(cache->log, index_replay, &cache->index, damage);
    cache->useful_end = log_state(cache->log).head;
    return result || !measures ? result : log_measure_device(cache->log, &cache->dirty_from);
}

WAITS void cache_load_warm(struct cache *cache)
{
    struct slots *slots = &cache->index.slots;
    if (log_load_warm_map(cache->log, index_revive, &cache->index))
        return;
    for (uint32_t id = 0; id < slots->count; id++)
        if (slots->table[id].state == SLOT_CLEAN)
            slots_step(slots, id, STEP_EVICT, UINT8_MAX);
}

bool cache_fits(const struct cache *cache, uint64_t disk_bytes)
{
    const struct index *index = &cache->index;
    uint64_t sectors = divide_up(disk_bytes, SECTOR_BYTES);
    for (uint32_t id = 0; id < index->slots.count; id++) {
        const struct slot *slot = index_slot(index, id);
        if (slot->live & ~mask_of_range(slot->sector, 0, sectors))
            return false;
    }
    return ranges_search(&index->ranges, sectors) == index->ranges.count;
}

int cache_activate(struct cache *cache, uint64_t track_bytes)
{
    struct log_state log = log_state(cache->log);
    uint64_t limit = cache->context->settings.dirty_limit / BLOCK_BYTES;
    return index_activate(&cache->index, log.tail, log.head, track_bytes,
                          clamp_u64(limit, 1, cache->limits->live));
}

int cache_equip(struct cache *cache)
{
    struct context *context = cache->context;
    uint64_t blocks = cache->geometry.segment_blocks;
    if (cache->reads)
        return context->out_of_memory ? -ENOMEM : 0;
    cache->reads = context_allocate(context, blocks * sizeof *cache->reads);
    cache->segment = context_allocate(context, blocks * BLOCK_BYTES);
    if (log_state(cache->log).rotates)
        cache->runs = (struct run_buffer){context_allocate(context, blocks * BLOCK_BYTES), blocks};
    cache->mark_capacity = cache_pick_capacity(&context->settings, &cache->geometry);
    cache->marks = context_allocate(context, cache->mark_capacity * sizeof *cache->marks);
    return context->out_of_memory ? -ENOMEM : 0;
}

WAITS int cache_rewrite(struct cache *cache)
{
    uint64_t end = log_state(cache->log).head;
    while (log_state(cache->log).tail < end)
        if (!reclaim_step(cache))
            return -EIO;
    return 0;
}

void cache_reconfigure(struct cache *cache)
{
    const struct settings *settings = &cache->context->settings;
    policy_configure(cache->index.policy, settings->policy, settings->hot_size);
    if (!cache_health(cache).caches_reads)
        cache_drop_clean(cache, 0, MAX_SECTORS);
}

bool cache_is_destaged(const struct cache *cache)
{
    const struct index *index = &cache->index;
    for (uint32_t i = 0; i < index->ranges.count; i++)
        if (!range_is_destaged(&index->ranges.table[i]))
            return false;
    return index->dirty_blocks == index->blocks_in[SLOT_DESTAGED];
}

static uint8_t clean_sectors(void *index, uint32_t id)
{
    const struct slot *slot = index_slot(index, id);
    return slot->state == SLOT_CLEAN ? slot->live : 0;
}

WAITS int cache_stop(struct cache *cache, bool warm)
{
    struct log *log = cache->log;
    if (log_state(log).halted || (warm && log_store_warm_map(log, clean_sectors, &cache->index)))
        return -EIO;
    return log_stop(log, warm ? CACHE_STOPPED_WARM : CACHE_STOPPED,
                    !warm && cache_is_destaged(cache));
}

const struct superblock *cache_superblock(const struct cache *cache)
{
    return log_superblock(cache->log);
}

void cache_set_fingerprint(struct cache *cache, const struct fingerprint *fingerprint,
                           struct disk_label label)
{
    log_set_fingerprint(cache->log, fingerprint, label);
}

/* If this fails, so has the cache. */
WAITS void cache_store_fingerprint(struct cache *cache)
{
    (void)log_store_superblock(cache->log);
}
