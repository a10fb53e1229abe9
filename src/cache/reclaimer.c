/* The reclaimer's thread, apart from the destager's so that no slow data disk stops the ring. */
#include "cache/internal.h"

#define TIDYING_STRIDE 64U /* in steps */

static bool is_short_of_space(const struct cache *cache)
{
    return log_free_blocks(cache->log) < cache->limits->free_target;
}

/* A second lap over nothing but copies would free nothing, unless the clean ones must now go. */
static bool wants_reclaiming(const struct cache *cache)
{
    struct log_state log = log_state(cache->log);
    bool clean_must_go =
        cache->starved_for >= CLEAN_DATA_YIELDS && cache->index.blocks_in[SLOT_CLEAN] > 0;
    return !log.halted && is_short_of_space(cache) &&
           (log.tail < cache->useful_end || clean_must_go);
}

/* Frees what is vacant at the tail, or discards what is free. Says whether there was any. */
WAITS static bool tidy(struct cache *cache)
{
    const struct log_state log = log_state(cache->log);
    const struct ranges *ranges = &cache->index.ranges;
    uint64_t limit = min_u64(log.tail + TIDYING_STRIDE * cache->limits->step, log.durable);
    for (uint32_t i = 0; i < ranges->count; i++)
        limit = min_u64(limit, ranges->table[i].position);
    uint64_t end = log.tail;
    while (end < geometry_segment_start(&cache->geometry, limit) && segment_is_vacant(cache, end))
        end += cache->geometry.segment_blocks;
    return log_can_discard(cache->log) && ((end > log.tail && reclaim_move_tail(cache, end)) ||
                                           log_discard(cache->log, DISCARD_QUICKLY));
}

/* Moves the tail, or else writes a checkpoint if one is due. Says whether it did either. */
WAITS static bool advance_in_shift(struct cache *cache, bool reclaims)
{
    struct log *log = cache->log;
    spindle_begin(log_spindle(log), SPINDLE_RECLAIMER);
    bool has_moved = reclaims && reclaim_step(cache);
    bool checkpoints = !has_moved && log_wants_checkpoint(log);
    if (checkpoints)
        (void)log_checkpoint(log, log_state(log).tail);
    spindle_end(log_spindle(log), SPINDLE_RECLAIMER);
    return has_moved || checkpoints;
}

/* Says whether it did anything. */
WAITS static bool work(struct cache *cache)
{
    struct log *log = cache->log;
    bool reclaims = context_now(cache->context) >= cache->reread_at && wants_reclaiming(cache);
    if ((reclaims || log_wants_checkpoint(log)) && advance_in_shift(cache, reclaims))
        return true;
    if (cache->drained_at && log_state(log).client_end <= cache->drained_at) {
        if (!tidy(cache))
            cache->drained_at = 0;
        return true;
    }
    return context_now(cache->context) >= log_discard_due_at(log) &&
           log_discard(log, DISCARD_GENTLY);
}

void cache_run_reclaimer(void *argument)
{
    struct cache *cache = argument;
    struct context *context = cache->context;
    context_lock(context);
    cache->serving = true;
    while (!context->stopping) {
        uint64_t useful_end = cache->useful_end;
        uint64_t destaged = context->counters.destaged_bytes;
        /* Work that came to nothing may have released the mutex, and missed a call. */
        if (work(cache) || context->stopping || useful_end != cache->useful_end ||
            destaged != context->counters.destaged_bytes)
            continue;
        bool rereads = wants_reclaiming(cache) && cache->unreadable_since != NEVER;
        context_wait(context, EVENT_RECLAIMER,
                     min_u64(rereads ? cache->reread_at : NEVER, log_discard_due_at(cache->log)));
    }
    context_unlock(context);
}

void cache_note_starved(struct cache *cache, uint64_t time)
{
    cache->starved_for = max_u64(cache->starved_for, time);
    context_wake(cache->context, EVENT_RECLAIMER);
}

void cache_note_fed(struct cache *cache)
{
    cache->starved_for = 0;
}

void reclaimer_note_outcome(struct cache *cache, bool destaged)
{
    /* The tail can pass what is destaged. Invariant 28: a refusal gets the last free segment. */
    if (destaged)
        cache->useful_end = log_state(cache->log).head;
    if (destaged ? is_short_of_space(cache) : cache->tail_blocked)
        context_wake(cache->context, EVENT_RECLAIMER);
}

void cache_note_backing_away(struct cache *cache, bool away)
{
    cache->backing_away = away;
}

void cache_note_drained(struct cache *cache)
{
    if (!log_can_discard(cache->log) || cache->context->cache_leaves)
        return;
    cache->drained_at = log_state(cache->log).head;
    context_wake(cache->context, EVENT_RECLAIMER);
}
