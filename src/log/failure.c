/* Writing to a copy, and what follows when that fails: it is dropped, or the log stops for good. */
#include "log/internal.h"

void log_halt(struct log *log)
{
    log->halted = true;
    context_wake(log->context, EVENT_LOG);
    context_wake(log->context, EVENT_PROGRESS);
    context_wake(log->context, EVENT_DESTAGER);
}

static void log_fail(struct log *log, enum side side, const char *what, int code)
{
    struct context *context = log->context;
    log->device_failed = true;
    handover_add(log->handover, HANDOVER_CACHE_FAILED);
    env_log(context->env, DCD_LOG_ERROR,
            "%s: %s failed: %s. The cache takes no more writes, and what can be read of it is "
            "being destaged. Repair the device, then restart",
            log->pair.copies[side].monitor->device->name, what, strerror(-code));
    /* A mirror that failed to catch up has less than the cache that it was to stand in for. */
    if (log->follower.durable < log->durable && side == SIDE_MIRROR)
        context->leader = &context->cache;
    log_halt(log);
}

static bool may_write(const struct log *log, enum side side)
{
    return !log->halted && log_has_copy(log, side);
}

static void copy_fail(struct log *log, enum side side, const char *what, int code)
{
    const struct monitor *monitor = log->pair.copies[side].monitor;
    const struct monitor *other = log->pair.copies[other_side(side)].monitor;
    if (!may_write(log, side))
        return;
    if (!copy_is_whole(log, other_side(side))) {
        log_fail(log, side, what, code);
        return;
    }
    env_log(log->context->env, DCD_LOG_ERROR,
            "%s %s is dropped, since %s failed: %s. Nothing is lost, and the log goes on with %s "
            "alone. Put in another device with dcdctl replace",
            monitor->role, monitor->device->name, what, strerror(-code), other->device->name);
    /* Invariant 22: a later server would not hear of what the data disk has lost by this. */
    if (monitor->device->shares_disk)
        handover_add(log->handover, HANDOVER_FLUSH_IN_DOUBT);
    pair_drop(log, side);
}

WAITS int copy_write(struct log *log, enum side side, struct io_request *requests, size_t count,
                     bool flush)
{
    struct turn *flushing = &log->pair.copies[side].flushing;
    if (!may_write(log, side))
        return log->halted ? -EIO : 0;
    /* Invariant 22: the kernel reports a failure only once, so it is recorded within the turn. */
    if (flush)
        turn_take(log->context, flushing);
    int result = -EIO;
    for (int attempt = 0; attempt < IO_ATTEMPTS && result && may_write(log, side); attempt++) {
        struct io_batch batch = {.requests = requests, .count = count, .then_flush = flush};
        result = copy_run(log, side, &batch);
        if (result && flush && batch.flush_result != -ECANCELED)
            copy_fail(log, side, "a flush", result);
    }
    if (result)
        copy_fail(log, side, "a write", result);
    if (flush)
        turn_end(log->context, flushing);
    return log->halted ? -EIO : 0;
}

WAITS int log_write(struct log *log, struct io_request *requests, size_t count, bool flush)
{
    int result = copy_write(log, SIDE_CACHE, requests, count, flush);
    return result ? result : copy_write(log, SIDE_MIRROR, requests, count, flush);
}

bool log_is_copy(const struct log *log, uint64_t position)
{
    return log->copies[position % log_span_blocks(&log->geometry)];
}

/* The cursor counts the places for entries in the summaries, from the segment of `durable` on. */
bool log_next_uncommitted(const struct log *log, uint64_t *cursor, struct entry *entry,
                          uint64_t *position)
{
    const struct geometry *geometry = &log->geometry;
    for (;;) {
        uint64_t segment = log_segment_start(log, log->durable) +
                           *cursor / geometry->summary_entries * geometry->segment_blocks;
        uint32_t i = (uint32_t)((*cursor)++ % geometry->summary_entries);
        if (segment >= log->head)
            return false;
        if (i >= log_summary(log, segment)->entries)
            continue;
        *entry = entry_decode(log_summary_bytes(log, segment), i);
        *position = segment + entry->place;
        if ((entry->kind == ENTRY_DATA || entry->kind == ENTRY_ZERO) && *position >= log->durable)
            return true;
    }
}
