/*
 * Group commit. Whoever finds no write under way leads: it takes all that has been appended, and
 * does the I/O itself. The others wait, and what they append meanwhile forms the next group.
 * Only group.c ever makes a leader wait for more.
 */
#include "log/internal.h"

#define FILLS_PER_WRITE 16U

enum purpose {
    WRITE_ONLY,
    COMMIT,
    COMMIT_FOR_CLIENT
};

WAITS int log_write_buffered(struct log *log, enum side side, uint64_t from, uint64_t end,
                             uint64_t place, bool flush)
{
    /* The stretch is no longer than the buffer, so it wraps at most once there and in the ring. */
    struct io_request requests[3];
    size_t count = 0;
    while (from < end) {
        uint64_t blocks = min_u64(end - from, log->buffer_blocks - from % log->buffer_blocks);
        blocks = min_u64(blocks, log->geometry.ring_blocks - log_slot(log, place));
        requests[count++] =
            (struct io_request){IO_WRITE, geometry_block_offset(&log->geometry, place),
                                blocks * BLOCK_BYTES, log_buffered(log, from), 0};
        from += blocks;
        place += blocks;
    }
    return copy_write(log, side, requests, count, flush);
}

WAITS static int send_records(struct log *log, const struct record_write *write,
                              uint64_t last_record, bool commits)
{
    int result = log->before_write ? log->before_write(log->before_write_argument) : 0;
    if (result) {
        log_halt(log);
        return result;
    }
    follower_offer(log, write->end, last_record, commits);
    result = log_write_buffered(log, SIDE_CACHE, write->from, write->end, write->place, commits);
    /* Without the cache, it is the mirror on which they have to be durable. */
    if (result == 0 && commits && !copy_is_whole(log, SIDE_CACHE))
        result = follower_commit(log, write->end);
    return result;
}

/* The caller has taken the turn to write, and this ends it. */
WAITS static void lead(struct log *log, enum purpose purpose)
{
    uint64_t start = context_now(log->context);
    bool for_client = purpose == COMMIT_FOR_CLIENT;
    group_form(log, for_client);

    log_seal(log);
    uint64_t last_record = log->record.position;
    /* Invariant 30: parked records are given up only once their places are flushed. */
    bool commits = purpose != WRITE_ONLY || parking_is_used(log);
    const struct record_write write = spacing_plan(log, start, for_client);
    log->unwritten_from = NO_RECORD;
    log->unwritten_fills = 0;
    if (commits)
        log->unflushed_since = NEVER;

    if (send_records(log, &write, last_record, commits) == 0) {
        if (write.place == write.from) {
            log->written = write.end;
            parking_clear(log);
        }
        if (commits) {
            assert(copy_is_whole(log, SIDE_CACHE) || log->follower.durable >= write.end);
            log->durable = write.end;
            log->last_durable_record = last_record;
            log->context->counters.commits++;
            uint64_t now = context_now(log->context);
            log->commit_time = (7 * log->commit_time + now - start) / 8;
            spacing_committed(log, &write, now);
        }
        log_publish(log);
        if (for_client)
            group_committed(log);
    }
    log_assert_order(log);
    turn_end(log->context, &log->writing);
    if (log_wants_writing(log))
        context_wake(log->context, EVENT_COMMITTER);
}

WAITS static int advance(struct log *log, const uint64_t *reached, uint64_t end,
                         enum purpose purpose)
{
    while (*reached < end) {
        if (log->halted)
            return -EIO;
        if (turn_try(log->context, &log->writing))
            lead(log, purpose);
    }
    return 0;
}

WAITS int log_commit(struct log *log, uint64_t end)
{
    return advance(log, &log->durable, end, COMMIT);
}

WAITS int log_commit_both(struct log *log, uint64_t end)
{
    int result = log_commit(log, end);
    return result ? result : follower_commit(log, end);
}

WAITS int log_commit_for_client(struct log *log, uint64_t end)
{
    int result = 0;
    if (log->durable < end) {
        spindle_begin(log_spindle(log), SPINDLE_COMMITS);
        result = advance(log, &log->durable, end, COMMIT_FOR_CLIENT);
        spindle_end(log_spindle(log), SPINDLE_COMMITS);
    }
    bool may_lag = log->follower.lag > 0 && copy_is_whole(log, SIDE_CACHE);
    /* Invariant 38: with no lag, a commit counts only once both copies have it. */
    return result || may_lag ? result : follower_commit(log, end);
}

WAITS int log_await_mirror(struct log *log)
{
    return follower_commit(log, min_u64(log->durable, log->change_end));
}

WAITS int log_write_out(struct log *log)
{
    return advance(log, &log->written, log->head, WRITE_ONLY);
}

WAITS int log_settle(struct log *log)
{
    uint64_t end = log->head;
    int result = log_commit(log, end);
    return result ? result : advance(log, &log->written, end, COMMIT);
}

bool log_wants_writing(const struct log *log)
{
    if (log->unwritten_from == NO_RECORD || log->halted)
        return false;
    /* On a hard disk each write costs a seek, there and back. */
    uint64_t quarters = log->rotates ? 3 : 1;
    return log->head - log->unwritten_from >= log->buffer_blocks * quarters / 4 ||
           log->unwritten_fills >= FILLS_PER_WRITE;
}

WAITS bool log_write_behind(struct log *log)
{
    bool is_due = log_wants_writing(log) && !log->writing.taken;
    if (is_due)
        (void)log_write_out(log);
    return is_due;
}

WAITS void log_await_appends(struct log *log, uint64_t deadline)
{
    log->committer_asleep = deadline == NEVER;
    context_wait(log->context, EVENT_COMMITTER, deadline);
    log->committer_asleep = false;
}
