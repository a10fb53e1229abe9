/* Timing the cache device at start-up: whether it rotates, and how fast. */
#include "log/internal.h"

#include "base/sort.h"

#define SEEK_PROBES 16U
/* No flash is this slow at reading a block, and no disk is this quick at reaching one. */
#define ROTATING_LATENCY (1200 * MICROSECOND)
#define SPEED_PROBES 7U
#define PROBE_BLOCKS 128U

/* Some reads hit the drive's own cache and some are held up, so the majority decides. */
WAITS static bool reads_are_slow(struct log *log)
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
            log_read(log, log->buffer, BLOCK_BYTES, geometry_block_offset(&log->geometry, slot));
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

WAITS int log_measure_device(struct log *log, const uint64_t *dirty_from)
{
    struct context *context = log->context;
    struct spacing *spacing = &log->spacing;
    enum cache_kind kind = context->settings.cache_kind;
    log->rotates = kind == CACHE_KIND_AUTO ? reads_are_slow(log) : kind == CACHE_KIND_HDD;
    spacing->dirty_from = dirty_from;

    uint64_t gap = context->settings.log_gap;
    uint32_t align = log->geometry.align_blocks;
    uint32_t most = (uint32_t)(log->buffer_blocks / 2);
    if (gap == SETTING_OFF || gap == 0 || (gap == SETTING_AUTO && !log->rotates))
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
