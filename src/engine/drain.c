/* Asking the destager for a drain, and hearing how it went. */
#include "engine/internal.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "base/error.h"

#define REPORT_INTERVAL (100 * MILLISECOND)

void engine_drain_begin(struct engine *engine, struct drain *drain)
{
    struct context *context = &engine->context;
    context_lock(context);
    engine->destager.drains_waiting++;
    *drain = (struct drain){.ticket = ++engine->destager.drains_asked,
                            .total_bytes = index_dirty_bytes(&engine->index),
                            .destaged_before = context->counters.destaged_bytes};
    context_wake(context, EVENT_DESTAGER);
    context_unlock(context);
}

static void stop_waiting(struct engine *engine, struct drain *drain)
{
    if (drain->ticket)
        engine->destager.drains_waiting--;
    drain->ticket = 0;
    context_wake(&engine->context, EVENT_DESTAGER);
}

void engine_drain_cancel(struct engine *engine, struct drain *drain)
{
    context_lock(&engine->context);
    stop_waiting(engine, drain);
    context_unlock(&engine->context);
}

static int explain_failure(struct engine *engine, const struct observer *observer,
                           struct dcd_error *error)
{
    const struct index *index = &engine->index;
    const char *disk = engine->home.device->name;
    if (engine->home.away)
        return FAIL(error, -ENOTCONN,
                    "%s cannot be reached, so %" PRIu64
                    " bytes stay in the cache. Drain again once it is back",
                    disk, index_dirty_bytes(index));

    uint64_t lost = index_lost_bytes(index);
    (void)observe_slots(engine, observer, 1U << SLOT_DAMAGED | 1U << SLOT_LOST,
                        "damaged in the cache");
    if (observe_slots(engine, observer, 1U << SLOT_REFUSED, "could not be destaged") == 0 && lost)
        return FAIL(error, -EUCLEAN,
                    "%" PRIu64 " bytes are damaged in the cache; the rest is on %s. Write them "
                    "again, or give them up with dcdctl check --accept-loss",
                    lost, disk);
    if (engine->destager.culprit == CULPRIT_CACHE)
        return FAIL(error, -EIO,
                    "some dirty data could not be read from the cache %s. Check that device, and "
                    "drain again",
                    engine->log.device->name);
    if (engine->destager.culprit == CULPRIT_NONE)
        return FAIL(error, -EIO,
                    "the last writes were never committed, since %s failed, and cannot be destaged "
                    "safely. Repair that device, restart, and drain again",
                    engine->log.device_failed ? engine->log.device->name : disk);
    return FAIL(
        error, -EIO,
        "some data could not be destaged to %s: %s. It stays in the cache; check the data disk "
        "and drain again",
        disk, strerror(-engine->destager.last_error));
}

static int look(struct engine *engine, struct drain *drain, const struct observer *observer,
                struct dcd_error *error)
{
    const struct destager *destager = &engine->destager;
    if (engine_is_read_only(engine)) {
        stop_waiting(engine, drain);
        return FAIL(error, -EROFS,
                    "the disk is served read-only, so nothing can be destaged. Stop it, and drain "
                    "without read-only=true");
    }
    uint64_t destaged = engine->context.counters.destaged_bytes - drain->destaged_before;
    drain->done_bytes = min_u64(destaged, drain->total_bytes);
    if (destager->drains_served < drain->ticket)
        return -EINPROGRESS;
    bool failed = destager->drain_failed >= drain->ticket;
    stop_waiting(engine, drain);
    if (failed)
        return explain_failure(engine, observer, error);
    drain->done_bytes = drain->total_bytes;
    return 0;
}

int engine_drain_poll(struct engine *engine, struct drain *drain, const struct observer *observer,
                      struct dcd_error *error)
{
    context_lock(&engine->context);
    int result = look(engine, drain, observer, error);
    context_unlock(&engine->context);
    return result;
}

int engine_drain(struct engine *engine, const struct observer *observer, struct dcd_error *error)
{
    struct context *context = &engine->context;
    if (!engine->started)
        return FAIL(error, -EINVAL, "the disk is not started. Start it before a drain");
    struct drain drain;
    engine_drain_begin(engine, &drain);
    int result = -EINPROGRESS;
    while (result == -EINPROGRESS) {
        context_lock(context);
        if (engine->destager.drains_served < drain.ticket)
            context_wait(context, EVENT_PROGRESS, context_now(context) + REPORT_INTERVAL);
        result = look(engine, &drain, observer, error);
        context_unlock(context);
        if (observe_progress(observer, drain.done_bytes, drain.total_bytes) &&
            result == -EINPROGRESS) {
            engine_drain_cancel(engine, &drain);
            return FAIL(error, -EINTR,
                        "the drain was interrupted. Nothing is lost; drain again before the data "
                        "disk is used alone");
        }
    }
    return result;
}
