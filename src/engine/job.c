/* Long jobs on a running engine, one at a time; and the shortest of them, a grow. */
#include "engine/internal.h"

int engine_begin_job(struct engine *engine, enum engine_job job, struct dcd_error *error)
{
    static const char *const names[] = {
        [JOB_REPLACE] = "replace", [JOB_GROW] = "grow", [JOB_SCRUB] = "scrub"};
    if (!engine->context.started)
        return FAIL(error, -EINVAL, "the disk is not started. Start it before a %s", names[job]);
    if (job != JOB_SCRUB && engine_is_read_only(engine))
        return FAIL(error, -EROFS,
                    "the disk is served read-only, and a %s has to write. Start it without "
                    "read-only=true",
                    names[job]);
    context_lock(&engine->context);
    enum engine_job running = engine->job;
    if (running == JOB_NONE)
        engine->job = job;
    context_unlock(&engine->context);
    if (running != JOB_NONE)
        return FAIL(error, -EBUSY, "a %s is running on this disk. Wait for it, or interrupt it",
                    names[running]);
    return 0;
}

void engine_end_job(struct engine *engine)
{
    context_lock(&engine->context);
    engine->job = JOB_NONE;
    context_unlock(&engine->context);
}

WAITS static int grow(struct engine *engine, struct dcd_error *error)
{
    if (backing_measure(engine->backing))
        return FAIL(error, -ENOTCONN,
                    "%s cannot be reached, or has shrunk. The server's log says which",
                    data_name(engine));
    uint64_t bytes = engine->context.data.device->size;
    if (bytes <= engine->size)
        return 0;
    if (bytes > MAX_SECTORS * SECTOR_BYTES)
        return FAIL(error, -EFBIG, "%s is larger than the limit of 1 EiB. Make it smaller",
                    data_name(engine));
    /* Invariant 42: recovery refuses a log that has data beyond the size on record. */
    if (backing_grow(engine->backing, bytes))
        return FAIL(error, -EIO, "%s cannot be flushed. Check the disk, and try again",
                    data_name(engine));
    engine->size = bytes;
    return 0;
}

int engine_grow(struct engine *engine, struct dcd_error *error)
{
    context_lock(&engine->context);
    int result = grow(engine, error);
    context_unlock(&engine->context);
    return result;
}
