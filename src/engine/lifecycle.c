/* Starting the background threads, and stopping in good order. */
#include "engine/internal.h"

#include <errno.h>

#include "base/error.h"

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

/* A remote disk has let go of its connection for the fork. If it stays away, the log goes on. */
static void reach_remote_disk(struct engine *engine)
{
    uint8_t sector[SECTOR_BYTES];
    struct io_request request = {IO_READ, 0, SECTOR_BYTES, sector, 0};
    context_lock(&engine->context);
    (void)home_run(&engine->home, &(struct io_batch){.requests = &request, .count = 1}, NULL, NULL);
    if (home_reconnect(&engine->home))
        engine->context.counters.reconnects = engine->context.counters.data.errors = 0;
    context_unlock(&engine->context);
}

int engine_start(struct engine *engine, struct dcd_error *error)
{
    if (engine->started || engine->context.stopping || (engine->flags & ENGINE_INSPECT))
        return FAIL(error, -EINVAL, "this disk cannot be started again. Close it and open it anew");
    if (home_is_remote(&engine->home))
        reach_remote_disk(engine);
    if (engine_is_read_only(engine)) {
        engine->started = true;
        return 0;
    }

    const struct {
        const char *name;
        void (*run)(void *);
        void *argument;
    } workers[WORKER_COUNT] = {
        {"dcd-commit", committer_run, engine},
        {"dcd-keeper", keeper_run, &engine->reclaimer},
        {"dcd-destage", destager_run, &engine->destager},
        {"dcd-readahead", readahead_run, &engine->readahead},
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
    engine->started = true;
    return 0;
}

static bool all_is_home(const struct index *index)
{
    for (uint32_t i = 0; i < index->ranges.count; i++)
        if (!range_is_home(&index->ranges.table[i]))
            return false;
    return index->held_blocks == index->blocks_in[SLOT_HOME];
}

/* Waits. A copy of bypassed data may be kept only if that data was flushed. */
static int write_last_checkpoint(struct engine *engine, bool flushed)
{
    struct log *log = &engine->log;
    bool warm = flushed && engine->context.settings.on_exit == EXIT_KEEP && log_caches_reads(log) &&
                engine->index.blocks_in[SLOT_CLEAN] > 0;
    if (engine->started)
        watcher_finish(&engine->home, warm || !all_is_home(&engine->index));
    if (log->failed || (warm && warm_store(engine)))
        return -EIO;
    return log_stop(log, warm ? CACHE_STOPPED_WARM : CACHE_STOPPED,
                    !warm && all_is_home(&engine->index));
}

static int stop(struct engine *engine, const struct observer *observer, struct dcd_error *error)
{
    struct context *context = &engine->context;
    context_lock(context);
    int flushed = flush_durably(engine, engine->log.client_end, engine->home.bypassed);
    bool drains = engine->started && context->settings.on_exit == EXIT_DRAIN;
    /* A successor could not finish the rescue. */
    if (engine->log.handover && engine->log.failed && !drains)
        (void)engine_await_rescue(engine);
    context_unlock(context);

    int drained = drains ? engine_drain(engine, observer, error) : 0;
    stop_workers(engine);

    context_lock(context);
    int stopped = write_last_checkpoint(engine, flushed == 0);
    while (drains && log_discard(&engine->log, DISCARD_AT_STOP))
        continue;
    context_unlock(context);

    if (drained)
        return drained;
    if (engine->home.bypassed_lost)
        return FAIL(error, -EIO,
                    "%s failed a flush, so writes that went straight to it may be lost. Check the "
                    "disk, then the file system",
                    engine->home.device->name);
    if (stopped)
        return FAIL(error, -EIO, "%s has stopped taking writes%s. Repair or replace it",
                    engine->log.device->name, drains ? "; all that it held was destaged" : "");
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
    next.segment_size = context->settings.segment_size;
    if (engine_is_read_only(engine))
        next.read_cache = READ_CACHE_OFF;
    context->settings = next;

    policy_configure(engine->index.policy, next.policy, next.hot_size);
    if (!log_caches_reads(&engine->log))
        index_drop_clean(&engine->index, 0, MAX_SECTORS);
    engine->destager.age_check_at = 0;
    watcher_want_round(&engine->home);
    context_wake(context, EVENT_DESTAGER);
    context_wake(context, EVENT_COMMITTER);
    context_unlock(context);
}
