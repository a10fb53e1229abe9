/* Where a write of records goes. gap.c finds how long a gap should be, and parking.c the room. */
#include "log/internal.h"

#define MEAN_COMMITS 32U
/* Of gaps to records. Blocks that lie more thinly are slow to read back. */
#define THINNEST_LOG 32U
/*
 * About a change of track. A gap that covers a longer pause often needs one, and so is better off
 * with another margin.
 */
#define LONG_PAUSE MILLISECOND
/* Its three flushes and their seeks take about as long as writing 8 MiB. */
#define CHECKPOINT_TRANSFERS 2048U

/* Whether the device has had other batches than `commits` since the last commit ended. */
static bool head_has_left(const struct log *log, uint64_t commits)
{
    return log->batches_begun != log->spacing.batches_ended + commits;
}

static struct placement place_now(const struct log *log, bool at_once)
{
    const struct spacing *spacing = &log->spacing;
    uint64_t now = context_now(log->context);
    uint64_t idle = log->writing.taken && !at_once ? 0 : now - spacing->committed_at;
    struct gap_tuner *tuner = spacing->tuners[idle > LONG_PAUSE];
    struct gap_aim aim = tuner ? gap_choose(tuner, idle, at_once)
                               : (struct gap_aim){.blocks = spacing->fixed_blocks};
    return (struct placement){aim, tuner, now, true};
}

/* Gaps in the log are free until they turn the ring so far that the tail must copy dirty data. */
static bool must_park(const struct log *log)
{
    return log->spacing.recent_gaps > THINNEST_LOG * log->spacing.recent_blocks ||
           log->head - *log->spacing.dirty_from > log->geometry.ring_blocks / 2;
}

/* A tuned gap is aimed from where the last commit has left the head. */
static bool is_lost(const struct log *log, uint64_t commits)
{
    return log->spacing.tuners[0] && head_has_left(log, commits);
}

/* A gap gains nothing where the commit waits for another platter too. */
static bool uses_gaps(const struct log *log)
{
    return log->parking.taken && !mirror_is_awaited(log);
}

struct placement spacing_choose(const struct log *log, bool at_once)
{
    if (!uses_gaps(log) || !log->spacing.gap_due || log->unwritten_from != NO_RECORD ||
        parking_is_used(log) || must_park(log) || is_lost(log, log->writing.taken))
        return (struct placement){0};
    return place_now(log, at_once && !log->writing.taken);
}

/* A parked commit gets its place only as it begins. */
static bool will_try_parking(const struct log *log)
{
    return uses_gaps(log) && log->unwritten_from != NO_RECORD &&
           !log->spacing.placement.is_chosen && must_park(log) && !is_lost(log, 0);
}

bool spacing_awaits_rotation(const struct log *log)
{
    if (!log->rotates || log->unwritten_from == NO_RECORD || head_has_left(log, 0))
        return false;
    return (will_try_parking(log) ? place_now(log, true) : log->spacing.placement).aim.blocks == 0;
}

struct record_write spacing_plan(struct log *log, uint64_t start, bool for_client)
{
    struct spacing *spacing = &log->spacing;
    uint64_t from = log->unwritten_from == NO_RECORD ? log->head : log->unwritten_from;
    struct record_write write = {from, log->head, NEVER, spacing->placement, start, false};
    bool was_parked = parking_is_used(log);
    write.follows = for_client && !was_parked && write.placement.is_chosen;
    if (for_client && will_try_parking(log)) {
        write.placement = place_now(log, true);
        write.start = write.placement.at;
        uint64_t gap = write.placement.aim.blocks;
        if (gap > 0 || was_parked)
            write.place = parking_take(log, spacing->committed_to + gap);
        write.follows = write.place == NEVER ? !was_parked && gap == 0
                                             : was_parked && write.place >= spacing->committed_to;
    }
    if (write.place == NEVER)
        write.place = write.from = was_parked ? log->parking.first : from;
    spacing->placement = (struct placement){0};
    spacing->gap_due = for_client;
    return write;
}

/* What is parked is written twice, and a gap in the log brings the next checkpoint nearer. */
static uint64_t owed_for(const struct log *log, const struct record_write *write)
{
    if (write->placement.aim.blocks > 0 && write->place != write->from)
        return write->end - write->from;
    return write->placement.aim.blocks * CHECKPOINT_TRANSFERS / log_span_blocks(&log->geometry);
}

static void tell_tuner(struct log *log, const struct record_write *write, uint64_t now)
{
    struct spacing *spacing = &log->spacing;
    uint64_t placed_at = max_u64(write->placement.at, spacing->committed_at);
    bool distrusted = write->start < log->context->cache.distrusted_until;
    const struct gap_outcome outcome = {.idle = placed_at - spacing->committed_at,
                                        .fill = write->start - placed_at,
                                        .latency = now - write->start,
                                        .skipped_blocks = write->place - spacing->committed_to,
                                        .written_blocks = write->end - write->from,
                                        .owed_blocks = owed_for(log, write),
                                        .disturbed = head_has_left(log, 1) || distrusted};
    gap_observe(write->placement.tuner, write->placement.aim, &outcome);
}

uint64_t spacing_mean_gap(const struct log *log)
{
    return (log->spacing.recent_gaps + MEAN_COMMITS / 2) / MEAN_COMMITS;
}

void spacing_committed(struct log *log, const struct record_write *write, uint64_t now)
{
    struct spacing *spacing = &log->spacing;
    if (write->placement.tuner && write->follows)
        tell_tuner(log, write, now);
    spacing->committed_at = now;
    spacing->committed_to = write->place + write->end - write->from;
    spacing->batches_ended = log->batches_ended;
    spacing->recent_blocks -= spacing->recent_blocks / MEAN_COMMITS;
    spacing->recent_blocks += write->end - write->from;
    spacing->recent_gaps -= spacing_mean_gap(log);
    spacing->recent_gaps += write->placement.aim.blocks;
}
