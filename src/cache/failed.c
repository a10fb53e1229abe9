/* A cache that has halted, for the rescue. The log's positions stand still now. */
#include "cache/internal.h"

/*
 * No mark can be written, so what is destaged counts as marked. "Clean" then means only that the
 * data disk has it: the device calls it dirty until the rescue's note (invariant 16).
 */
void failed_forgo_marks(struct cache *cache)
{
    struct ranges *ranges = &cache->index.ranges;
    cache->out_of_date = true;
    cache->marked = cache->mark_count;
    for (uint32_t i = 0; i < ranges->count; i++)
        ranges->table[i].marked = range_is_destaged(&ranges->table[i]);
}

/* After the clients' last write there are only copies. */
bool cache_was_committed(const struct cache *cache, uint64_t position)
{
    struct log_state log = log_state(cache->log);
    return position < log.durable || position >= log.client_end ||
           log_is_copy(cache->log, position);
}

bool cache_committed_nothing(const struct cache *cache)
{
    return cache->dirty_from >= log_state(cache->log).durable;
}

bool cache_has_only_uncommitted(const struct cache *cache)
{
    struct log_state log = log_state(cache->log);
    const struct index *index = &cache->index;
    uint64_t blocks = 0;
    for (uint64_t position = log.durable; position < log.head; position++)
        blocks += slot_is_dirty(slot_at(cache, position));
    for (uint32_t i = 0; i < index->ranges.count; i++)
        if (index->ranges.table[i].position < log.durable)
            return false;
    return blocks == index->dirty_blocks;
}

bool cache_next_uncommitted(const struct cache *cache, uint64_t *cursor, struct entry *entry,
                            uint64_t *position)
{
    return log_next_uncommitted(cache->log, cursor, entry, position);
}

void cache_forget_all(struct cache *cache)
{
    struct index *index = &cache->index;
    assert(log_state(cache->log).halted);
    for (uint32_t id = 0; id < index->slots.count; id++)
        index_drop(index, id);
    while (index->ranges.count > 0)
        ranges_remove(&index->ranges, index->ranges.count - 1);
}
