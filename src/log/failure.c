/* Writing to the cache device, and what follows when that fails: the log stops for good. */
#include "log/internal.h"

void log_halt(struct log *log)
{
    log->halted = true;
    context_wake(log->context, EVENT_LOG);
    context_wake(log->context, EVENT_PROGRESS);
    context_wake(log->context, EVENT_DESTAGER);
}

static void log_fail(struct log *log, const char *what, int code)
{
    if (log->halted)
        return;
    log->device_failed = true;
    handover_add(log->handover, HANDOVER_CACHE_FAILED);
    env_log(log->context->env, DCD_LOG_ERROR,
            "%s: %s failed: %s. The cache takes no more writes, and what can be read of it is "
            "being destaged. Repair the device, then restart",
            log->device->name, what, strerror(-code));
    log_halt(log);
}

WAITS int log_write(struct log *log, struct io_request *requests, size_t count, bool flush)
{
    /* Invariant 22: the kernel reports a failure only once, so it is recorded within the turn. */
    if (flush)
        turn_take(log->context, &log->flushing);
    int result = -EIO;
    for (int attempt = 0; attempt < IO_ATTEMPTS && result && !log->halted; attempt++) {
        struct io_batch batch = {.requests = requests, .count = count, .then_flush = flush};
        result = log_run(log, &batch);
        if (result && flush && batch.flush_result != -ECANCELED)
            log_fail(log, "a flush", result);
    }
    if (result)
        log_fail(log, "a write", result);
    if (flush)
        turn_end(log->context, &log->flushing);
    return log->halted ? -EIO : 0;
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
