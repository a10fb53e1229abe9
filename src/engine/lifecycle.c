/* Starting the background threads, and stopping in good order. */
#include "engine/internal.h"

void workers_stop(struct engine *engine)
{
    struct context *context = &engine->context;
    context_lock(context);
    context->stopping = true;
    for (enum event event = 0; event < EVENT_COUNT; event++)
        context_wake(context, event);
    context_unlock(context);
    for (size_t i = 0; i < WORKER_COUNT; i++) {
        if (engine->workers[i])
            context->env->thread_join(context->env, engine->workers[i]);
        engine->workers[i] = NULL;
    }
}

int workers_start(struct engine *engine, struct dcd_error *error)
{
    const struct parts *parts = &engine->parts;
    const struct {
        const char *name;
        void (*run)(void *);
        void *argument; /* NULL if it is not needed */
    } workers[WORKER_COUNT] = {
        {"dcd-commit", volume_run_committer, parts->cache ? engine->volume : NULL},
        {"dcd-reclaim", cache_run_reclaimer, parts->cache},
        {"dcd-destage", destager_run, parts->destager},
        {"dcd-readahead", readcache_run, parts->readcache},
        {"dcd-mirror", log_run_follower, engine->has_mirror ? parts->log : NULL},
        {"dcd-keep", backing_run_keeper, parts->cache ? NULL : engine->backing},
    };
    struct env *env = engine->context.env;
    context_lock(&engine->context);
    engine->context.stopping = false;
    context_unlock(&engine->context);
    for (size_t i = 0; i < WORKER_COUNT; i++) {
        if (!workers[i].argument || engine->workers[i])
            continue;
        engine->workers[i] =
            env->thread_start(env, workers[i].name, workers[i].run, workers[i].argument);
        if (!engine->workers[i])
            return FAIL(
                error, -ENOMEM,
                "no thread could be started. Free some memory, or raise the limit on threads");
    }
    return 0;
}

int engine_start(struct engine *engine, struct dcd_error *error)
{
    if (engine->context.started || engine->context.stopping || (engine->flags & ENGINE_INSPECT))
        return FAIL(error, -EINVAL, "this disk cannot be started again. Close it and open it anew");
    /* A remote disk has let go of its connection for the fork. */
    if (engine->context.data.device->ops->reconnect) {
        context_lock(&engine->context);
        backing_connect(engine->backing);
        context_unlock(&engine->context);
    }
    int result = engine_is_read_only(engine) ? 0 : workers_start(engine, error);
    if (result)
        workers_stop(engine);
    else
        engine->context.started = true;
    return result;
}

/* A copy of bypassed data may be kept only if that data was flushed. */
WAITS static int write_last_checkpoint(struct engine *engine, bool flushed)
{
    bool warm = flushed && engine->context.settings.on_exit == EXIT_KEEP &&
                cache_health(engine->parts.cache).caches_reads &&
                cache_usage(engine->parts.cache).clean_blocks > 0;
    if (engine->context.started)
        backing_finish(engine->backing, warm || !cache_is_destaged(engine->parts.cache));
    return cache_stop(engine->parts.cache, warm);
}

static int stop(struct engine *engine, const struct observer *observer, struct dcd_error *error)
{
    struct context *context = &engine->context;
    context_lock(context);
    volume_close_gate(engine->volume);
    int flush_error = volume_make_durable(engine->volume);
    bool drains = engine->context.started && context->settings.on_exit == EXIT_DRAIN;
    /* A successor could not finish a rescue. */
    if (engine->handover && !drains && engine->parts.cache)
        (void)destager_await_rescue(engine->parts.destager);
    context_unlock(context);

    int drained = drains ? engine_drain(engine, observer, error) : 0;
    workers_stop(engine);

    context_lock(context);
    bool has_cache = engine->parts.cache;
    int stopped = has_cache ? write_last_checkpoint(engine, flush_error == 0) : 0;
    while (drains && has_cache && log_discard(engine->parts.log, DISCARD_AT_STOP))
        continue;
    bool is_complete = has_cache ? stopped == 0 && cache_is_destaged(engine->parts.cache) : true;
    /* Whatever the data disk may have lost since, no client was waiting for it. */
    if (flush_error == 0)
        backing_end_doubt(engine->backing);
    context_unlock(context);
    /* After any other stop, a successor may make the cache dirty again. */
    if (drains && is_complete)
        (void)choice_write(engine->notebook, context->data.device, NO_CHOICE);

    if (drained)
        return drained;
    if (backing_state(engine->backing).bypassed_lost)
        return FAIL(error, -EIO,
                    "%s failed a flush, so writes that went straight to it may be lost. Check the "
                    "disk, then the file system",
                    data_name(engine));
    if (stopped)
        return FAIL(error, -EIO, "%s has stopped taking writes%s. Repair or replace it",
                    cache_name(engine), drains ? "; all that it held was destaged" : "");
    if (engine->gave_up)
        return FAIL(error, -EIO,
                    "the cache of %s has stopped taking writes; all that it held was destaged. "
                    "Repair or replace it",
                    data_name(engine));
    return 0;
}

int engine_close(struct engine *engine, const struct observer *observer, struct dcd_error *error)
{
    int result = engine_is_read_only(engine) ? 0 : stop(engine, observer, error);
    engine_free(engine);
    return result;
}

void settings_apply(struct engine *engine)
{
    struct context *context = &engine->context;
    context->settings = engine->settings;
    if (!engine->parts.cache)
        return;
    cache_reconfigure(engine->parts.cache);
    backing_want_round(engine->backing);
    destager_reconfigure(engine->parts.destager);
    context_wake(context, EVENT_COMMITTER);
}

void engine_reconfigure(struct engine *engine, const struct settings *settings)
{
    const struct settings *last = &engine->settings;
    context_lock(&engine->context);
    struct settings next = *settings;
    next.flush = last->flush;
    next.track_size = last->track_size;
    next.cache_kind = last->cache_kind;
    next.destage_buffer = last->destage_buffer;
    next.dirty_limit = last->dirty_limit;
    next.log_gap = last->log_gap;
    next.mirror_lag = last->mirror_lag;
    next.segment_size = last->segment_size;
    if (engine_is_read_only(engine))
        next.read_cache = READ_CACHE_OFF;
    engine->settings = next;
    if (!engine->makes_parts)
        settings_apply(engine);
    context_unlock(&engine->context);
}
