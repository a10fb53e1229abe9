/* What all requests have in common: the gate, the mutex and the counting. */
#include "volume/internal.h"

struct volume *volume_create(struct context *context, struct backing *backing)
{
    struct volume *volume = context_allocate(context, sizeof *volume);
    if (!volume)
        return NULL;
    *volume = (struct volume){.context = context, .backing = backing, .barrier_since = NEVER};
    TAILQ_INIT(&volume->locks);
    context->last_request_at = context_now(context);
    return volume;
}

void volume_set_cache(struct volume *volume, struct cache *cache, struct destager *destager,
                      struct readcache *readcache)
{
    assert(volume->context->requests_running == 0);
    assert(!volume->cache || cache_health(volume->cache).is_clean);
    volume->cache = cache;
    volume->destager = destager;
    volume->readcache = readcache;
    volume->barrier.log_end = 0;
    backing_after_each_write(volume->backing, cache ? readcache_note_write : NULL, readcache);
}

WAITS void volume_close_gate(struct volume *volume)
{
    volume->gate_closed = true;
    while (volume->context->requests_running > 0)
        context_wait(volume->context, EVENT_GATE, NEVER);
}

void volume_open_gate(struct volume *volume)
{
    volume->gate_closed = false;
    context_wake(volume->context, EVENT_GATE);
}

uint64_t request_begin(struct volume *volume)
{
    uint64_t start = context_now(volume->context);
    context_lock(volume->context);
    while (volume->gate_closed)
        context_wait(volume->context, EVENT_GATE, NEVER);
    volume->context->requests_running++;
    return start;
}

static void leave_gate(struct volume *volume)
{
    if (--volume->context->requests_running == 0 && volume->gate_closed)
        context_wake(volume->context, EVENT_GATE);
}

int request_end(struct volume *volume, uint64_t start, struct histogram *latency, int result)
{
    struct context *context = volume->context;
    context->last_request_at = context_now(context);
    leave_gate(volume);
    if (latency)
        histogram_add(latency, context->last_request_at - start);
    if (result && result != -ENOTSUP)
        context->counters.failed_requests++;
    context_unlock(context);
    /* A device's other codes would mislead: NBD turns most of them into EINVAL. */
    return result == 0 || result == -ENOSPC || result == -ENOTSUP ? result : -EIO;
}

/* This is no request, and never waits at the gate. But it keeps the cache in place as one does. */
void volume_use_pause(struct volume *volume)
{
    struct context *context = volume->context;
    context_lock(context);
    if (volume->cache && !volume->gate_closed) {
        context->requests_running++;
        cache_use_pause(volume->cache);
        leave_gate(volume);
    }
    context_unlock(context);
}

struct split split_range(uint64_t bytes, uint64_t offset)
{
    uint64_t head = min_u64(bytes, round_up(offset, SECTOR_BYTES) - offset);
    uint64_t first = divide_up(offset, SECTOR_BYTES);
    return (struct split){.head_bytes = head,
                          .tail_bytes = (bytes - head) % SECTOR_BYTES,
                          .first = first,
                          .end = first + (bytes - head) / SECTOR_BYTES};
}
