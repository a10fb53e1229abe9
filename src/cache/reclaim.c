/* Freeing the log's tail, by copying what is still live there to its head. */
#include "cache/internal.h"

#include "base/checksum.h"

#define LONGEST_STRIDE 4U /* in steps */

/* The hot set has the room that dirty data leaves. Blocks not read for a lap go first. */
static bool stays_hot(const struct cache *cache, const struct slot *slot)
{
    const struct index *index = &cache->index;
    uint64_t room = cache->limits->live * (slot->referenced ? 9 : 7) / 8;
    if (!slot->referenced && wear_is_excessive(cache, cache->wear.clean_balance))
        return false;
    return slot->hot && index->dirty_blocks + index->hot_blocks <= room &&
           cache_health(cache).caches_reads && cache->starved_for < CLEAN_DATA_YIELDS;
}

static bool must_copy(const struct slot *slot)
{
    return slot_is_dirty(slot) && slot->state != SLOT_DESTAGED;
}

static bool wants_copy(const struct cache *cache, const struct slot *slot)
{
    return must_copy(slot) || (slot->state == SLOT_CLEAN && stays_hot(cache, slot));
}

struct copy {
    struct cache *cache;
    const struct block_read *read; /* of a block */
    uint64_t end;                  /* of the records whose ranges are copied */
};

/* Invariant 6: a copy carries what is current at the moment when it takes its place. */
static int try_copying_block(void *argument)
{
    const struct copy *copy = argument;
    struct cache *cache = copy->cache;
    uint32_t id = geometry_slot(&cache->geometry, copy->read->position);
    const struct slot *slot = index_slot(&cache->index, id);
    if (copy->read->result)
        damage_note(cache, id, STEP_LOSE);
    if (!wants_copy(cache, slot))
        return 0;
    struct entry entry = {.kind = slot->state == SLOT_CLEAN ? ENTRY_CACHED : ENTRY_DATA,
                          .sector = slot->sector,
                          .mask = slot->live,
                          .checksum = slot->checksum};
    if (slot->state == SLOT_LOST) {
        entry.kind = ENTRY_LOST;
        entry.checksum = checksum(memset(copy->read->buffer, 0, BLOCK_BYTES), BLOCK_BYTES);
    }
    uint64_t position = 0;
    int result = cache_append(cache, APPEND_COPY, entry, copy->read->buffer, &position);
    if (result)
        return result;
    if (slot->state == SLOT_DAMAGED) {
        cache->has_healed = true;
        context_wake(cache->context, EVENT_DESTAGER);
    }
    index_move(&cache->index, id, position);
    cache->context->counters.copied_bytes += BLOCK_BYTES;
    return 0;
}

/* Copies a block that has been read to the head, if it is still wanted. */
WAITS static int copy_block(struct cache *cache, const struct block_read *read)
{
    const struct slot *slot = slot_at(cache, read->position);
    if (read->result == -EIO && must_copy(slot) && slot->state != SLOT_LOST &&
        !damage_gives_up_reading(cache, read->buffer))
        return -EIO;
    return cache_keep_trying(cache, try_copying_block, NULL, &(struct copy){cache, read, 0});
}

