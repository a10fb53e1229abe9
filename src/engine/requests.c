/* What clients and operators ask of a running engine, checked and passed on. */
#include "engine/internal.h"

#define REPORT_INTERVAL (100 * MILLISECOND)

static int check(const struct engine *engine, uint64_t bytes, uint64_t offset, uint64_t most)
{
    uint64_t size = engine->size;
    bool inside = offset <= size && bytes <= size - offset;
    return engine->context.started && inside && bytes <= most ? 0 : -EINVAL;
}

static int check_change(const struct engine *engine, uint64_t bytes, uint64_t offset, uint64_t most)
{
    return engine_is_read_only(engine) ? -EROFS : check(engine, bytes, offset, most);
}

uint64_t engine_size(const struct engine *engine)
{
    return engine->size;
}

int engine_read(struct engine *engine, void *buffer, uint64_t bytes, uint64_t offset)
{
    int result = check(engine, bytes, offset, DCD_MAX_REQUEST_BYTES);
    return result || bytes == 0 ? result : volume_read(engine->volume, buffer, bytes, offset);
}

int engine_write(struct engine *engine, const void *buffer, uint64_t bytes, uint64_t offset,
                 unsigned flags)
{
    int result = check_change(engine, bytes, offset, DCD_MAX_REQUEST_BYTES);
    return result || bytes == 0 ? result
                                : volume_write(engine->volume, buffer, bytes, offset, flags);
}

int engine_zero(struct engine *engine, uint64_t bytes, uint64_t offset, unsigned flags)
{
    int result = check_change(engine, bytes, offset, UINT64_MAX);
    return result || bytes == 0 ? result : volume_zero(engine->volume, bytes, offset, flags);
}

int engine_trim(struct engine *engine, uint64_t bytes, uint64_t offset, unsigned flags)
{
    int result = check_change(engine, bytes, offset, UINT64_MAX);
    return result ? result : volume_trim(engine->volume, bytes, offset, flags);
}

int engine_flush(struct engine *engine)
{
    return engine->context.started ? volume_flush(engine->volume) : -EINVAL;
}

int engine_prefetch(struct engine *engine, uint64_t bytes, uint64_t offset)
{
    int result = check(engine, bytes, offset, UINT64_MAX);
    return result ? result : volume_prefetch(engine->volume, bytes, offset);
}

int engine_extent(struct engine *engine, uint64_t bytes, uint64_t offset, uint64_t *length,
                  unsigned *kind)
{
    if (check(engine, bytes, offset, UINT64_MAX) || bytes == 0)
        return -EINVAL;
    return volume_extent(engine->volume, bytes, offset, length, kind);
}

void engine_use_pause(struct engine *engine)
{
    volume_use_pause(engine->volume);
}

/* A cache that has left since the drain began was empty. */
static bool goes_on(const struct engine *engine, const struct drain *drain)
{
    return drain->ticket && drain->era == engine->era;
}

void engine_drain_begin(struct engine *engine, struct drain *drain)
{
    context_lock(&engine->context);
    *drain = (struct drain){0};
    if (engine->parts.destager)
        destager_begin_drain(engine->parts.destager, drain);
    drain->era = engine->era;
    context_unlock(&engine->context);
}

void engine_drain_cancel(struct engine *engine, struct drain *drain)
{
    context_lock(&engine->context);
    if (goes_on(engine, drain))
        destager_cancel_drain(engine->parts.destager, drain);
    context_unlock(&engine->context);
}

static int poll_drain(struct engine *engine, struct drain *drain, uint64_t wait,
                      const struct observer *observer, struct dcd_error *error)
{
    if (engine_is_read_only(engine)) {
        engine_drain_cancel(engine, drain);
        return FAIL(error, -EROFS,
                    "the disk is served read-only, so nothing can be destaged. Stop it, and drain "
                    "without read-only=true");
    }
    context_lock(&engine->context);
    int result = 0;
    engine->drain_polls++;
    if (goes_on(engine, drain))
        result = destager_poll_drain(engine->parts.destager, drain, wait, observer, error);
    else
        drain->done_bytes = drain->total_bytes;
    if (--engine->drain_polls == 0 && engine->job == JOB_REPLACE)
        context_wake(&engine->context, EVENT_GATE);
    context_unlock(&engine->context);
    return result;
}

int engine_drain_poll(struct engine *engine, struct drain *drain, const struct observer *observer,
                      struct dcd_error *error)
{
    return poll_drain(engine, drain, 0, observer, error);
}

int engine_drain(struct engine *engine, const struct observer *observer, struct dcd_error *error)
{
    if (!engine->context.started)
        return FAIL(error, -EINVAL, "the disk is not started. Start it before a drain");
    struct drain drain;
    engine_drain_begin(engine, &drain);
    for (bool stop = false; !stop;) {
        int result = poll_drain(engine, &drain, REPORT_INTERVAL, observer, error);
        stop = observer_stops(observer, drain.done_bytes, drain.total_bytes);
        if (result != -EINPROGRESS)
            return result;
    }
    engine_drain_cancel(engine, &drain);
    return FAIL(error, -EINTR,
                "the drain was interrupted. Nothing is lost; drain again before the data disk is "
                "used alone");
}
