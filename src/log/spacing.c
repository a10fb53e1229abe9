/* When records get gaps. gap.c finds how long they should be. */
#include "log/internal.h"

#define MEAN_COMMITS 32U
/* A block that is copied from the tail is read and written, with seeks and checkpoints between. */
#define COPY_TRANSFERS 8U
/* Its three flushes and their seeks take about as long as writing 8 MiB. */
#define CHECKPOINT_TRANSFERS 2048U

/* Whether the device has had other batches than `commits` since the last commit ended. */
static bool head_has_left(const struct log *log, uint64_t commits)
{
    return log->batches_begun != log->spacing.batches_ended + commits;
}

struct placement spacing_choose(const struct log *log, bool at_once)
{
    const struct spacing *spacing = &log->spacing;
    if (!spacing->gap_due || log->unwritten_from != NO_RECORD)
        return (struct placement){0};
    if (!spacing->tuner)
        return (struct placement){.aim.blocks = spacing->fixed_blocks};
    /* Even where gaps would pay on average, commits would crawl while the tail copies so much. */
    bool is_crowded = *spacing->dirty_blocks > log->geometry.ring_blocks / 3;
    if (head_has_left(log, log->writing.taken) || is_crowded)
        return (struct placement){0};
    uint64_t now = context_now(log->context);
    uint64_t idle = log->writing.taken ? 0 : now - spacing->committed_at;
    return (struct placement){gap_choose(spacing->tuner, idle, at_once), now, true};
}

bool spacing_awaits_rotation(const struct log *log)
{
    return log->rotates && log->unwritten_from != NO_RECORD &&
           log->spacing.placement.aim.blocks == 0 && !head_has_left(log, 0);
}

struct record_write spacing_begin(struct log *log, uint64_t from, uint64_t end, uint64_t start,
                                  bool for_client)
{
    struct spacing *spacing = &log->spacing;
    struct record_write write = {spacing->placement, log->written, from, end, start};
    write.placement.tuned = write.placement.tuned && for_client;
    spacing->placement = (struct placement){0};
    spacing->gap_due = for_client;
    return write;
}

/* A gap brings the next checkpoint nearer, and the tail's next copy of all that is live. */
static uint64_t owed_for(const struct log *log, uint64_t gap_blocks)
{
    uint64_t dirty = *log->spacing.dirty_blocks;
    return gap_blocks * CHECKPOINT_TRANSFERS / log_span_blocks(&log->geometry) +
           gap_blocks * COPY_TRANSFERS * dirty / max_u64(log->geometry.ring_blocks - dirty, 1);
}

static void tell_tuner(struct log *log, const struct record_write *write, uint64_t now)
{
    struct spacing *spacing = &log->spacing;
    uint64_t placed_at = max_u64(write->placement.at, spacing->committed_at);
    bool distrusted = write->start < log->context->cache.distrusted_until;
    const struct gap_outcome outcome = {.idle = placed_at - spacing->committed_at,
                                        .fill = write->start - placed_at,
                                        .latency = now - write->start,
                                        .skipped_blocks = write->from - write->last_end,
                                        .written_blocks = write->end - write->from,
                                        .owed_blocks = owed_for(log, write->placement.aim.blocks),
                                        .disturbed = head_has_left(log, 1) || distrusted};
    gap_observe(spacing->tuner, write->placement.aim, &outcome);
}

uint64_t spacing_mean_gap(const struct log *log)
{
    return (log->spacing.recent_gaps + MEAN_COMMITS / 2) / MEAN_COMMITS;
}

void spacing_committed(struct log *log, const struct record_write *write, uint64_t now)
{
    struct spacing *spacing = &log->spacing;
    if (write->placement.tuned)
        tell_tuner(log, write, now);
    spacing->committed_at = now;
    spacing->batches_ended = log->batches_ended;
    spacing->recent_gaps -= spacing_mean_gap(log);
    spacing->recent_gaps += write->placement.aim.blocks;
    packing_note_commit(log, write->from, write->end);
}
