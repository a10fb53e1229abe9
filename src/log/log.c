/* Setting the log up, and its dealings with the cache device. */
#include "log/log.h"

#include <errno.h>
#include <string.h>

#define BUFFER_BYTES (4 * MIB)
#define MAX_STEP_BYTES (8 * MIB)
#define PROBES 16U
/* No flash is this slow at reading a block, and no disk is this quick at reaching one. */
#define ROTATING_LATENCY (1200 * MICROSECOND)

uint64_t log_buffer_blocks(const struct geometry *geometry)
{
    uint64_t blocks = min_u64(BUFFER_BYTES / BLOCK_BYTES, geometry->ring_blocks / 4);
    uint64_t segment = geometry->segment_blocks;
    return max_u64(round_down(blocks, segment), 2 * segment);
}

uint64_t log_memory_needed(const struct geometry *geometry)
{
    return log_buffer_blocks(geometry) * BLOCK_BYTES + SUPERBLOCK_SPACING +
           strays_memory_needed(log_buffer_blocks(geometry)) +
           log_span_blocks(geometry) * sizeof(bool) +
           geometry->span_segments * (geometry->summary_bytes + sizeof(struct frame));
}

/*
 * Copies can use all free space, and the others leave them two segments or more. A step is large
 * enough that its checkpoint adds only a few percent to the flushes of the commits that filled it.
 */
static void divide_space(struct log *log)
{
    uint64_t segment = log->geometry.segment_blocks;
    uint64_t count = log->geometry.segment_count;
    uint64_t reserve = clamp_u64(count / 12, 3, 8);
    uint64_t step = max_u64(min_u64(count / 14, 4), count / 32);
    step = min_u64(step, MAX_STEP_BYTES / BLOCK_BYTES / segment);
    uint64_t target = reserve + max_u64(2 * step, count / 32);

    log->floor_blocks[APPEND_MARK] = 2 * segment;
    log->floor_blocks[APPEND_CLIENT] = reserve * segment;
    log->floor_blocks[APPEND_FUA] = reserve * segment;
    log->floor_blocks[APPEND_PACK] = reserve * segment;
    log->floor_blocks[APPEND_FILL] = (reserve + step / 2) * segment;
    log->step_blocks = step * segment;
    log->free_target_blocks = target * segment;
    log->live_limit_blocks = (count - target - 1) * segment * 4 / 5;
}

int log_init(struct log *log, struct context *context, struct device *device,
             const struct superblock *super, struct handover *handover)
{
    const struct geometry *geometry = &super->geometry;
    *log = (struct log){
        .context = context,
        .device = device,
        .handover = handover,
        .geometry = *geometry,
        .buffer_blocks = log_buffer_blocks(geometry),
        .super = *super,
        .tail = super->tail,
        .summarised = super->summarised,
        .unflushed_since = NEVER,
        .discarded = super->tail + geometry->ring_blocks,
        .discarding_from = NEVER,
    };
    divide_space(log);
    uint64_t span = geometry->span_segments;
    log->buffer = handover ? handover_buffer(handover)
                           : context_allocate(context, log->buffer_blocks * BLOCK_BYTES);
    log->summary_bytes = context_allocate(context, span * geometry->summary_bytes);
    log->summaries = context_allocate(context, span * sizeof *log->summaries);
    log->super_bytes = context_allocate(context, geometry->align_blocks * BLOCK_BYTES);
    log->copies = context_allocate(context, log_span_blocks(geometry) * sizeof(bool));
    return log->buffer && log->summary_bytes && log->summaries && log->super_bytes && log->copies
               ? 0
               : -ENOMEM;
}

void log_destroy(struct log *log)
{
    if (!log->context)
        return;
    spacing_destroy(log);
    if (!log->handover)
        context_release(log->context, log->buffer);
    context_release(log->context, log->summary_bytes);
    context_release(log->context, log->summaries);
    context_release(log->context, log->super_bytes);
    context_release(log->context, log->copies);
}

/* Some reads hit the drive's own cache and some are held up, so the majority decides. */
static bool reads_are_slow(struct log *log)
{
    struct context *context = log->context;
    unsigned slow = 0;
    for (uint64_t i = 0; i < PROBES; i++) {
        /* Backwards, since drives read ahead. */
        uint64_t stride = log->geometry.ring_blocks / PROBES;
        uint64_t slot = (PROBES - 1 - i) * stride + context->env->random(context->env) % stride;
        uint64_t start = context_now(context);
        int result =
            log_read(log, log->buffer, BLOCK_BYTES, geometry_block_offset(&log->geometry, slot));
        slow += result == 0 && context_now(context) - start > ROTATING_LATENCY;
    }
    return slow > PROBES / 3;
}

int log_measure_device(struct log *log)
{
    const struct settings *settings = &log->context->settings;
    log->rotates = settings->cache_kind == CACHE_KIND_AUTO ? reads_are_slow(log)
                                                           : settings->cache_kind == CACHE_KIND_HDD;
    return spacing_init(log);
}

void log_halt(struct log *log)
{
    log->failed = true;
    context_wake(log->context, EVENT_LOG);
    context_wake(log->context, EVENT_PROGRESS);
    context_wake(log->context, EVENT_DESTAGER);
}

static void log_fail(struct log *log, const char *what, int code)
{
    if (log->failed)
        return;
    log->device_failed = true;
    handover_add(log->handover, HANDOVER_CACHE_FAILED);
    env_log(
        log->context->env, DCD_LOG_ERROR,
        "%s: %s failed: %s. The cache takes no more writes, and what can be read of it is being "
        "destaged. Repair the device, then restart",
        log->device->name, what, strerror(-code));
    log_halt(log);
}

int log_run(struct log *log, struct io_batch *batch)
{
    log->batches_begun++;
    int result = context_run(log->context, &log->context->cache, batch);
    log->batches_ended++;
    return result;
}

int log_read(struct log *log, void *buffer, uint64_t bytes, uint64_t offset)
{
    int result = -EIO;
    for (int attempt = 0; attempt < IO_ATTEMPTS && result; attempt++) {
        struct io_request request = {IO_READ, offset, bytes, buffer, 0};
        result = log_run(log, &(struct io_batch){.requests = &request, .count = 1});
    }
    return result;
}

int log_write(struct log *log, struct io_request *requests, size_t count, bool flush)
{
    /* The kernel reports a failure to one flush only, so it must be on record before the next. */
    while (flush && log->flushing)
        context_wait(log->context, EVENT_LOG, NEVER);
    log->flushing = log->flushing || flush;

    int result = -EIO;
    for (int attempt = 0; attempt < IO_ATTEMPTS && !log->failed; attempt++) {
        struct io_batch batch = {.requests = requests, .count = count, .then_flush = flush};
        result = log_run(log, &batch);
        if (result == 0)
            break;
        if (flush && batch.flush_result != -ECANCELED)
            log_fail(log, "a flush", result);
    }
    if (result)
        log_fail(log, "a write", result);
    if (flush) {
        log->flushing = false;
        context_wake(log->context, EVENT_LOG);
    }
    return log->failed ? -EIO : 0;
}
