/* When to destage. */
#include "destage/destager.h"

#include <errno.h>
#include <math.h>

#define MIN_BATCH_BLOCKS 64U
#define MAX_BATCH_BLOCKS 2048U
#define IDLE_BATCH_BLOCKS 1024U
/* Of the dirty limit: so little cold data costs few copies. */
#define COLD_PERCENT 12U
/* A client's read this recent keeps the bursts short. */
#define READER_MEMORY (200 * MILLISECOND)
#define SETTLE_INTERVAL (500 * MILLISECOND)
/* A writer that waits this long for the keeper is behind a long stretch of live data. */
#define TAIL_PATIENCE (2 * SECOND)

static uint32_t batch_capacity(const struct settings *settings, uint64_t ring_blocks)
{
    return (uint32_t)max_u64(min_u64(settings->destage_buffer / BLOCK_BYTES, ring_blocks),
                             MIN_BATCH_BLOCKS);
}

uint64_t destager_memory_needed(const struct settings *settings, const struct geometry *geometry)
{
    uint64_t capacity = batch_capacity(settings, geometry->ring_blocks);
    return capacity * (BLOCK_BYTES + sizeof(struct pick) + sizeof(uint32_t)) +
           (BURST_BLOCKS + 2 * (uint64_t)geometry->segment_blocks) * BLOCK_BYTES;
}

int destager_init(struct destager *destager, struct home *home, struct reclaimer *reclaimer)
{
    struct context *context = home->context;
    struct log *log = home->log;
    uint32_t capacity = batch_capacity(&context->settings, log->geometry.ring_blocks);
    uint64_t burst = min_u64(BURST_BLOCKS, capacity);
    *destager = (struct destager){
        .context = context,
        .log = log,
        .index = reclaimer->index,
        .home = home,
        .reclaimer = reclaimer,
        .staging = context_allocate(context, (log->rotates ? capacity : burst) * BLOCK_BYTES),
        .burst = {context_allocate(context, burst * BLOCK_BYTES), burst},
        .pieces = context_allocate(context, burst * BLOCK_SECTORS / 2 * sizeof(struct piece)),
        .reads = context_allocate(context, burst * sizeof(struct block_read)),
        .marks = context_allocate(context, capacity * sizeof(uint32_t)),
        .batch = {.picks = context_allocate(context, capacity * sizeof(struct pick)),
                  .capacity = capacity},
        .last_request_at = context_now(context),
        .last_error = -EIO,
    };
    return destager->staging && destager->burst.bytes && destager->pieces && destager->reads &&
                   destager->marks && destager->batch.picks
               ? 0
               : -ENOMEM;
}

void destager_destroy(struct destager *destager)
{
    struct context *context = destager->context;
    if (!context)
        return;
    context_release(context, destager->staging);
    context_release(context, destager->burst.bytes);
    context_release(context, destager->pieces);
    context_release(context, destager->reads);
    context_release(context, destager->marks);
    context_release(context, destager->batch.picks);
}

static uint64_t mark_blocks(const struct destager *destager, uint64_t percent)
{
    return destager->index->limit_blocks * percent / 100;
}

/* A table of tracks or ranges is pressed from seven eighths full down to three quarters. */
static bool table_is_pressed(bool was, uint64_t count, uint64_t capacity)
{
    return was ? count * 4 > capacity * 3 : count * 8 >= capacity * 7;
}

static bool is_pressed(const struct destager *destager)
{
    return destager->pressed || destager->wear_pressed || destager->tracks_pressed ||
           destager->ranges_pressed;
}

/* Says whether a mark has just been reached. */
static bool update_pressure(struct destager *destager)
{
    const struct settings *settings = &destager->context->settings;
    const struct index *index = destager->index;
    bool was = is_pressed(destager);
    uint64_t held = index->held_blocks;
    destager->pressed = (held > 0 && held >= mark_blocks(destager, settings->high_water)) ||
                        (destager->pressed && held > mark_blocks(destager, settings->low_water));
    destager->wear_pressed = (destager->wear_pressed || destager->reclaimer->copies_cold_data) &&
                             held > mark_blocks(destager, COLD_PERCENT);
    destager->reclaimer->copies_cold_data = false;
    /* With a track for each block, the table cannot fill first. */
    destager->tracks_pressed =
        index->tracks.capacity < index->limit_blocks &&
        table_is_pressed(destager->tracks_pressed, index->tracks.count, index->tracks.capacity);
    destager->ranges_pressed =
        table_is_pressed(destager->ranges_pressed, index->ranges.count, index->ranges.capacity);
    return !was && is_pressed(destager);
}

void destager_note_dirty(struct destager *destager)
{
    if (update_pressure(destager) || destager->dormant) {
        destager->dormant = false;
        context_wake(destager->context, EVENT_DESTAGER);
    }
}

bool destager_is_busy(const struct destager *destager)
{
    return destager->batch.settled < destager->batch.written || destager->sweep.running ||
           is_pressed(destager);
}

