/* Taking a mirror out and putting one in, while clients go on. */
#include "engine/internal.h"

#define REPORT_INTERVAL (100 * MILLISECOND)

int engine_check_mirrorable(struct engine *engine, struct dcd_error *error)
{
    struct engine_status status;
    engine_status(engine, &status);
    if (!status.has_cache)
        return FAIL(error, -EINVAL,
                    "this disk has no cache to mirror. Add one first, with dcdctl replace cache=");
    if (status.cache_failed)
        return FAIL(error, -EINVAL,
                    "the cache has failed, so its mirror cannot be changed. Put in a new cache "
                    "first, with dcdctl replace cache=");
    if (status.cache_filling)
        return FAIL(error, -EBUSY,
                    "the cache is being filled from its mirror. Wait until dcdctl status says ok");
    return 0;
}

/* Invariant 43: the mirror may have the only good copy of a block. */
WAITS static int mend_cache(struct engine *engine, const struct observer *observer,
                            struct dcd_error *error)
{
    uint64_t unmended = 0;
    if (cache_scrub(engine->parts.cache, SCRUB_CACHE_NOW, observer, &(struct scrub_totals){0},
                    &unmended))
        return FAIL(error, -EINTR,
                    "the replace was interrupted, and the mirror stays. Run it again");
    if (unmended > 0)
        return FAIL(error, -EIO,
                    "%s has bad blocks that cannot be mended, so the mirror stays. Put in a new "
                    "cache first, with dcdctl replace cache=",
                    cache_name(engine));
    return 0;
}

WAITS static int take_out(struct engine *engine, const struct device *successor,
                          struct dcd_error *error)
{
    int result = log_remove_mirror(engine->parts.log, successor ? successor->name : "");
    if (result == -ETIMEDOUT)
        return FAIL(error, result,
                    "the mirror %s is dropped, but hangs in a request. Run this again once it has "
                    "answered, or has been unplugged",
                    engine->context.mirror.device->name);
    if (result)
        return FAIL(error, result, "the cache has just failed. Replace that first");
    engine->has_mirror = successor;
    return 0;
}

int engine_remove_mirror(struct engine *engine, const struct device *successor,
                         const struct observer *observer, struct dcd_error *error)
{
    struct engine_status status;
    int result = engine_check_mirrorable(engine, error);
    if (result)
        return result;
    engine_status(engine, &status);
    bool can_mend = status.has_mirror && !status.mirror_failed && !status.mirror_filling &&
                    !status.mirror_stalled;
    context_lock(&engine->context);
    result = can_mend ? mend_cache(engine, observer, error) : 0;
    if (result == 0)
        result = take_out(engine, successor, error);
    context_unlock(&engine->context);
    return result;
}

int engine_add_mirror(struct engine *engine, const struct newcomer *mirror, struct dcd_error *error)
{
    struct context *context = &engine->context;
    int result = workers_start(engine, error);
    if (result)
        return result;
    context_lock(context);
    monitor_watch(&context->mirror, mirror->device);
    engine->settings.mirror_lag = context->settings.mirror_lag = mirror->settings.mirror_lag;
    result = log_equip(engine->parts.log);
    context->out_of_memory = false;
    if (result == 0)
        result = log_join_mirror(engine->parts.log);
    if (result)
        monitor_watch(&context->mirror, NULL);
    context_unlock(context);
    if (result)
        return FAIL(error, result,
                    "%s could not join the cache, which has no mirror now: %s. Check both devices, "
                    "and run this again",
                    mirror->device->name, strerror(-result));
    return 0;
}

WAITS static int await_fill(struct engine *engine, const struct observer *observer,
                            struct dcd_error *error)
{
    struct context *context = &engine->context;
    struct log *log = engine->parts.log;
    uint64_t total = log_fill_left(log);
    for (uint64_t left; (left = log_fill_left(log)) != NEVER;) {
        context_wait(context, EVENT_FILL, context_now(context) + REPORT_INTERVAL);
        if (observe_progress(context, observer, total - left, total))
            return FAIL(error, -EINTR,
                        "interrupted. The mirror is in, and is being filled in the background");
    }
    if (log_state(log).halted || !log_has_copy(log, SIDE_CACHE) || !log_has_copy(log, SIDE_MIRROR))
        return FAIL(error, -EIO,
                    "a device has failed, so the log has only one copy. The server's log says "
                    "which; replace that one");
    return 0;
}

int engine_await_fill(struct engine *engine, const struct observer *observer,
                      struct dcd_error *error)
{
    context_lock(&engine->context);
    int result = await_fill(engine, observer, error);
    context_unlock(&engine->context);
    return result;
}

bool engine_release(struct engine *engine, enum role role)
{
    enum side side = role == ROLE_CACHE ? SIDE_CACHE : SIDE_MIRROR;
    struct log *log = engine->parts.log;
    context_lock(&engine->context);
    bool is_free = !log || (!log_has_copy(log, side) && log_release(log, side) == 0);
    context_unlock(&engine->context);
    return is_free;
}
