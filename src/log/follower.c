/*
 * The mirror follows the cache. It takes the same records from the buffer, in order and in large
 * pieces. Its thread writes and flushes in time, and so works beside the cache's own commit. But
 * whoever cannot wait for that does the work itself.
 */
#include "log/internal.h"

/* Beside the pieces of a fill, the devices are left to others for a part in this many. */
#define FILL_REST_SHARE 4U

void follower_reset(struct log *log, uint64_t end, uint64_t last_record)
{
    struct follower *follower = &log->follower;
    follower->ready = follower->written = follower->durable = follower->owed = end;
    follower->ready_record = follower->last_durable_record = last_record;
    follower->owed_since = follower->flushing_since = NEVER;
}

static bool wants_writing(const struct log *log)
{
    return log->follower.ready - log->follower.written >= log->buffer_blocks / 4;
}

void follower_offer(struct log *log, uint64_t end, uint64_t last_record, bool commits)
{
    struct follower *follower = &log->follower;
    follower->ready = end;
    follower->ready_record = last_record;
    if (!log_has_copy(log, SIDE_MIRROR))
        return;
    bool needs_timer = commits && follower->owed_since == NEVER;
    if (commits)
        follower->owed = end;
    if (needs_timer)
        follower->owed_since = context_now(log->context);
    if (needs_timer || (wants_writing(log) && !follower->writing.taken))
        context_wake(log->context, EVENT_FOLLOWER);
}

uint16_t follower_behind(const struct log *log)
{
    uint64_t own = log->follower.last_durable_record;
    if (!log_has_copy(log, SIDE_MIRROR) || own >= log->last_durable_record)
        return 0;
    return (uint16_t)min_u64(log->last_durable_record - own, BEHIND_UNKNOWN);
}

WAITS void follower_write(struct log *log, bool flush)
{
    struct follower *follower = &log->follower;
    uint64_t end = follower->ready;
    uint64_t last_record = follower->ready_record;
    /* The buffer has not kept a dropped mirror's records. */
    if (!log_has_copy(log, SIDE_MIRROR))
        return;
    if (flush) {
        follower->flushing_since = follower->owed_since;
        follower->owed_since = NEVER;
    }
    uint64_t from = follower->written;
    if (log_write_buffered(log, SIDE_MIRROR, from, end, from, flush) == 0 &&
        log_has_copy(log, SIDE_MIRROR)) {
        follower->written = end;
        if (flush) {
            follower->durable = end;
            follower->last_durable_record = last_record;
        }
        log_publish(log);
    }
    follower->flushing_since = NEVER;
}

WAITS int follower_flush(struct log *log)
{
    /* A mirror that hangs keeps the turn, also once it is dropped. */
    while (log_has_copy(log, SIDE_MIRROR)) {
        if (!turn_try(log->context, &log->follower.writing))
            continue;
        follower_write(log, true);
        turn_end(log->context, &log->follower.writing);
        if (wants_writing(log))
            context_wake(log->context, EVENT_FOLLOWER);
        break;
    }
    return log->halted ? -EIO : 0;
}

WAITS int follower_advance(struct log *log, uint64_t end, bool flush)
{
    struct follower *follower = &log->follower;
    while (log_has_copy(log, SIDE_MIRROR) &&
           (flush ? follower->durable : follower->written) < end) {
        assert(end <= follower->ready);
        if (log->halted)
            return -EIO;
        if (!turn_try(log->context, &follower->writing))
            continue;
        follower_write(log, flush);
        turn_end(log->context, &follower->writing);
        if (wants_writing(log))
            context_wake(log->context, EVENT_FOLLOWER);
    }
    return 0;
}

WAITS int follower_commit(struct log *log, uint64_t end)
{
    int result = follower_advance(log, end, true);
    return result ? result : pair_record_drops(log);
}

/* Does the first thing that is due, and says so. The log keeps any failure. */
WAITS static bool follow(struct log *log, struct alarm *alarm, uint64_t *fill_at)
{
    struct follower *follower = &log->follower;
    bool has_mirror = log_has_copy(log, SIDE_MIRROR);
    uint64_t lag = mirror_is_awaited(log) ? 0 : follower->lag;
    if (follower->durable >= follower->owed || !has_mirror)
        follower->owed_since = NEVER;

    if (log->pair.drops != log->pair.drops_recorded) {
        (void)pair_record_drops(log);
    } else if (follower->owed_since != NEVER && alarm_is_due(alarm, follower->owed_since + lag)) {
        (void)follower_advance(log, follower->owed, true);
    } else if (has_mirror && wants_writing(log)) {
        (void)follower_advance(log, follower->written + 1, false);
    } else if (log_fill_left(log) != NEVER && alarm_is_due(alarm, *fill_at)) {
        log_fill_step(log);
        uint64_t now = context_now(log->context);
        *fill_at = now + (now - alarm->now) / FILL_REST_SHARE;
    } else {
        return false;
    }
    return true;
}

void log_run_follower(void *argument)
{
    struct log *log = argument;
    struct context *context = log->context;
    uint64_t fill_at = 0;
    context_lock(context);
    while (!context->stopping) {
        struct alarm alarm = {context_now(context), NEVER};
        if (log->halted || !follow(log, &alarm, &fill_at))
            context_wait(context, EVENT_FOLLOWER, alarm.next);
    }
    context_unlock(context);
}
