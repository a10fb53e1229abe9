/* Flushes, barriers, and the committer, which does in time what no client has asked for. */
#include "volume/internal.h"

static struct coverage all_writes(const struct volume *volume)
{
    return (struct coverage){volume->cache ? cache_health(volume->cache).client_end : 0,
                             backing_state(volume->backing).bypassed};
}

WAITS int flush_durably(struct volume *volume, struct coverage coverage)
{
    int result = volume->cache ? cache_commit_for_client(volume->cache, coverage.log_end) : 0;
    /* Once the rescue is complete, what the log could not commit is durable on the data disk. */
    if (result)
        result = destager_await_rescue(volume->destager);
    /* Invariant 13: a flush covers bypassed writes too. */
    int flush_error =
        coverage.bypassed > 0 ? backing_flush_bypassed(volume->backing, coverage.bypassed) : 0;
    return result ? result : flush_error;
}

WAITS int volume_make_durable(struct volume *volume)
{
    return flush_durably(volume, all_writes(volume));
}

static int set_barrier(struct volume *volume)
{
    const struct backing_state backing = backing_state(volume->backing);
    volume->barrier = all_writes(volume);
    if (backing.bypassed > backing.bypassed_flushed && volume->barrier_since == NEVER) {
        volume->barrier_since = context_now(volume->context);
        context_wake(volume->context, EVENT_COMMITTER);
    }
    bool is_lost = cache_health(volume->cache).durable < volume->barrier.log_end &&
                   destager_rescue_state(volume->destager) == RESCUE_HOPELESS;
    return is_lost || backing.bypassed_lost ? -EIO : 0;
}

/* With no cache there need be no committer, to make a barrier durable in time. */
WAITS int flush_as_asked(struct volume *volume, struct coverage coverage)
{
    if (volume->cache && volume->context->settings.flush == FLUSH_ORDERED)
        return set_barrier(volume);
    return flush_durably(volume, coverage);
}

void flush_note_request(struct volume *volume, bool is_flush, uint64_t start)
{
    if (volume->cache)
        cache_note_request(volume->cache, is_flush,
                           start - min_u64(volume->context->last_request_at, start));
}

int volume_flush(struct volume *volume)
{
    uint64_t start = request_begin(volume);
    flush_note_request(volume, true, start);
    streams_interrupt(&volume->write_streams);
    const struct backing_state backing = backing_state(volume->backing);
    bool is_commit = volume->detour.has_small_writes;
    volume->detour.has_small_writes = false;
    int result = flush_as_asked(volume, all_writes(volume));
    if (is_commit)
        detour_note_commit(volume, start, backing.bypassed > backing.bypassed_flushed);
    return request_end(volume, start, &volume->context->counters.flush_latency, result);
}

/* Invariant 11: what came before the last barrier is durable before later records can be. */
WAITS int volume_honour_barrier(void *argument)
{
    struct volume *volume = argument;
    if (volume->barrier.bypassed <= backing_state(volume->backing).bypassed_flushed)
        return 0;
    return backing_flush_bypassed(volume->backing, volume->barrier.bypassed);
}

/* Failures are kept by the log and by the data disk, for the next flush to report. */
void volume_run_committer(void *argument)
{
    struct volume *volume = argument;
    struct context *context = volume->context;
    context_lock(context);
    while (!context->stopping) {
        struct alarm alarm = {context_now(context), NEVER};
        if (cache_commit_if_due(volume->cache, &alarm))
            continue;
        if (volume->barrier_since != NEVER &&
            alarm_is_due(&alarm, volume->barrier_since + context->settings.commit_interval)) {
            volume->barrier_since = NEVER;
            (void)volume_honour_barrier(volume);
        } else {
            cache_await_appends(volume->cache, alarm.next);
        }
    }
    context_unlock(context);
}
