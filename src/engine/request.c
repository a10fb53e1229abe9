/* What every client's request has in common. */
#include "engine/internal.h"

#include <errno.h>

int request_check(const struct engine *engine, uint64_t bytes, uint64_t offset, uint64_t most)
{
    bool inside = offset <= engine->size && bytes <= engine->size - offset;
    return engine->started && inside && bytes <= most ? 0 : -EINVAL;
}

int request_check_change(const struct engine *engine, uint64_t bytes, uint64_t offset,
                         uint64_t most)
{
    return engine_is_read_only(engine) ? -EROFS : request_check(engine, bytes, offset, most);
}

uint64_t request_begin(struct engine *engine)
{
    uint64_t start = context_now(&engine->context);
    context_lock(&engine->context);
    engine->destager.requests_running++;
    return start;
}

int request_end(struct engine *engine, uint64_t start, struct histogram *latency, int result)
{
    uint64_t now = context_now(&engine->context);
    engine->destager.requests_running--;
    engine->destager.last_request_at = now;
    if (latency)
        histogram_add(latency, now - start);
    if (result && result != -ENOTSUP)
        engine->context.counters.failed_requests++;
    context_unlock(&engine->context);
    /* A device's other codes would mislead: NBD turns most of them into EINVAL. */
    return result == 0 || result == -ENOSPC || result == -ENOTSUP ? result : -EIO;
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