/* When the disk will have been idle for long enough: 1 s if the cache is empty, 1 ms if full. */
static uint64_t idle_at(const struct destager *destager, uint64_t now)
{
    uint64_t idle = destager->context->settings.idle;
    if (idle == SETTING_OFF)
        return NEVER;
    if (idle == SETTING_AUTO) {
        const struct index *index = destager->index;
        double fullness = fmin((double)index->held_blocks / (double)index->limit_blocks, 1);
        idle = (uint64_t)((double)SECOND * pow(0.001, fullness));
    }
    if (destager->requests_running > 0)
        return now + max_u64(idle, MILLISECOND);
    return destager->last_request_at + idle;
}

/* Data is due at once if it cannot stay in this cache or this mode. */
static bool is_eager(const struct destager *destager)
{
    return destager->log->failed || destager->context->settings.mode == MODE_WRITETHROUGH ||
           destager->waiting_for_clean > 0;
}

static bool tail_is_pressed(const struct destager *destager)
{
    const struct reclaimer *reclaimer = destager->reclaimer;
    uint64_t patience = min_u64(TAIL_PATIENCE, destager->context->settings.stall_timeout / 2);
    return reclaimer->blocked || reclaimer->starved_for >= patience;
}

/* Large enough to share a flush, small enough that space comes free evenly. */
static uint64_t blocks_per_flush(const struct destager *destager)
{
    return clamp_u64(destager->index->limit_blocks / 16, MIN_BATCH_BLOCKS, MAX_BATCH_BLOCKS);
}

/* A rotating cache is read once for a whole buffer. */
static uint64_t batch_blocks(const struct destager *destager, uint64_t on_flash)
{
    return destager->log->rotates ? destager->batch.capacity : on_flash;
}

static uint64_t excess_blocks(const struct destager *destager)
{
    uint64_t most = batch_blocks(destager, blocks_per_flush(destager));
    if (destager->tracks_pressed)
        return most;
    uint64_t low = mark_blocks(
        destager, destager->wear_pressed ? COLD_PERCENT : destager->context->settings.low_water);
    uint64_t held = destager->index->held_blocks;
    return held > low ? min_u64(held - low, most) : 1;
}

/* Each of these starts a batch or takes ranges home, and says whether it found any. */

static bool begin_batch(struct destager *destager, bool urgent)
{
    if (destager->batch.count == 0)
        return false;
    destager->batch.urgent = urgent;
    watcher_note_access(destager->home);
    transfer_begin(destager);
    return true;
}

static bool serve_tail(struct destager *destager)
{
    gather_tail(destager);
    return begin_batch(destager, true) || destage_ranges(destager, TAIL_RANGES);
}

/* Waits a little. Unmarked data would be dirty again after a crash, so a drain is not yet over. */
static bool await_marks(struct destager *destager)
{
    struct sweep *sweep = &destager->sweep;
    return sweep->serves && settle_lacks_marks(destager) &&
           context_wait_patiently(destager->context, EVENT_PROGRESS, &sweep->patience,
                                  destager->reclaimer->progress) == 0;
}

static bool serve_sweep(struct destager *destager)
{
    if (destage_ranges(destager, OWED_RANGES))
        return true;
    gather_owed(destager);
    if (!begin_batch(destager, true) && !await_marks(destager))
        sweep_end(destager, true);
    return true;
}

static bool serve_pressure(struct destager *destager)
{
    gather_by_policy(destager, excess_blocks(destager));
    return begin_batch(destager, true);
}

static bool serve_leisure(struct destager *destager)
{
    if (destage_ranges(destager, ANY_RANGES))
        return true;
    gather_by_policy(destager, batch_blocks(destager, IDLE_BATCH_BLOCKS));
    return begin_batch(destager, false);
}

static bool begin_work(struct destager *destager, bool at_leisure)
{
    if (tail_is_pressed(destager) && serve_tail(destager))
        return true;
    destager->ranges_next = !destager->ranges_next;
    if (destager->ranges_pressed && destager->ranges_next && destage_ranges(destager, ANY_RANGES))
        return true;
    if (destager->sweep.running)
        return serve_sweep(destager);
    if ((destager->pressed || destager->wear_pressed || destager->tracks_pressed) &&
        serve_pressure(destager))
        return true;
    if (destager->ranges_pressed && destage_ranges(destager, ANY_RANGES))
        return true;
    return at_leisure && serve_leisure(destager);
}

static bool settle_is_due(const struct destager *destager, uint64_t now)
{
    const struct batch *batch = &destager->batch;
    return batch->written == batch->count ||
           batch->written - batch->settled >= 2 * blocks_per_flush(destager) ||
           now - batch->first_write_at >= SETTLE_INTERVAL;
}

