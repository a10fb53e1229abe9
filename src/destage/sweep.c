/* Sweeps end however busy the disk is: they owe only the tracks that were dirty at their start. */
#include "destage/internal.h"

/* What a passing fault refused gets another chance before a drain is said to have failed. */
#define DRAIN_PASSES 3U
/* A busy ring may come round before a pick is read. That is no fault, and only means another pass.
 */
#define OVERTAKEN_PASSES 32U

uint64_t sweep_oldest(const struct destager *destager, bool only_ready)
{
    const struct batch *batch = &destager->batch;
    return min_u64(batch_is_over(batch) ? NEVER : batch->picks.since,
                   cache_oldest_dirty(destager->cache, only_ready));
}

void sweep_begin(struct destager *destager, uint64_t cutoff)
{
    cache_owe(destager->cache, cutoff);
    destager->sweep.running = true;
    destager->sweep.missed = false;
    destager->sweep.passes++;
}

void destager_note_revived(struct destager *destager)
{
    /* A drain that has passed the block must go round again. */
    destager->sweep.missed = true;
    schedule_note_dirty(destager);
}

static void consider_drain(struct destager *destager)
{
    struct sweep *sweep = &destager->sweep;
    if (destager->drains_waiting == 0) {
        destager->drains_served = destager->drains_asked;
        if (sweep->serves)
            *sweep = (struct sweep){0};
    }
    if (destager->drains_asked == destager->drains_served || sweep->serves)
        return;
    *sweep = (struct sweep){.serves = destager->drains_asked};
    destager->refusals.misses = 0;
    if (cache_retry_damaged(destager->cache, true))
        destager_note_revived(destager);
    retry_begin_sweep(destager, NEVER);
}

static void consider_age(struct destager *destager, struct alarm *alarm)
{
    struct context *context = destager->context;
    uint64_t age = context->settings.max_dirty_age;
    uint64_t now = alarm->now;
    if (age == SETTING_OFF || !schedule_has_work(destager))
        return;
    if (now >= destager->age_check_at) {
        uint64_t oldest = min_u64(sweep_oldest(destager, true), context_seconds(context));
        uint64_t due = context->opened_at + oldest * SECOND + age;
        /* Ages are kept to the second. */
        destager->age_check_at = due > now ? due : now + min_u64(age, SECOND);
        /* What is nearly due goes too, so that the data disk is woken less often. */
        if (due <= now)
            sweep_begin(destager, (now - context->opened_at - age + age / 8) / SECOND + 1);
    }
    alarm_set(alarm, destager->age_check_at);
}

void sweep_consider(struct destager *destager, struct alarm *alarm)
{
    const struct sweep *sweep = &destager->sweep;
    if (!sweep->running && batch_is_over(&destager->batch))
        cache_note_rest(destager->cache);
    if (cache_retry_damaged(destager->cache, false))
        destager_note_revived(destager);
    consider_drain(destager);
    if (!sweep->running && alarm_is_due(alarm, retry_due_at(destager)))
        retry_begin_sweep(destager, 0);
    if (!sweep->running)
        consider_age(destager, alarm);
}

void sweep_end(struct destager *destager, bool may_repeat)
{
    struct sweep *sweep = &destager->sweep;
    sweep->faulty_passes += destager->refusals.pending;
    if (sweep->serves && may_repeat && sweep->missed && sweep->faulty_passes < DRAIN_PASSES &&
        sweep->passes < OVERTAKEN_PASSES) {
        retry_begin_sweep(destager, NEVER);
        return;
    }
    if (sweep->serves) {
        if (!may_repeat || sweep->missed || cache_usage(destager->cache).lost_bytes > 0)
            destager->drain_failed = sweep->serves;
        destager->drains_served = sweep->serves;
        cache_note_drained(destager->cache);
        context_wake(destager->context, EVENT_PROGRESS);
    }
    bool probed = sweep->probes;
    *sweep = (struct sweep){0};
    retry_after_sweep(destager, probed, may_repeat);
}
