/*
 * Back-pressure. Space comes free a batch at a time, so writers that ran until the cache was full
 * would stop and start. Near the limit each new block is therefore charged some time, and writers
 * pay in the order in which they came.
 */
#include "destage/destager.h"

#include <errno.h>
#include <math.h>

#define BAND_START 0.8
#define TRACKS_BAND_START 0.875
#define DEEPEST 0.9
/* Shorter sleeps cost more than they last, so the debt is left to add up. */
#define SHORTEST_SLEEP (200 * MICROSECOND)

uint64_t throttle_block_time(const struct destager *destager)
{
    return destager->recent_blocks ? destager->recent_time / destager->recent_blocks : 0;
}

static double depth_in_band(uint64_t count, uint64_t capacity, double start)
{
    return start < 1 ? ((double)count / (double)capacity - start) / (1 - start) : 0;
}

static void note_stall(struct destager *destager, struct stall *stall)
{
    if (!stall->stalled)
        stall->since = context_now(destager->context);
    stall->stalled = true;
}

void throttle_pace(struct destager *destager, struct stall *stall, uint64_t blocks)
{
    struct context *context = destager->context;
    const struct index *index = destager->index;
    double start = fmax((double)context->settings.high_water / 100, BAND_START);
    double depth = 0;
    if (destager->pressed)
        depth = depth_in_band(index->held_blocks, index->limit_blocks, start);
    if (destager->tracks_pressed)
        depth = fmax(depth,
                     depth_in_band(index->tracks.count, index->tracks.capacity, TRACKS_BAND_START));
    /* Slowing down helps only a destager that is getting on. */
    if (depth <= 0 || blocks == 0 || destager->home->away || destager->has_refused)
        return;

    /* Half way through the band, writers go exactly as fast as the destager. */
    depth = fmin(depth, DEEPEST);
    double charge = (double)(blocks * throttle_block_time(destager)) * depth / (1 - depth);
    uint64_t now = context_now(context);
    uint64_t latest = now + context->settings.stall_timeout / 8;
    destager->admit_at = min_u64(max_u64(destager->admit_at, now) + (uint64_t)charge, latest);
    if (destager->admit_at - now < SHORTEST_SLEEP)
        return;
    note_stall(destager, stall);
    context_sleep_until(context, destager->admit_at);
}

static int give_up(const struct destager *destager)
{
    const struct context *context = destager->context;
    bool cache_is_stuck = destager->reclaimer->unreadable_since != NEVER ||
                          (destager->has_refused && destager->culprit == CULPRIT_CACHE);
    const struct monitor *culprit = cache_is_stuck ? &context->cache : &context->data;
    env_log(context->env, DCD_LOG_ERROR,
            "a write has failed, since %s %s has held up destaging for all of stall-timeout. Check "
            "that device",
            culprit->role, culprit->device->name);
    return destager->last_error == -ENOSPC ? -ENOSPC : -EIO;
}

int throttle_wait(struct destager *destager, struct stall *stall, bool for_log_space)
{
    struct context *context = destager->context;
    struct reclaimer *reclaimer = destager->reclaimer;
    note_stall(destager, stall);
    if (for_log_space) {
        stall->starved = true;
        reclaimer->starved_for = max_u64(reclaimer->starved_for, stall->starved_for);
        context_wake(context, EVENT_KEEPER);
    }
    context_wake(context, EVENT_DESTAGER);
    uint64_t start = context_now(context);
    /* Copying makes room in the log, but only destaging makes room in the tables. */
    uint64_t progress = destager->progress + (for_log_space ? reclaimer->progress : 0);
    if (context_wait_patiently(context, EVENT_PROGRESS, &stall->patience, progress))
        return give_up(destager);
    if (for_log_space)
        stall->starved_for += min_u64(context_now(context) - start, SECOND / 10);
    return 0;
}

void throttle_relieve(struct destager *destager, struct stall *stall)
{
    if (stall->starved)
        destager->reclaimer->starved_for = 0;
    stall->starved = false;
    stall->starved_for = 0;
    stall->patience.waited = 0;
}

void throttle_finish(struct destager *destager, struct stall *stall)
{
    throttle_relieve(destager, stall);
    if (!stall->stalled)
        return;
    destager->context->counters.stalled_writes++;
    destager->context->counters.stall_time += context_now(destager->context) - stall->since;
}
