/* The destager's thread: when to destage, and how much. */
#include "destage/internal.h"

#include <math.h>

#define MIN_BATCH_BLOCKS 64U
#define MAX_BATCH_BLOCKS 2048U
#define IDLE_BATCH_BLOCKS 1024U
/* Of the dirty limit: so little cold data costs few copies. */
#define COLD_PERCENT 12U
/* A client's read this recent keeps the bursts short. */
#define READER_MEMORY (200 * MILLISECOND)
#define CONFIRM_INTERVAL (500 * MILLISECOND)
#define STEPS_WHILE_LEAVING 4U
#define CLIENT_MEMORY SECOND
/* A writer that waits this long for the reclaimer is behind a long stretch of live data. */
#define TAIL_PATIENCE (2 * SECOND)

/* A table of tracks or ranges is pressed from seven eighths full down to three quarters. */
static bool table_is_pressed(bool was, uint64_t count, uint64_t capacity)
{
    return was ? count * 4 > capacity * 3 : count * 8 >= capacity * 7;
}

static bool blocks_are_pressed(const struct destager *destager)
{
    return destager->pressed || destager->wear_pressed || destager->tracks_pressed;
}

static bool is_pressed(const struct destager *destager)
{
    return blocks_are_pressed(destager) || destager->ranges_pressed;
}

/* Says whether it has just become pressed. */
static bool update_pressure(struct destager *destager)
{
    const struct settings *settings = &destager->context->settings;
    const struct cache_usage usage = cache_usage(destager->cache);
    uint64_t dirty = usage.dirty_blocks;
    bool was = is_pressed(destager);
    uint64_t low = usage.limit_blocks * settings->low_water / 100;
    uint64_t high = usage.limit_blocks * settings->high_water / 100;
    /* A rotating cache is read through for each batch, which a small one would not be worth. */
    if (destager->rotates)
        low += min_u64(high - low, destager->batch.picks.capacity) / 2;
    destager->pressed = (dirty > 0 && dirty >= high) || (destager->pressed && dirty > low);
    destager->wear_pressed =
        (destager->wear_pressed || usage.wear_alarms > destager->wear_alarms) &&
        dirty > usage.limit_blocks * COLD_PERCENT / 100;
    destager->wear_alarms = usage.wear_alarms;
    /* With a track for each block, the table cannot fill first. */
    destager->tracks_pressed =
        usage.track_capacity < usage.limit_blocks &&
        table_is_pressed(destager->tracks_pressed, usage.tracks, usage.track_capacity);
    destager->ranges_pressed =
        table_is_pressed(destager->ranges_pressed, usage.ranges, usage.range_capacity);
    return !was && is_pressed(destager);
}

void schedule_note_dirty(struct destager *destager)
{
    if (update_pressure(destager) || destager->dormant) {
        destager->dormant = false;
        context_wake(destager->context, EVENT_DESTAGER);
    }
}

bool schedule_is_busy(const struct destager *destager)
{
    return destager->batch.confirmed < destager->batch.written || destager->sweep.running ||
           is_pressed(destager);
}

bool schedule_has_work(const struct destager *destager)
{
    return destager->batch.written < destager->batch.picks.count ||
           cache_has_ready(destager->cache);
}

/* When the disk will have been idle for long enough: 1 s if the cache is empty, 1 ms if full. */
static uint64_t idle_at(const struct destager *destager, uint64_t now)
{
    const struct settings *settings = &destager->context->settings;
    uint64_t idle = settings->idle;
    /* Data is due at once if it cannot stay in this cache or this mode. */
    if (cache_health(destager->cache).halted || settings->mode == MODE_WRITETHROUGH ||
        destager->waiting_for_clean > 0)
        return 0;
    if (idle == SETTING_OFF)
        return NEVER;
    if (idle == SETTING_AUTO) {
        const struct cache_usage usage = cache_usage(destager->cache);
        double fullness = fmin((double)usage.dirty_blocks / (double)usage.limit_blocks, 1);
        idle = (uint64_t)((double)SECOND * pow(0.001, fullness));
    }
    if (destager->context->requests_running > 0)
        return now + max_u64(idle, MILLISECOND);
    return destager->context->last_request_at + idle;
}

static bool tail_is_pressed(const struct destager *destager)
{
    return cache_health(destager->cache).tail_blocked ||
           cache_usage(destager->cache).starved_for >= TAIL_PATIENCE;
}

/* Large enough to share a flush, small enough that space comes free evenly. */
static uint64_t blocks_per_flush(const struct destager *destager)
{
    return clamp_u64(cache_usage(destager->cache).limit_blocks / 16, MIN_BATCH_BLOCKS,
                     MAX_BATCH_BLOCKS);
}

