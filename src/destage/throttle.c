/*
 * Back-pressure. Space comes free a batch at a time, so writers that ran until the cache was full
 * would stop and start. Near the limit each new block is therefore charged some time, and writers
 * pay in the order in which they came.
 */
#include "destage/internal.h"

#include <math.h>

#define BAND_START 0.8
#define TRACKS_BAND_START 0.875
#define DEEPEST 0.9
/* Shorter sleeps cost more than they last, so the debt is left to add up. */
#define SHORTEST_SLEEP (200 * MICROSECOND)
/* On one hard disk, shorter ones would only leave the arm idle in the writers' shift. */
#define SHORTEST_SHARED_SLEEP (50 * MILLISECOND)
#define LONGEST_SLEEP (3750 * MILLISECOND)
/* A cache that is being taken out gains data at half the destager's speed at most, and so empties.
 */
#define LEAVING_DEPTH 0.67
#define LONGEST_LEAVING_SLEEP (250 * MILLISECOND)
/* In writethrough mode a write waits for the destager only if this is all that it has left. */
#define SHORT_BACKLOG_BLOCKS 1024U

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

WAITS void destager_pace(struct destager *destager, struct stall *stall, uint64_t blocks)
{
    struct context *context = destager->context;
    const struct cache_usage usage = cache_usage(destager->cache);
    double start = fmax((double)context->settings.high_water / 100, BAND_START);
    double depth = 0;
    if (destager->pressed)
        depth = depth_in_band(usage.dirty_blocks, usage.limit_blocks, start);
    if (destager->tracks_pressed)
        depth = fmax(depth, depth_in_band(usage.tracks, usage.track_capacity, TRACKS_BAND_START));
    if (context->cache_leaves)
        depth = LEAVING_DEPTH;
    /* Slowing down helps only a destager that is getting on. */
    if (depth <= 0 || blocks == 0 || backing_state(destager->backing).away ||
        destager->refusals.pending)
        return;

    /* Half way through the band, writers go exactly as fast as the destager. */
    depth = fmin(depth, DEEPEST);
    double charge = (double)(blocks * block_time(destager)) * depth / (1 - depth);
    uint64_t now = context_now(context);
    uint64_t longest = context->cache_leaves ? LONGEST_LEAVING_SLEEP : LONGEST_SLEEP;
    destager->admit_at =
        min_u64(max_u64(destager->admit_at, now) + (uint64_t)charge, now + longest);
    bool shares_arm = destager->rotates && context->leader->device->shares_disk;
    if (destager->admit_at - now < (shares_arm ? SHORTEST_SHARED_SLEEP : SHORTEST_SLEEP))
        return;
    note_stall(destager, stall);
    context_sleep_until(context, destager->admit_at);
}

static int give_up(const struct destager *destager)
{
    const struct context *context = destager->context;
    bool cache_is_stuck =
        cache_health(destager->cache).tail_unreadable ||
        (destager->refusals.pending && destager->refusals.culprit == CULPRIT_CACHE);
    const struct monitor *culprit = cache_is_stuck ? context->leader : &context->data;
    env_log(context->env, DCD_LOG_ERROR,
            "a write has failed, since %s %s has held up destaging for all of stall-timeout. Check "
            "that device",
            culprit->role, culprit->device->name);
    return destager->refusals.last_error == -ENOSPC ? -ENOSPC : -EIO;
}

/* The kernel will fail that request in the end, and the other copy then carries on. */
static bool one_of_two_copies_hangs(const struct context *context)
{
    uint64_t wait =
        max_u64(monitor_longest_wait(&context->cache), monitor_longest_wait(&context->mirror));
    return context->mirror.device && wait >= context->settings.stall_timeout / 2;
}

WAITS int destager_await_room(struct destager *destager, struct stall *stall, bool for_log_space)
{
    struct context *context = destager->context;
    note_stall(destager, stall);
    if (for_log_space) {
        stall->starved = true;
        cache_note_starved(destager->cache, stall->starved_for);
    }
    context_wake(context, EVENT_DESTAGER);
    uint64_t start = context_now(context);
    /* Copying makes room in the log, but only destaging makes room in the index. */
    uint64_t progress =
        destager->progress + (for_log_space ? cache_usage(destager->cache).tail_moves : 0);
    if (one_of_two_copies_hangs(context))
        stall->timer.waited = 0;
    if (context_await_progress(context, EVENT_PROGRESS, &stall->timer, progress))
        return give_up(destager);
    if (for_log_space)
        stall->starved_for += min_u64(context_now(context) - start, WAIT_SLICE);
    return 0;
}

/* Without this, a block that is written all the time in writethrough mode would stay dirty. */
WAITS int destager_await_clean(struct destager *destager, struct stall *stall, uint64_t first,
                               uint64_t end)
{
    uint64_t backlog = SHORT_BACKLOG_BLOCKS + (end - first) / BLOCK_SECTORS;
    struct dirty_run run;
    int result = 0;
    destager->waiting_for_clean++;
    while (result == 0 && cache_usage(destager->cache).dirty_blocks <= backlog &&
           cache_find_dirty(destager->cache, first, end, &run))
        result = destager_await_room(destager, stall, false);
    destager->waiting_for_clean--;
    return result;
}

static void relieve(struct destager *destager, struct stall *stall)
{
    if (stall->starved)
        cache_note_fed(destager->cache);
    stall->starved = false;
    stall->starved_for = 0;
    stall->timer.waited = 0;
}

void destager_note_logged(struct destager *destager, struct stall *stall)
{
    relieve(destager, stall);
    schedule_note_dirty(destager);
}

void destager_end_stall(struct destager *destager, struct stall *stall)
{
    relieve(destager, stall);
    if (!stall->stalled)
        return;
    destager->context->counters.stalled_writes++;
    destager->context->counters.stall_time += context_now(destager->context) - stall->since;
}
