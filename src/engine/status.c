#include "engine/internal.h"

#include <string.h>

/* A table of more tracks than this is not scanned for every status. */
#define QUICK_SCAN_TRACKS 65536U

struct relay {
    struct context *context;
    const struct observer *observer;
};

void observe_damage(struct context *context, const struct observer *observer, uint64_t offset,
                    uint64_t bytes, const char *cause)
{
    if (!observer || !observer->damage)
        return;
    context_unlock(context);
    observer->damage(observer->damage_context, offset, bytes, cause);
    context_lock(context);
}

static void relay_damage(void *argument, uint64_t offset, uint64_t bytes, const char *cause)
{
    const struct relay *relay = argument;
    observe_damage(relay->context, relay->observer, offset, bytes, cause);
}

uint64_t observe_slots(struct engine *engine, const struct observer *observer, unsigned states,
                       const char *cause)
{
    struct relay relay = {&engine->context, observer};
    return index_report(&engine->index, states, relay_damage, &relay, cause);
}

static uint64_t oldest_dirty_age(struct engine *engine)
{
    uint64_t now = context_now(&engine->context);
    if (!engine->destager.context || index_holds_nothing(&engine->index))
        return 0;
    if (now >= engine->oldest_dirty_until) {
        engine->oldest_dirty = sweep_oldest(&engine->destager, false);
        engine->oldest_dirty_until =
            now + (engine->index.tracks.count / QUICK_SCAN_TRACKS) * SECOND;
    }
    return (context_seconds(&engine->context) - engine->oldest_dirty) * SECOND;
}

static void draw_map(const struct index *index, struct engine_status *status)
{
    uint64_t count = index->segment_count;
    for (uint64_t cell = 0; cell < STATUS_MAP_CELLS; cell++) {
        uint64_t first = cell * count / STATUS_MAP_CELLS;
        uint64_t end = max_u64((cell + 1) * count / STATUS_MAP_CELLS, first + 1);
        uint64_t held = 0;
        uint64_t clean = 0;
        for (uint64_t i = first; i < end; i++) {
            held += index->segments[i].held;
            clean += index->segments[i].clean;
        }
        uint64_t blocks = (end - first) * index->segment_blocks;
        status->map_dirty[cell] = (uint8_t)divide_up(held * UINT8_MAX, blocks);
        status->map_clean[cell] = (uint8_t)(clean * UINT8_MAX / blocks);
    }
}

static void describe_log(const struct log *log, struct engine_status *status)
{
    status->gap_bytes = spacing_mean_gap(log) * BLOCK_BYTES;
    status->cache_rotates = log->rotates;
    status->read_cache_on = log_caches_reads(log);
    status->format_version = log->super.version;
    memcpy(status->cache_id, log->super.id, sizeof status->cache_id);
    status->cache_bytes = log->device->size;
    status->segment_bytes = log->geometry.segment_blocks * BLOCK_BYTES;
    status->segment_count = log->geometry.segment_count;
    status->cache_failed = log->device_failed;
    status->ring_head = log_slot(log, log->head) * BLOCK_BYTES;
    status->ring_tail = log_slot(log, log->tail) * BLOCK_BYTES;
    status->ring_used = (log->head - log->tail) * BLOCK_BYTES;
}

static void describe_contents(const struct index *index, struct engine_status *status)
{
    status->track_bytes = index->track_sectors * SECTOR_BYTES;
    status->hot_bytes = policy_hot_bytes(index->policy);
    policy_hit_curve(index->policy, &status->hit_curve);
    status->lost_bytes = index_lost_bytes(index);
    status->dirty_bytes = index_dirty_bytes(index);
    status->dirty_zero_bytes = index->ranges.sectors * SECTOR_BYTES;
    status->dirty_space_bytes = index->held_blocks * BLOCK_BYTES;
    status->dirty_limit_bytes = index->limit_blocks * BLOCK_BYTES;
    status->clean_bytes = index->sectors_in[SLOT_CLEAN] * SECTOR_BYTES;
    status->hot_clean_bytes = min_u64(index->hot_blocks * BLOCK_BYTES, status->clean_bytes);
    draw_map(index, status);
}

static void describe_health(const struct engine *engine, struct engine_status *status)
{
    const struct context *context = &engine->context;
    const struct destager *destager = &engine->destager;
    uint64_t timeout = context->settings.stall_timeout;
    status->cache_failing = monitor_is_failing(&context->cache);
    status->data_failing = monitor_is_failing(&context->data);
    status->cache_stalled = monitor_longest_wait(&context->cache) >= timeout;
    status->data_stalled = monitor_longest_wait(&context->data) >= timeout;
    status->cache_given_up = destager->context && rescue_is_complete(destager);
    status->data_away = engine->home.away;
    status->flushes_failing = engine->home.bypassed_lost;
    status->refused_bytes = destager->context ? sweep_refused_bytes(destager) : 0;
    status->cache_withholds = destager->culprit != CULPRIT_DATA_DISK;
}

void engine_status(struct engine *engine, struct engine_status *status)
{
    struct context *context = &engine->context;
    const struct destager *destager = &engine->destager;
    memset(status, 0, sizeof *status);
    context_lock(context);
    describe_log(&engine->log, status);
    describe_contents(&engine->index, status);
    status->settings = context->settings;
    status->counters = context->counters;
    status->uptime = context_now(context) - context->opened_at;
    status->data_bytes = engine->size;
    status->stopped_normally = engine->stopped_normally;
    if (engine->flags & ENGINE_INSPECT) {
        status->data_disk_matches = engine->identity == IDENTITY_SAME && !engine->other_disk;
        status->hidden_damage = engine->damage.lost_records > 0;
    } else {
        status->data_disk_matches = true;
    }
    status->data_disk_known = engine->disk_known;
    status->read_only = engine->flags & ENGINE_READ_ONLY;
    describe_health(engine, status);
    status->oldest_dirty_age = oldest_dirty_age(engine);
    uint64_t block_time = throttle_block_time(destager);
    status->drain_time =
        block_time == 0 && status->dirty_bytes > 0 ? NEVER : block_time * engine->index.held_blocks;
    status->destaging = destager_is_busy(destager);
    status->draining = destager->drains_waiting > 0;
    context_unlock(context);
}

const char *engine_audit(struct engine *engine)
{
    const struct log *log = &engine->log;
    context_lock(&engine->context);
    const char *broken = index_audit(&engine->index, log->tail, log->head);
    if (log->tail > log->summarised || log->summarised > log->durable ||
        log->durable > log->written || log->written > log->head ||
        log->head - log->tail > log->geometry.ring_blocks)
        broken = "the log's positions are out of order";
    context_unlock(&engine->context);
    return broken;
}
