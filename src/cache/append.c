/* Appending. An entry goes into the log and into the index in one step. */
#include "cache/internal.h"

#include "base/checksum.h"

WAITS int cache_keep_trying(struct cache *cache, attempt_fn *attempt, await_fn *await,
                            void *argument)
{
    for (int obstacle; (obstacle = attempt(argument));) {
        int result = log_unblock(cache->log, obstacle);
        if (result == obstacle && await)
            result = await(argument, obstacle);
        if (result)
            return result;
    }
    return 0;
}

int cache_append(struct cache *cache, enum appender appender, struct entry entry, const void *block,
                 uint64_t *position)
{
    int result = log_append(cache->log, appender, entry, block, position);
    if (result == 0 && appender != APPEND_COPY)
        cache->useful_end = log_state(cache->log).head;
    return result;
}

/*
 * The parts of a split range share its record, and the tail has to copy them all at once. So when
 * there are many, the part before `sector` gets a record of its own, if there is room for one.
 */
static void log_split_range(struct cache *cache, uint64_t sector)
{
    struct ranges *ranges = &cache->index.ranges;
    struct range *range = &ranges->table[ranges_search(ranges, sector - 1)];
    bool durable = range->copied || range->position < log_state(cache->log).durable;
    if (!range_is_destaged(range) &&
        !cache_append(cache, APPEND_CLIENT, range_entry(range, ENTRY_ZERO), NULL, &range->position))
        range->copied = durable;
}

int cache_try_write(struct cache *cache, struct cache_write *write)
{
    struct index *index = &cache->index;
    const struct ranges *ranges = &index->ranges;
    const struct entry *entry = &write->entry;
    unsigned sectors = mask_sectors(entry->mask);
    uint32_t most_ranges = write->destager_stuck ? ranges->limit : ranges->capacity;
    if (!(write->block ? index_has_room_for_write(index, entry->sector, sectors, most_ranges)
                       : index_has_room_for_zero(index, most_ranges)))
        return CACHE_INDEX_FULL;
    uint64_t position = 0;
    int result = cache_append(cache, write->fua ? APPEND_FUA : APPEND_CLIENT, *entry, write->block,
                              &position);
    if (result)
        return result;

    write->end = position + 1;
    if (index_is_clean(index))
        cache->dirty_from = position;
    if (!write->block) {
        index_zero(index, position, entry);
        return 0;
    }
    uint32_t ranges_before = ranges->count;
    write->absorbed_sectors = index_write(index, position, entry);
    if (ranges->count > max_u64(ranges_before, ranges->capacity))
        log_split_range(cache, entry->sector);
    cache->context->counters.logged_bytes += sectors * SECTOR_BYTES;
    return 0;
}

int cache_try_admit(struct cache *cache, const uint8_t *data, uint64_t first, uint64_t end)
{
    uint8_t padded[BLOCK_BYTES];
    size_t bytes = (size_t)((end - first) * SECTOR_BYTES);
    if (bytes < BLOCK_BYTES) {
        memset(padded + bytes, 0, BLOCK_BYTES - bytes);
        data = memcpy(padded, data, bytes);
    }
    struct entry entry = {.kind = ENTRY_CACHED,
                          .sector = first,
                          .mask = mask_of_range(first, first, end),
                          .checksum = checksum(data, BLOCK_BYTES)};
    uint64_t position = 0;
    int result = cache_append(cache, APPEND_FILL, entry, data, &position);
    if (result == 0) {
        index_add(&cache->index, position, &entry, STEP_ADMIT);
        cache->context->counters.admitted_bytes += bytes;
    }
    return result;
}

void cache_drop_clean(struct cache *cache, uint64_t first, uint64_t end)
{
    struct index *index = &cache->index;
    if (index->blocks_in[SLOT_CLEAN] == 0)
        return;
    for (struct slot_cursor at = slots_in(&index->slots, first, end); slots_next(&at);)
        if (!slot_is_dirty(index_slot(index, at.id)))
            index_step_sectors(index, at.id, STEP_EVICT, at.overlap);
}