/* A rotating cache is read once for a whole buffer. */
static uint64_t batch_blocks(const struct destager *destager, uint64_t on_flash)
{
    return destager->rotates ? destager->batch.picks.capacity : on_flash;
}

static uint64_t excess_blocks(const struct destager *destager)
{
    const struct cache_usage usage = cache_usage(destager->cache);
    uint64_t most = batch_blocks(destager, blocks_per_flush(destager));
    uint64_t percent =
        destager->wear_pressed ? COLD_PERCENT : destager->context->settings.low_water;
    uint64_t low = usage.limit_blocks * percent / 100;
    if (destager->tracks_pressed)
        return most;
    return usage.dirty_blocks > low ? min_u64(usage.dirty_blocks - low, most) : 1;
}

static struct picks *new_batch(struct destager *destager, bool urgent, bool owed)
{
    struct batch *batch = &destager->batch;
    *batch = (struct batch){.picks = {batch->picks.items, batch->picks.capacity, 0, UINT32_MAX},
                            .urgent = urgent,
                            .owed = owed};
    return &batch->picks;
}

/* Each of these starts a batch or destages ranges, and says whether it found any. */

WAITS static bool serve_tail(struct destager *destager)
{
    cache_pick_tail(destager->cache, new_batch(destager, true, false));
    return transfer_begin(destager) || zeroing_step(destager, TAIL_RANGES);
}

WAITS static bool serve_policy(struct destager *destager, uint64_t blocks, bool urgent)
{
    cache_pick_by_policy(destager->cache, new_batch(destager, urgent, false), blocks,
                         backing_state(destager->backing).head_sector);
    return transfer_begin(destager);
}

WAITS static bool serve_stream(struct destager *destager)
{
    stream_pick(destager, new_batch(destager, true, false));
    return transfer_begin(destager);
}

WAITS static bool serve_sweep(struct destager *destager)
{
    struct sweep *sweep = &destager->sweep;
    if (zeroing_step(destager, OWED_RANGES))
        return true;
    cache_pick_owed(destager->cache, new_batch(destager, true, true));
    if (transfer_begin(destager))
        return true;
    /* Unmarked data would be dirty again after a crash, so a drain waits for room for its marks. */
    if (!sweep->serves || !cache_lacks_marks(destager->cache) ||
        context_await_progress(destager->context, EVENT_PROGRESS, &sweep->timer,
                               cache_usage(destager->cache).tail_moves))
        sweep_end(destager, true);
    return true;
}

WAITS static bool begin_work(struct destager *destager, bool is_idle)
{
    if (tail_is_pressed(destager) && serve_tail(destager))
        return true;
    destager->stream_next = !destager->stream_next || !schedule_is_busy(destager);
    if (destager->stretch_count > 0 && destager->stream_next && serve_stream(destager))
        return true;
    destager->ranges_next = !destager->ranges_next;
    if (destager->ranges_pressed && destager->ranges_next && zeroing_step(destager, ANY_RANGES))
        return true;
    if (destager->sweep.running)
        return serve_sweep(destager);
    if (blocks_are_pressed(destager) && serve_policy(destager, excess_blocks(destager), true))
        return true;
    if ((destager->ranges_pressed || is_idle) && zeroing_step(destager, ANY_RANGES))
        return true;
    return is_idle && serve_policy(destager, batch_blocks(destager, IDLE_BATCH_BLOCKS), false);
}

/* While the cache leaves, a client's flush waits for all that the drive has been given. */
static bool must_keep_flushes_short(const struct destager *destager, uint64_t now)
{
    const struct context *context = destager->context;
    return context->cache_leaves &&
           (context->requests_running > 0 || now < context->last_request_at + CLIENT_MEMORY);
}

static bool confirming_is_due(const struct destager *destager, uint64_t now)
{
    const struct batch *batch = &destager->batch;
    return batch->written == batch->picks.count ||
           batch->written - batch->confirmed >= 2 * blocks_per_flush(destager) ||
           now - batch->first_write_at >= CONFIRM_INTERVAL ||
           (batch->steps >= STEPS_WHILE_LEAVING && must_keep_flushes_short(destager, now));
}

/*
 * A drive serves reads before the writes in its own cache, but only until a flush asks for those.
 * So while clients read, it gets the time of one burst to empty that cache unasked.
 */
WAITS static void let_drive_catch_up(struct destager *destager, uint64_t now)
{
    uint64_t blocks = min_u64(destager->batch.written - destager->batch.confirmed, BURST_REQUESTS);
    context_sleep_until(destager->context,
                        now + min_u64(blocks * block_time(destager), READER_MEMORY));
}