WAITS static int copy_blocks(struct cache *cache, uint64_t start)
{
    const struct log_state log = log_state(cache->log);
    uint64_t spare = log_free_blocks(cache->log);
    uint64_t blocks = cache->geometry.segment_blocks;
    size_t count = 0;
    uint64_t needed = 0;
    uint64_t unread = 0;
    bool destageable = false;
    for (uint64_t i = 0; i < blocks; i++) {
        const struct slot *slot = slot_at(cache, start + i);
        needed += must_copy(slot);
        destageable = destageable || slot->state == SLOT_READY || slot->state == SLOT_PICKED;
        /* A clean block must not take the room that a dirty one needs. */
        if (!must_copy(slot) && (spare < 2 * blocks || !wants_copy(cache, slot)))
            continue;
        cache->reads[count++] =
            (struct block_read){start + i, slot->checksum, 0, cache->segment + i * BLOCK_BYTES};
        unread += !must_copy(slot) && !slot->referenced;
    }
    /*
     * Invariant 28: a crash amid a copy of several records wastes the rest of their segment. So the
     * last free one is kept for what the data disk cannot take.
     */
    destageable = destageable && cache->serving && !cache->backing_away;
    uint64_t kept = needed > TAGGED_ENTRIES && destageable ? blocks : 0;
    if (needed > 0 && needed + 2 * (uint64_t)cache->geometry.align_blocks + kept > spare)
        return -ENOSPC;
    /* Stop for a checkpoint rather than drop the hot set for want of room. */
    if (spare < 2 * blocks && start > log.tail)
        return -ENOSPC;

    wear_note_copies(cache, needed, unread);
    if (destageable && wear_is_excessive(cache, cache->wear.dirty_balance)) {
        cache->wear.alarms++;
        context_wake(cache->context, EVENT_DESTAGER);
    }
    log_fetch(cache->log, cache->reads, count, log.rotates ? &cache->runs : NULL);
    int result = 0;
    for (size_t i = 0; i < count && result == 0; i++)
        result = copy_block(cache, &cache->reads[i]);
    return result;
}

static int try_copying_ranges(void *argument)
{
    const struct copy *copy = argument;
    struct ranges *ranges = &copy->cache->index.ranges;
    for (struct range *range = ranges->table; range < ranges->table + ranges->count; range++) {
        if (range->position >= copy->end || range_is_destaged(range))
            continue;
        int result = cache_append(copy->cache, APPEND_COPY, range_entry(range, ENTRY_ZERO), NULL,
                                  &range->position);
        if (result)
            return result;
        range->copied = true;
    }
    return 0;
}

WAITS static int copy_ranges(struct cache *cache, uint64_t end)
{
    return cache_keep_trying(cache, try_copying_ranges, NULL,
                             &(struct copy){.cache = cache, .end = end});
}

WAITS bool reclaim_move_tail(struct cache *cache, uint64_t end)
{
    struct index *index = &cache->index;
    uint64_t from = log_state(cache->log).tail;
    if (log_checkpoint(cache->log, end))
        return false;

    /* What is left behind is clean, or destaged and now as good as marked. */
    for (uint64_t position = from; position < end; position++)
        if (slot_at(cache, position)->live)
            index_step(index, geometry_slot(&cache->geometry, position), STEP_EVICT);
    for (uint32_t i = index->ranges.count; i-- > 0;) {
        if (index->ranges.table[i].position < end) {
            assert(range_is_destaged(&index->ranges.table[i]));
            ranges_remove(&index->ranges, i);
        }
    }
    cache->tail_moves++;
    context_wake(cache->context, EVENT_PROGRESS);
    if (index->blocks_in[SLOT_DESTAGED] > 0 || index->ranges.count > 0)
        context_wake(cache->context, EVENT_DESTAGER); /* its marks may be waiting for room */
    return true;
}

WAITS bool reclaim_step(struct cache *cache)
{
    const struct log_state log = log_state(cache->log);
    uint64_t blocks = cache->geometry.segment_blocks;
    /* A checkpoint costs a rotating cache several rotations, so it frees all that is vacant. */
    uint64_t stride = cache->limits->step * (log.rotates ? LONGEST_STRIDE : 1);
    uint64_t limit = min_u64(log.tail + stride, geometry_segment_start(&cache->geometry, log.head));
    uint64_t end = log.tail;
    /* So that a copy never has what is not durable somewhere. Nearly always it is already. */
    int result = log_commit(cache->log, limit);
    while (end < limit && result == 0 &&
           (end < log.tail + cache->limits->step || segment_is_vacant(cache, end))) {
        result = copy_blocks(cache, end);
        if (result == 0)
            result = copy_ranges(cache, end + blocks);
        if (result == 0)
            end += blocks;
    }
    if (result != -EIO)
        cache->unreadable_since = NEVER;
    cache->tail_blocked = end == log.tail && result == -ENOSPC;
    if (cache->tail_blocked)
        context_wake(cache->context, EVENT_DESTAGER);
    return end > log.tail && reclaim_move_tail(cache, end);
}
