/* Timing the devices: whether they rotate, and how fast. */
#include "log/internal.h"

#include "base/sort.h"

#define SEEK_PROBES 16U
/* No flash is this slow at reading a block, and no disk is this quick at reaching one. */
#define ROTATING_LATENCY (1200 * MICROSECOND)
#define SPEED_PROBES 7U
#define PROBE_BLOCKS 128U
#define USUAL_LAG SECOND

/* Some reads hit the drive's own cache and some are held up, so the majority decides. */
WAITS static bool reads_are_slow(struct log *log, enum side side, uint8_t *block)
{
    struct context *context = log->context;
    unsigned slow = 0;
    for (uint64_t i = 0; i < SEEK_PROBES; i++) {
        /* Backwards, since drives read ahead. */
        uint64_t stride = log->geometry.ring_blocks / SEEK_PROBES;
        uint64_t slot =
            (SEEK_PROBES - 1 - i) * stride + context->env->random(context->env) % stride;
        uint64_t start = context_now(context);
        int result =
            copy_read(log, side, block, BLOCK_BYTES, geometry_block_offset(&log->geometry, slot));
        slow += result == 0 && context_now(context) - start > ROTATING_LATENCY;
    }
    return slow > SEEK_PROBES / 3;
}

/* Times reads in a row. The median leaves out the seek, and hits in the drive's buffer. */
WAITS static uint64_t time_a_block(struct log *log)
{
    uint64_t blocks = min_u64(PROBE_BLOCKS, log->geometry.ring_blocks / SPEED_PROBES);
    uint64_t times[SPEED_PROBES];
    for (uint64_t i = 0; i < SPEED_PROBES; i++) {
        uint64_t start = context_now(log->context);
        /* A failure only spoils a guess, which the tuner corrects. */
        (void)log_read(log, log->buffer, blocks * BLOCK_BYTES,
                       geometry_block_offset(&log->geometry, i * blocks));
        times[i] = context_now(log->context) - start;
    }
    sort(times, SPEED_PROBES, sizeof *times, 0);
    return times[SPEED_PROBES / 2] / blocks;
}

WAITS void measure_mirror(struct log *log)
{
    uint64_t lag = log->context->settings.mirror_lag;
    if (lag == SETTING_AUTO)
        lag = !log->rotates && reads_are_slow(log, SIDE_MIRROR, log->scratch) ? USUAL_LAG : 0;
    log->follower.lag = lag;
    log_divide_space(log);
}

WAITS int log_measure_device(struct log *log, const uint64_t *dirty_from)
{
    struct context *context = log->context;
    struct spacing *spacing = &log->spacing;
    enum cache_kind kind = context->settings.cache_kind;
    /* A cache that is about to be filled will lead. */
    enum side side = log->pair.returning[SIDE_CACHE] ? SIDE_CACHE : leading_side(log);
    log->rotates =
        kind == CACHE_KIND_AUTO ? reads_are_slow(log, side, log->buffer) : kind == CACHE_KIND_HDD;
    if (side == SIDE_CACHE && (log_has_copy(log, SIDE_MIRROR) || log->pair.returning[SIDE_MIRROR]))
        measure_mirror(log);
    spacing->dirty_from = dirty_from;

    uint64_t gap = context->settings.log_gap;
    uint32_t align = log->geometry.align_blocks;
    uint32_t most = (uint32_t)(log->buffer_blocks / 2);
    if (!copy_is_whole(log, SIDE_CACHE) || gap == SETTING_OFF || gap == 0 ||
        (gap == SETTING_AUTO && !log->rotates))
        return 0;
    if (gap == SETTING_AUTO) {
        uint64_t block_time = time_a_block(log);
        for (size_t i = 0; i < COUNT_OF(spacing->tuners); i++)
            spacing->tuners[i] = gap_create(context, align, most, block_time);
    } else {
        spacing->fixed_blocks = (uint32_t)min_u64(round_up(gap / BLOCK_BYTES, align), most);
    }
    log->parking.taken = context_allocate(context, parking_reach(&log->geometry) * sizeof(bool));
    return context->out_of_memory ? -ENOMEM : 0;
}