/* A disk that stays away fails the sweep, even one that was asked for meanwhile. */
WAITS static void await_backing(struct destager *destager)
{
    if (backing_await(destager->backing) == 0)
        return;
    sweep_consider(destager, &(struct alarm){context_now(destager->context), NEVER});
    if (destager->sweep.running)
        sweep_end(destager, false);
}

/* The cache's, if the next step needs its arm. */
static struct spindle *spindle_for(struct destager *destager, bool reads_cache)
{
    bool needs_arm = reads_cache || destager->context->leader->device->shares_disk;
    return needs_arm ? cache_spindle(destager->cache) : NULL;
}

WAITS static void confirm_in_shift(struct destager *destager)
{
    struct spindle *spindle = spindle_for(destager, false);
    spindle_begin(spindle, SPINDLE_DESTAGER);
    confirm_writes(destager);
    spindle_end(spindle, SPINDLE_DESTAGER);
}

WAITS static void transfer_in_shift(struct destager *destager, bool gentle)
{
    const struct batch *batch = &destager->batch;
    struct spindle *spindle = spindle_for(destager, batch->staged < batch->picks.count);
    spindle_begin(spindle, SPINDLE_DESTAGER);
    uint64_t start = context_now(destager->context);
    transfer_step(destager, gentle);
    destager->work_time += context_now(destager->context) - start;
    spindle_end(spindle, SPINDLE_DESTAGER);
}

/* Takes a batch one step further, or starts one, if that is due. Says whether it was. */
WAITS static bool destage(struct destager *destager, struct alarm *alarm)
{
    const struct batch *batch = &destager->batch;
    const struct backing_state backing = backing_state(destager->backing);
    uint64_t now = alarm->now;
    (void)update_pressure(destager);
    sweep_consider(destager, alarm);
    bool has_work = schedule_has_work(destager);
    bool is_writing = batch->written < batch->picks.count;
    bool has_readers = now < backing.last_read_at + READER_MEMORY;
    uint64_t idle_from = idle_at(destager, now);
    bool is_idle = now >= idle_from;
    bool is_forced = destager->sweep.running || is_pressed(destager) || tail_is_pressed(destager) ||
                     destager->stretch_count > 0 || (batch->urgent && is_writing);
    bool is_wanted = is_forced || is_idle;

    if (batch->confirmed < batch->written &&
        (!is_wanted || backing.away || confirming_is_due(destager, now))) {
        if (has_readers && !backing.away)
            let_drive_catch_up(destager, now);
        confirm_in_shift(destager);
    } else if (is_wanted && has_work && backing.away) {
        await_backing(destager);
    } else if (is_wanted && is_writing) {
        transfer_in_shift(destager,
                          !is_forced || has_readers || must_keep_flushes_short(destager, now));
    } else {
        alarm_set(alarm, has_work ? idle_from : NEVER);
        return is_wanted && begin_work(destager, is_idle);
    }
    return true;
}

/*
 * Invariant 20: a dropped copy's failed flush may have taken bypassed writes along. The data disk
 * hears of that at its next flush, but only in this process.
 */
WAITS static bool heed_drops(struct destager *destager)
{
    uint64_t drops = cache_usage(destager->cache).drops_on_data_disk;
    if (drops == destager->drops)
        return false;
    destager->drops = drops;
    (void)backing_flush(destager->backing, backing_state(destager->backing).epoch);
    if (drops == cache_usage(destager->cache).drops_on_data_disk)
        backing_end_doubt(destager->backing);
    return true;
}

/* The thread's duties, the most urgent first. It does the first that is due, and looks again. */
WAITS static bool do_duty(struct destager *destager, struct alarm *alarm)
{
    return heed_drops(destager) || backing_watch(destager->backing, alarm) ||
           rescue_step(destager) || cache_recheck(destager->cache, alarm, &destager->burst) ||
           backing_recheck(destager->backing, alarm, &destager->burst) ||
           destage(destager, alarm) || backing_keep_connected(destager->backing, alarm);
}

void destager_run(void *argument)
{
    struct destager *destager = argument;
    struct context *context = destager->context;
    context_lock(context);
    while (!context->stopping) {
        cache_mark_clean(destager->cache);
        struct alarm alarm = {context_now(context), NEVER};
        if (context->stopping || do_duty(destager, &alarm))
            continue;
        destager->dormant = !schedule_has_work(destager);
        context_wait(context, EVENT_DESTAGER, alarm.next);
    }
    confirm_writes(destager);
    context_unlock(context);
}
