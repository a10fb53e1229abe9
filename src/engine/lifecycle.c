/* Starting the background threads, and stopping in good order. */
#include "engine/internal.h"

static void stop_workers(struct engine *engine)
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
    if (engine_is_read_only(engine)) {
        engine->context.started = true;
        return 0;
    }

    const struct {
        const char *name;
        void (*run)(void *);
        void *argument;
    } workers[WORKER_COUNT] = {
        {"dcd-commit", volume_run_committer, engine->volume},
        {"dcd-reclaim", cache_run_reclaimer, engine->cache},
        {"dcd-destage", destager_run, engine->destager},
        {"dcd-readahead", readcache_run, engine->readcache},
    };
    struct env *env = engine->context.env;
    for (size_t i = 0; i < WORKER_COUNT; i++) {
        engine->workers[i] =
            env->thread_start(env, workers[i].name, workers[i].run, workers[i].argument);
        if (!engine->workers[i]) {
            stop_workers(engine);
            return FAIL(
                error, -ENOMEM,
                "no thread could be started. Free some memory, or raise the limit on threads");
        }
    }
    engine->context.started = true;
    return 0;
}

/* A copy of bypassed data may be kept only if that data was flushed. */
WAITS static int write_last_checkpoint(struct engine *engine, bool flushed)
{
    bool warm = flushed && engine->context.settings.on_exit == EXIT_KEEP &&
                cache_health(engine->cache).caches_reads &&
                cache_usage(engine->cache).clean_blocks > 0;
    if (engine->context.started)
        backing_finish(engine->backing, warm || !cache_is_destaged(engine->cache));
    return cache_stop(engine->cache, warm);
}

static int stop(struct engine *engine, const struct observer *observer, struct dcd_error *error)
{
    struct context *context = &engine->context;
    context_lock(context);
    volume_close_gate(engine->volume);
    int flush_error = volume_make_durable(engine->volume);
    bool drains = engine->context.started && context->settings.on_exit == EXIT_DRAIN;
    /* A successor could not finish a rescue. */
    if (engine->handover && !drains)
        (void)destager_await_rescue(engine->destager);
    context_unlock(context);

    int drained = drains ? engine_drain(engine, observer, error) : 0;
    stop_workers(engine);

    context_lock(context);
    int stopped = write_last_checkpoint(engine, flush_error == 0);
    while (drains && log_discard(engine->log, DISCARD_AT_STOP))
        continue;
    context_unlock(context);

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
    return 0;
}

int engine_close(struct engine *engine, const struct observer *observer, struct dcd_error *error)
{
    int result = engine_is_read_only(engine) ? 0 : stop(engine, observer, error);
    engine_free(engine);
    return result;
}

void engine_reconfigure(struct engine *engine, const struct settings *settings)
{
    struct context *context = &engine->context;
    context_lock(context);
    struct settings next = *settings;
    next.flush = context->settings.flush;
    next.track_size = context->settings.track_size;
    next.cache_kind = context->settings.cache_kind;
    next.destage_buffer = context->settings.destage_buffer;
    next.dirty_limit = context->settings.dirty_limit;
    next.log_gap = context->settings.log_gap;
    next.mirror_lag = context->settings.mirror_lag;
    next.segment_size = context->settings.segment_size;
    if (engine_is_read_only(engine))
        next.read_cache = READ_CACHE_OFF;
    context->settings = next;

    cache_reconfigure(engine->cache);
    backing_want_round(engine->backing);
    destager_reconfigure(engine->destager);
    context_wake(context, EVENT_COMMITTER);
    context_unlock(context);
}
