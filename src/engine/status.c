#include "engine/internal.h"

static bool is_stalled(const struct context *context, const struct monitor *monitor)
{
    return monitor_longest_wait(monitor) >= context->settings.stall_timeout;
}

static void describe_copies(const struct engine *engine, struct engine_status *status)
{
    const struct context *context = &engine->context;
    status->has_mirror = engine->has_mirror;
    /* A mirror that is given by itself is given as the cache. */
    bool is_swapped = !engine->has_mirror && engine->member.is_mirror;
    status->cache_standing = engine->standing[is_swapped ? SIDE_MIRROR : SIDE_CACHE];
    status->mirror_standing = engine->standing[is_swapped ? SIDE_CACHE : SIDE_MIRROR];
    status->had_partner = !engine->member.is_alone;
    status->mirror_lagged = engine->member.lags;
    status->cache_failing = monitor_is_failing(&context->cache);
    status->cache_stalled = is_stalled(context, &context->cache);
    status->mirror_failing = monitor_is_failing(&context->mirror);
    status->mirror_stalled = is_stalled(context, &context->mirror);
    cache_describe(engine->parts.cache, status);
}

void engine_status(struct engine *engine, struct engine_status *status)
{
    struct context *context = &engine->context;
    bool inspects = engine->flags & ENGINE_INSPECT;
    memset(status, 0, sizeof *status);
    context_lock(context);
    status->settings = engine->settings;
    status->counters = context->counters;
    status->uptime = context_now(context) - context->opened_at;
    status->data_bytes = engine->size;
    status->stopped_normally = engine->stopped_normally;
    status->data_disk_matches =
        !inspects || (engine->identity == IDENTITY_SAME && !engine->other_disk);
    status->hidden_damage = inspects && engine->damage.lost_records > 0;
    status->data_disk_known = engine->disk_known;
    status->read_only = engine->flags & ENGINE_READ_ONLY;
    status->data_failing = monitor_is_failing(&context->data);
    status->data_stalled = is_stalled(context, &context->data);
    status->data_away = engine->backing && backing_state(engine->backing).away;
    status->flushes_failing = engine->backing && backing_state(engine->backing).bypassed_lost;
    status->replacing = engine->job == JOB_REPLACE;
    status->scrubbing = engine->job == JOB_SCRUB;
    status->has_cache = engine->parts.cache || engine->gave_up;
    status->cache_failed = status->cache_given_up = engine->gave_up;
    if (engine->parts.cache)
        describe_copies(engine, status);
    status->drain_time = status->dirty_bytes > 0 ? NEVER : 0;
    if (engine->parts.destager)
        destager_describe(engine->parts.destager, status);
    context_unlock(context);
}
