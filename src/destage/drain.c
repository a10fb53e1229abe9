/* Asking for a drain, which is a sweep over all that is dirty, and hearing how it went. */
#include "destage/internal.h"

#include <inttypes.h>

#include "base/error.h"

void destager_begin_drain(struct destager *destager, struct drain *drain)
{
    destager->drains_waiting++;
    *drain = (struct drain){.ticket = ++destager->drains_asked,
                            .total_bytes = cache_usage(destager->cache).dirty_bytes,
                            .destaged_before = destager->context->counters.destaged_bytes};
    context_wake(destager->context, EVENT_DESTAGER);
}

void destager_cancel_drain(struct destager *destager, struct drain *drain)
{
    if (drain->ticket)
        destager->drains_waiting--;
    drain->ticket = 0;
    context_wake(destager->context, EVENT_DESTAGER);
}

WAITS static int explain_failure(struct destager *destager, const struct observer *observer,
                                 struct dcd_error *error)
{
    struct cache *cache = destager->cache;
    const char *disk = destager->context->data.device->name;
    const char *cache_name = destager->context->leader->device->name;
    if (backing_state(destager->backing).away)
        return FAIL(error, -ENOTCONN,
                    "%s cannot be reached, so %" PRIu64
                    " bytes stay in the cache. Drain again once it is back",
                    disk, cache_usage(cache).dirty_bytes);

    uint64_t lost = cache_usage(cache).lost_bytes;
    (void)cache_report(cache, false, observer, "damaged in the cache");
    if (cache_report(cache, true, observer, "could not be destaged") == 0 && lost)
        return FAIL(error, -EUCLEAN,
                    "%" PRIu64 " bytes are damaged in the cache; the rest is on %s. Write them "
                    "again, or give them up with dcdctl check --accept-loss",
                    lost, disk);
    if (destager->refusals.culprit == CULPRIT_CACHE)
        return FAIL(error, -EIO,
                    "some dirty data could not be read from the cache %s. Check that device, and "
                    "drain again",
                    cache_name);
    if (destager->refusals.culprit == CULPRIT_NONE)
        return FAIL(error, -EIO,
                    "the last writes were never committed, since %s failed, and cannot be destaged "
                    "safely. Repair that device, restart, and drain again",
                    cache_health(cache).device_failed ? cache_name : disk);
    return FAIL(error, -EIO,
                "some data could not be destaged to %s: %s. It stays in the cache; check the data "
                "disk and drain again",
                disk, strerror(-destager->refusals.last_error));
}

WAITS int destager_poll_drain(struct destager *destager, struct drain *drain, uint64_t wait,
                              const struct observer *observer, struct dcd_error *error)
{
    struct context *context = destager->context;
    if (wait > 0 && destager->drains_served < drain->ticket)
        context_wait(context, EVENT_PROGRESS, context_now(context) + wait);
    drain->done_bytes =
        min_u64(context->counters.destaged_bytes - drain->destaged_before, drain->total_bytes);
    if (destager->drains_served < drain->ticket)
        return -EINPROGRESS;
    bool failed = destager->drain_failed >= drain->ticket;
    destager_cancel_drain(destager, drain);
    if (failed)
        return explain_failure(destager, observer, error);
    drain->done_bytes = drain->total_bytes;
    return 0;
}
