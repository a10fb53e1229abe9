/*
 * Commits, and those that no client has asked for yet. An early commit begins before a write's
 * flush has come. For a client with slow round trips, it overlaps the reply and the flush's way
 * here.
 */
#include "cache/internal.h"

/* Waking the committer, and being woken by it. */
#define HAND_OFF_TIME (150 * MICROSECOND)
#define MEAN_WRITES 16

WAITS int cache_commit_for_client(struct cache *cache, uint64_t end)
{
    return log_commit_for_client(cache->log, end);
}

WAITS int cache_commit(struct cache *cache, uint64_t end)
{
    return log_commit_both(cache->log, end);
}

WAITS int cache_await_mirror(struct cache *cache)
{
    return log_await_mirror(cache->log);
}

void cache_note_answer(struct cache *cache, uint64_t end)
{
    if (cache->context->settings.flush == FLUSH_ORDERED || end <= log_state(cache->log).durable)
        return;
    struct env *env = cache->context->env;
    if (env->ask_for_pause(env))
        return;
    cache->awaits_request = true;
    if (cache->early_saving <= (int64_t)HAND_OFF_TIME)
        return;
    cache->early_end = end;
    context_wake(cache->context, EVENT_COMMITTER);
}

/* It needs no hand-off, and writes that came together count as one. The log keeps a failure. */
WAITS void cache_use_pause(struct cache *cache)
{
    struct log_state log = log_state(cache->log);
    if (log.unflushed_since == NEVER)
        return;
    cache->awaits_request = true;
    if (cache->early_saving > 0)
        (void)log_commit_for_client(cache->log, log.client_end);
}

/* Works out what committing the last write early would have saved or cost. */
void cache_note_request(struct cache *cache, bool is_flush, uint64_t pause)
{
    if (!cache->awaits_request)
        return;
    cache->awaits_request = false;
    struct log_state log = log_state(cache->log);
    uint64_t overlap = min_u64(pause, log.commit_time);
    /* A gap that need not allow for an uncertain pause is shorter, and seldom missed. And
     * each change between early commits and none misses one. */
    uint64_t gain = overlap + (log.has_gaps ? log.commit_time / 2 + HAND_OFF_TIME : 0);
    /* A needless commit holds up the next one, or at least wears the cache. */
    uint64_t loss = max_u64(log.commit_time - overlap, log.commit_time / 4);
    int64_t saving = is_flush ? (int64_t)gain : -(int64_t)loss;
    cache->early_saving += (saving - cache->early_saving) / MEAN_WRITES;
}

/* A failure is kept by the log, for the next flush to report. */
WAITS bool cache_commit_if_due(struct cache *cache, struct alarm *alarm)
{
    struct log_state log = log_state(cache->log);
    uint64_t since = log.unflushed_since;
    if (log.halted)
        return false;
    if (since != NEVER && alarm_is_due(alarm, since + cache->context->settings.commit_interval))
        (void)log_commit(cache->log, log.client_end);
    else if (cache->early_end > log.durable &&
             !spindle_would_wait(log_spindle(cache->log), SPINDLE_COMMITS))
        (void)log_commit_for_client(cache->log, cache->early_end);
    else
        return log_write_behind(cache->log);
    return true;
}

/*
 * A committer with no timer is woken by the next write. Where clients commit for themselves, that
 * would be every write. So it keeps a timer for as long as they come.
 */
WAITS void cache_await_appends(struct cache *cache, uint64_t deadline)
{
    const struct context *context = cache->context;
    uint64_t client_end = log_state(cache->log).client_end;
    if (client_end != cache->seen_end)
        deadline = min_u64(deadline, context_now(context) + context->settings.commit_interval);
    cache->seen_end = client_end;
    log_await_appends(cache->log, deadline);
}
