/* Telling flash which part of the ring is free, so that it need not keep and copy that. */
#include "log/internal.h"

/* Beside clients, discards may hold the device for one part in this many of the time. */
#define BUSY_SHARE 50U
#define LARGEST_PIECE_BLOCKS (GIB / BLOCK_BYTES)

/* A hole in a file is space that the cache no longer owns. A mirror that lags is no flash. */
static bool takes_discards(const struct log *log, enum side side)
{
    const struct device *device = log->pair.copies[side].monitor->device;
    return copy_is_whole(log, side) && device->can_discard && !device->is_file &&
           (side == SIDE_CACHE || log->follower.lag == 0);
}

/* Free space may have parked records. */
bool log_can_discard(const struct log *log)
{
    return takes_discards(log, leading_side(log)) && !log->rotates && !log->parking.taken &&
           !log->halted;
}

/* The head is about to reach what lies just before it. */
static uint64_t first_to_discard(const struct log *log, bool writers_come)
{
    uint64_t segment = log->geometry.segment_blocks;
    return max_u64(log->discarded, round_up(log->head, segment) + (writers_come ? segment : 0));
}

uint64_t log_discard_due_at(const struct log *log)
{
    bool any = first_to_discard(log, true) < log->tail + log->geometry.ring_blocks;
    return any && log_can_discard(log) ? log->discard_at : NEVER;
}

WAITS bool log_discard(struct log *log, enum discard_pace pace)
{
    struct context *context = log->context;
    uint64_t ring = log->geometry.ring_blocks;
    uint64_t from = first_to_discard(log, pace != DISCARD_AT_STOP);
    /* Invariant 5: only space that both superblocks have given up. */
    uint64_t end = min_u64(log->tail + ring, from + ring - log_slot(log, from));
    end = min_u64(end, from + (pace == DISCARD_GENTLY ? log->limits.step : LARGEST_PIECE_BLOCKS));
    if (from >= end || !log_can_discard(log))
        return false;

    struct io_request request = {IO_DISCARD, geometry_block_offset(&log->geometry, from),
                                 (end - from) * BLOCK_BYTES, NULL, 0};
    uint64_t start = context_now(context);
    log->discarded = end;
    /* Invariant 17: no record is put where a discard is on its way. */
    log->discarding_from = from;
    /* It is only a hint, so a failure is no matter. */
    for (enum side side = 0; side < SIDES; side++)
        if (takes_discards(log, side))
            (void)copy_run(log, side, &(struct io_batch){.requests = &request, .count = 1});
    log->discarding_from = NEVER;
    context_wake(context, EVENT_LOG);
    if (pace == DISCARD_GENTLY)
        log->discard_at = start + BUSY_SHARE * (context_now(context) - start);
    return true;
}