bool destager_has_work(const struct destager *destager)
{
    const struct ranges *ranges = &destager->index->ranges;
    if (destager->index->blocks_in[SLOT_READY] > 0 ||
        destager->batch.written < destager->batch.count)
        return true;
    for (uint32_t i = 0; i < ranges->count; i++)
        if (!ranges->table[i].refused && !range_is_home(&ranges->table[i]))
            return true;
    return false;
}

/* A disk that stays away fails the sweep, even one that was asked for meanwhile. */
static void await_home(struct destager *destager)
{
    if (home_await(destager->home) == 0)
        return;
    (void)sweep_consider(destager);
    if (destager->sweep.running)
        sweep_end(destager, false);
}

static bool has_readers(const struct destager *destager, uint64_t now)
{
    return now < destager->home->last_read_at + READER_MEMORY;
}

/*
 * Waits. A drive serves reads before the writes in its own cache, but only until a flush asks for
 * those. So while clients read, it gets the time of one burst to empty that cache unasked.
 */
static void let_drive_catch_up(struct destager *destager, uint64_t now)
{
    const struct batch *batch = &destager->batch;
    uint64_t blocks = min_u64(batch->written - batch->settled, BURST_REQUESTS);
    uint64_t pause = min_u64(blocks * throttle_block_time(destager), READER_MEMORY);
    if (has_readers(destager, now) && !destager->home->away)
        context_sleep_until(destager->context, now + pause);
}

/* Waits. Says whether a failed read was tried again, or else lowers `*wake_at` to when one is. */
static bool recheck_devices(struct destager *destager, uint64_t now, uint64_t *wake_at)
{
    struct context *context = destager->context;
    uint64_t cache_at = destager->log->failed ? NEVER : monitor_recheck_at(&context->cache);
    uint64_t data_at = destager->home->away ? NEVER : monitor_recheck_at(&context->data);
    *wake_at = min_u64(*wake_at, min_u64(cache_at, data_at));
    if (now < cache_at && now < data_at)
        return false;
    struct io_request request =
        monitor_recheck(now >= cache_at ? &context->cache : &context->data, destager->burst.bytes,
                        destager->burst.blocks * BLOCK_BYTES);
    struct io_batch batch = {.requests = &request, .count = 1};
    (void)(now >= cache_at ? log_run(destager->log, &batch)
                           : home_run(destager->home, &batch, NULL, NULL));
    return true;
}

/* Does one step and says so, or says when to look again. */
static bool step(struct destager *destager, uint64_t *wake_at)
{
    struct batch *batch = &destager->batch;
    uint64_t now = context_now(destager->context);
    uint64_t round_at = watcher_due_at(destager->home, destager->last_request_at);
    if (now >= round_at) {
        watcher_round(destager->home);
        return true;
    }
    if (rescue_step(destager) || recheck_devices(destager, now, wake_at))
        return true;
    (void)update_pressure(destager);
    uint64_t sweep_at = sweep_consider(destager);
    uint64_t leisure_at = is_eager(destager) ? 0 : idle_at(destager, now);
    bool forced = destager->sweep.running || is_pressed(destager) || tail_is_pressed(destager) ||
                  (batch->urgent && batch->written < batch->count);
    bool wanted = forced || now >= leisure_at;

    if (batch->settled < batch->written &&
        (!wanted || destager->home->away || settle_is_due(destager, now))) {
        let_drive_catch_up(destager, now);
        settle(destager);
        return true;
    }
    bool has_work = destager_has_work(destager);
    if (wanted && has_work && destager->home->away) {
        await_home(destager);
        return true;
    }
    if (wanted && batch->written < batch->count) {
        transfer_step(destager, !forced || has_readers(destager, now));
        destager->work_time += context_now(destager->context) - now;
        return true;
    }
    if (wanted && begin_work(destager, now >= leisure_at))
        return true;

    /* Reads, large writes and the status all want to know when the disk is back. */
    struct home *home = destager->home;
    if (home->away && now >= destager->reconnect_at) {
        (void)home_reconnect(home);
        destager->reconnect_at = context_now(destager->context) + SECOND;
        return true;
    }
    if (now >= home_ping_at(home)) {
        home_ping(home);
        return true;
    }

    destager->dormant = !has_work;
    *wake_at = min_u64(min_u64(*wake_at, home_ping_at(home)), min_u64(sweep_at, round_at));
    if (has_work)
        *wake_at = min_u64(*wake_at, leisure_at);
    if (home->away)
        *wake_at = min_u64(*wake_at, destager->reconnect_at);
    return false;
}

void destager_run(void *argument)
{
    struct destager *destager = argument;
    struct context *context = destager->context;
    context_lock(context);
    while (!context->stopping) {
        settle_marks(destager);
        uint64_t wake_at = NEVER;
        if (context->stopping)
            break;
        if (!step(destager, &wake_at))
            context_wait_for_work(context, EVENT_DESTAGER, wake_at);
    }
    settle(destager);
    context_unlock(context);
}
