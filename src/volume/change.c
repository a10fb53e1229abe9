/* The two ways in which a change reaches a device: through the log, or around it. */
#include "volume/internal.h"

#define RANGE_LOCKED (-EAGAIN)

/* Invariant 23: with flush=always, no flush will come. */
struct change change_begin(struct volume *volume, unsigned flags)
{
    bool always = volume->context->settings.flush == FLUSH_ALWAYS;
    return (struct change){.volume = volume, .fua = always || flags & DCD_FUA};
}

WAITS void change_lock(struct change *change, uint64_t first, uint64_t end)
{
    struct volume *volume = change->volume;
    uint64_t block = block_sectors(volume);
    if (!change->has_lock)
        range_lock(volume->context, &volume->locks, &change->lock, round_down(first, block),
                   round_up(end, block));
    change->has_lock = true;
}

void change_unlock(struct change *change)
{
    if (change->has_lock)
        range_unlock(change->volume->context, &change->volume->locks, &change->lock);
    change->has_lock = false;
}

static int try_logging(void *argument)
{
    struct change *change = argument;
    struct volume *volume = change->volume;
    const struct entry *entry = &change->write.entry;
    uint64_t end =
        entry->sector + (change->write.block ? mask_sectors(entry->mask) : entry->sectors);
    if (cache_health(volume->cache).halted)
        return -EIO;
    if (!change->has_lock && range_is_locked(&volume->locks, entry->sector, end))
        return RANGE_LOCKED;
    change->write.destager_stuck = destager_is_stuck(volume->destager);
    return cache_try_write(volume->cache, &change->write);
}

WAITS static int await_room(void *argument, int obstacle)
{
    struct change *change = argument;
    if (obstacle == CACHE_LOG_FULL || obstacle == CACHE_INDEX_FULL)
        return destager_await_room(change->volume->destager, &change->stall,
                                   obstacle == CACHE_LOG_FULL);
    if (obstacle != RANGE_LOCKED)
        return obstacle;
    context_wait(change->volume->context, EVENT_UNLOCK, NEVER);
    return 0;
}

WAITS int change_log(struct change *change, struct entry entry, const void *block)
{
    struct volume *volume = change->volume;
    change->write = (struct cache_write){.entry = entry, .block = block, .fua = change->fua};
    int result = cache_keep_trying(volume->cache, try_logging, await_room, change);
    if (result)
        return result;
    change->coverage.log_end = change->write.end;
    change->absorbed_sectors += change->write.absorbed_sectors;
    destager_note_logged(volume->destager, &change->stall);
    if (block)
        backing_note_logged(volume->backing, &entry, block);
    return 0;
}

WAITS int change_bypass(struct change *change, struct io_request request)
{
    struct volume *volume = change->volume;
    /* Invariant 11: what came before the last barrier is durable before this can be. */
    int result = volume->context->settings.flush == FLUSH_ORDERED
                     ? flush_durably(volume, volume->barrier)
                     : 0;
    if (result)
        return result;
    if (volume->cache)
        cache_drop_clean(volume->cache, request.offset / SECTOR_BYTES,
                         (request.offset + request.bytes) / SECTOR_BYTES);

    /* In writeback mode the caller has the log to fall back on. */
    bool insists = writes_through(volume) && request.kind != IO_DISCARD;
    result = bypass_if_safe(change, &request);
    for (int attempt = 1; result && insists && attempt < IO_ATTEMPTS; attempt++) {
        if (result == -ENOTSUP || result == -ECANCELED || backing_await(volume->backing))
            break;
        result = bypass_if_safe(change, &request);
    }
    if (result == 0 && request.kind == IO_WRITE)
        volume->context->counters.bypassed_bytes += request.bytes;
    bool is_slow = result == -ENOTSUP && request.kind == IO_FAST_PUNCH;
    return result == 0 || result == -ENOSPC || is_slow ? result : -EIO;
}

WAITS int change_see_through(struct change *change, uint64_t first, uint64_t end)
{
    struct volume *volume = change->volume;
    bool is_due = volume->cache && volume->context->settings.mode == MODE_WRITETHROUGH;
    return is_due ? destager_await_clean(volume->destager, &change->stall, first, end) : 0;
}

WAITS int change_finish(struct change *change, int result)
{
    struct volume *volume = change->volume;
    struct counters *counters = &volume->context->counters;
    change_unlock(change);
    if (volume->cache)
        destager_end_stall(volume->destager, &change->stall);
    counters->absorbed_writes += change->absorbed_sectors > 0;
    counters->absorbed_bytes += change->absorbed_sectors * SECTOR_BYTES;
    return result == 0 && change->fua ? flush_as_asked(volume, change->coverage) : result;
}
