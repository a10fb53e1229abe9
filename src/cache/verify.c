/* Reading all that a cache has, and giving up what is damaged. No thread runs meanwhile. */
#include "cache/internal.h"

/* Gives the number of its findings. Those in dirty data are reported later, in disk order. */
WAITS static uint64_t note_bad_block(struct cache *cache, const struct observer *observer,
                                     uint32_t id)
{
    const struct slot slot = *index_slot(&cache->index, id);
    index_step(&cache->index, id, slot_is_dirty(&slot) ? STEP_LOSE : STEP_EVICT);
    uint64_t findings = 0;
    for (struct mask_run run = {.rest = slot_is_dirty(&slot) ? 0 : slot.live}; mask_next(&run);
         findings++)
        observe_damage(cache->context, observer, (slot.sector + (uint64_t)run.first) * SECTOR_BYTES,
                       run.count * SECTOR_BYTES,
                       "a cached copy is damaged; the data disk has the data");
    return findings;
}

WAITS int cache_verify(struct cache *cache, const struct observer *observer, uint64_t *findings)
{
    const struct log_state log = log_state(cache->log);
    uint64_t blocks = cache->geometry.segment_blocks;
    for (uint64_t start = log.tail; start < log.head; start += blocks) {
        size_t count = 0;
        for (uint64_t i = 0; i < blocks; i++) {
            const struct slot *slot = slot_at(cache, start + i);
            if (slot->live && slot->state != SLOT_LOST && slot->state != SLOT_DESTAGED)
                cache->reads[count++] = (struct block_read){start + i, slot->checksum, 0,
                                                            cache->segment + i * BLOCK_BYTES};
        }
        log_fetch(cache->log, cache->reads, count, NULL);
        for (const struct block_read *read = cache->reads; read < cache->reads + count; read++)
            if (read->result)
                *findings += note_bad_block(cache, observer,
                                            geometry_slot(&cache->geometry, read->position));
        if (observe_progress(cache->context, observer, (start + blocks - log.tail) * BLOCK_BYTES,
                             (log.head - log.tail) * BLOCK_BYTES))
            return -EINTR;
    }
    *findings += cache_report(cache, false, observer, "dirty data is damaged");
    return 0;
}

WAITS int cache_give_up_lost(struct cache *cache)
{
    struct index *index = &cache->index;
    if (index->blocks_in[SLOT_LOST] == 0)
        return 0;
    index_step_all(index, SLOT_LOST, STEP_GIVE_UP);
    /* So that they are dropped, not kept as clean copies. */
    cache->context->settings.read_cache = READ_CACHE_OFF;
    cache_mark_clean(cache);
    for (uint32_t i = 0; i < index->segment_count && index->blocks_in[SLOT_DESTAGED] > 0; i++)
        if (reclaim_step(cache))
            cache_mark_clean(cache);
    return index->blocks_in[SLOT_DESTAGED] > 0 || log_state(cache->log).halted ? -EIO : 0;
}
