/* When records get gaps, and when the blocks between those are worth packing. */
#include "log/log.h"

#include <errno.h>

#include "base/sort.h"

#define PROBES 7U
#define PROBE_BLOCKS 128U
#define MEAN_COMMITS 32U
/* A block that is copied from the tail is read and written, with seeks and checkpoints between. */
#define COPY_TRANSFERS 8U
/* Its three flushes and their seeks take about as long as writing 8 MiB. */
#define CHECKPOINT_TRANSFERS 2048U
/* How many times its own size a commit's gap must be, for its blocks to be packed. */
#define THIN 2U
#define VERY_THIN 32U

static int by_time(const void *a, const void *b)
{
    return compare_u64(*(const uint64_t *)a, *(const uint64_t *)b);
}

/* Waits. Times reads in a row. The median leaves out the seek, and hits in the drive's buffer. */
static uint64_t time_a_block(struct log *log)
{
    uint64_t blocks = min_u64(PROBE_BLOCKS, log->geometry.ring_blocks / PROBES);
    uint64_t times[PROBES];
    for (uint64_t i = 0; i < PROBES; i++) {
        uint64_t start = context_now(log->context);
        /* A failure only spoils a guess, which the tuner corrects. */
        (void)log_read(log, log->buffer, blocks * BLOCK_BYTES,
                       geometry_block_offset(&log->geometry, i * blocks));
        times[i] = context_now(log->context) - start;
    }
    sort(times, PROBES, sizeof *times, by_time);
    return times[PROBES / 2] / blocks;
}

int spacing_init(struct log *log)
{
    struct spacing *spacing = &log->spacing;
    uint64_t setting = log->context->settings.log_gap;
    uint32_t align = log->geometry.align_blocks;
    uint32_t most = (uint32_t)(log->buffer_blocks / 2);
    if (setting == SETTING_OFF || (setting == SETTING_AUTO && !log->rotates))
        return 0;
    if (setting != SETTING_AUTO)
        spacing->fixed_blocks = (uint32_t)min_u64(round_up(setting / BLOCK_BYTES, align), most);
    else if (!(spacing->tuner = gap_create(log->context->env, align, most, time_a_block(log))))
        return -ENOMEM;
    return log->rotates ? strays_init(&spacing->strays, log->context, log->buffer_blocks) : 0;
}

void spacing_destroy(struct log *log)
{
    if (log->spacing.tuner)
        gap_destroy(log->spacing.tuner, log->context->env);
    strays_destroy(&log->spacing.strays, log->context);
}

/* Whether the device has had other batches than `commits` since the last commit ended. */
static bool head_has_left(const struct log *log, uint64_t commits)
{
    return log->batches_begun != log->spacing.batches_ended + commits;
}

static uint64_t held_blocks(const struct log *log)
{
    return log->spacing.held_blocks ? *log->spacing.held_blocks : 0;
}

/* Even where gaps would still pay on average, commits would crawl while the tail copies so much. */
static bool is_crowded(const struct log *log)
{
    return held_blocks(log) > log->geometry.ring_blocks / 3;
}

struct placement spacing_choose(const struct log *log, bool at_once)
{
    const struct spacing *spacing = &log->spacing;
    if (!spacing->gap_due || log->unwritten_from != NO_RECORD)
        return (struct placement){0};
    if (!spacing->tuner)
        return (struct placement){.aim.blocks = spacing->fixed_blocks};
    if (head_has_left(log, log->writing) || is_crowded(log))
        return (struct placement){0};
    uint64_t now = context_now(log->context);
    uint64_t idle = log->writing ? 0 : now - spacing->committed_at;
    return (struct placement){gap_choose(spacing->tuner, idle, at_once), now, true};
}

bool spacing_awaits_rotation(const struct log *log)
{
    return log->rotates && log->unwritten_from != NO_RECORD &&
           log->spacing.placement.aim.blocks == 0 && !head_has_left(log, 0);
}

struct passage spacing_begin(struct log *log, uint64_t from, uint64_t end, uint64_t start,
                             bool for_client)
{
    struct spacing *spacing = &log->spacing;
    struct passage passage = {spacing->placement, log->written, from, end, start};
    passage.placement.tuned = passage.placement.tuned && for_client;
    spacing->placement = (struct placement){0};
    spacing->gap_due = for_client;
    return passage;
}

/* A gap brings the next checkpoint nearer, and the tail's next copy of all that is live. */
static uint64_t owed_for(const struct log *log, uint64_t gap_blocks)
{
    uint64_t held = held_blocks(log);
    return gap_blocks * CHECKPOINT_TRANSFERS / log_span_blocks(&log->geometry) +
           gap_blocks * COPY_TRANSFERS * held / max_u64(log->geometry.ring_blocks - held, 1);
}

static void tell_tuner(struct log *log, const struct passage *passage, uint64_t now)
{
    struct spacing *spacing = &log->spacing;
    uint64_t placed_at = max_u64(passage->placement.at, spacing->committed_at);
    const struct gap_outcome outcome = {.idle = placed_at - spacing->committed_at,
                                        .fill = passage->start - placed_at,
                                        .latency = now - passage->start,
                                        .skipped_blocks = passage->from - passage->last_end,
                                        .written_blocks = passage->end - passage->from,
                                        .owed_blocks = owed_for(log, passage->placement.aim.blocks),
                                        .disturbed = head_has_left(log, 1) ||
                                                     passage->start < spacing->distrusted_until};
    gap_observe(spacing->tuner, passage->placement.aim, &outcome);
}

void spacing_distrust_until(struct log *log, uint64_t time)
{
    log->spacing.distrusted_until = time;
}

uint64_t spacing_mean_gap(const struct log *log)
{
    return (log->spacing.recent_gaps + MEAN_COMMITS / 2) / MEAN_COMMITS;
}

/* Packing writes a block twice, which a log with much room left can mostly do without. */
static void keep_strays(struct log *log, const struct passage *passage)
{
    uint64_t ratio = log_free_blocks(log) > log->geometry.ring_blocks / 2 ? VERY_THIN : THIN;
    if (spacing_mean_gap(log) <= ratio * (passage->end - passage->from))
        return;
    for (uint64_t position = passage->from + 1; position < passage->end; position++)
        strays_add(&log->spacing.strays, position, log_buffered(log, position));
}

void spacing_committed(struct log *log, const struct passage *passage, uint64_t now)
{
    struct spacing *spacing = &log->spacing;
    if (passage->placement.tuned)
        tell_tuner(log, passage, now);
    spacing->committed_at = now;
    spacing->batches_ended = log->batches_ended;
    spacing->recent_gaps -= spacing_mean_gap(log);
    spacing->recent_gaps += passage->placement.aim.blocks;
    keep_strays(log, passage);
    if (spacing_wants_packing(log))
        context_wake(log->context, EVENT_KEEPER);
}

bool spacing_wants_packing(const struct log *log)
{
    const struct strays *strays = &log->spacing.strays;
    if (strays->count == 0 || log->failed)
        return false;
    uint64_t oldest;
    (void)strays_oldest(strays, &oldest);
    return strays->count >= strays->capacity * 3 / 4 ||
           log->head - oldest > log->geometry.ring_blocks / 2;
}
