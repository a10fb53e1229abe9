/*
 * Changes with no cache, or with one that fails. A change that the failure has met waits for the
 * rescue (destage/rescue.c), and is then made again from its start, around the log.
 */
#include "volume/internal.h"

bool is_cacheless(const struct volume *volume)
{
    return !volume->cache || destager_rescue_state(volume->destager) == RESCUE_COMPLETE;
}

static bool must_write_through(const struct volume *volume)
{
    /* What goes into a cache that cannot be read may never come out. */
    const struct context *context = volume->context;
    return !volume->cache || context->settings.mode == MODE_WRITETHROUGH ||
           cache_health(volume->cache).halted || monitor_is_unreadable(context->leader);
}

bool writes_through(const struct volume *volume)
{
    return must_write_through(volume) || volume->context->cache_leaves;
}

/* A watched sector costs up to five flushes, each behind the drain. The destager can bear them. */
bool avoids_log(const struct volume *volume, uint64_t first, uint64_t end)
{
    return must_write_through(volume) ||
           (volume->context->cache_leaves &&
            backing_first_watched(volume->backing, first, end) == end);
}

WAITS bool may_repeat_cacheless(struct volume *volume, int result, bool was_cacheless)
{
    return result && result != -ENOTSUP && !was_cacheless &&
           destager_await_rescue(volume->destager) == 0;
}

/* Invariant 16: a failed cache that answers again could lay its old data over this write. */
WAITS int bypass_if_safe(struct change *change, struct io_request *request)
{
    struct volume *volume = change->volume;
    /* Invariant 35: no write reaches the data disk ahead of the mirror. If that fails, it halts. */
    if (volume->cache)
        (void)cache_await_mirror(volume->cache);
    bool cacheless = is_cacheless(volume);
    if (!cacheless && cache_health(volume->cache).halted)
        return -ECANCELED;
    return backing_bypass(volume->backing, request, cacheless, &change->coverage.bypassed);
}
