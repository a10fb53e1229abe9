#include "engine/internal.h"

void engine_status(struct engine *engine, struct engine_status *status)
{
    struct context *context = &engine->context;
    bool inspects = engine->flags & ENGINE_INSPECT;
    memset(status, 0, sizeof *status);
    context_lock(context);
    status->settings = context->settings;
    status->counters = context->counters;
    status->uptime = context_now(context) - context->opened_at;
    status->data_bytes = engine->size;
    status->stopped_normally = engine->stopped_normally;
    status->data_disk_matches =
        !inspects || (engine->identity == IDENTITY_SAME && !engine->other_disk);
    status->hidden_damage = inspects && engine->damage.lost_records > 0;
    status->data_disk_known = engine->disk_known;
    status->read_only = engine->flags & ENGINE_READ_ONLY;
    status->cache_failing = monitor_is_failing(&context->cache);
    status->data_failing = monitor_is_failing(&context->data);
    status->cache_stalled =
        monitor_longest_wait(&context->cache) >= context->settings.stall_timeout;
    status->data_stalled = monitor_longest_wait(&context->data) >= context->settings.stall_timeout;
    status->data_away = engine->backing && backing_state(engine->backing).away;
    status->flushes_failing = engine->backing && backing_state(engine->backing).bypassed_lost;
    cache_describe(engine->cache, status);
    status->drain_time = status->dirty_bytes > 0 ? NEVER : 0;
    if (engine->destager)
        destager_describe(engine->destager, status);
    context_unlock(context);
}
