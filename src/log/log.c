/* Setting the log up, and saying how it stands. */
#include "log/internal.h"

#define BUFFER_BYTES (4 * MIB)
#define MAX_STEP_BYTES (8 * MIB)

uint64_t log_buffer_blocks(const struct geometry *geometry)
{
    uint64_t blocks = min_u64(BUFFER_BYTES / BLOCK_BYTES, geometry->ring_blocks / 4);
    uint64_t segment = geometry->segment_blocks;
    return max_u64(round_down(blocks, segment), 2 * segment);
}

/* What is salvaged after a crash is as large as the buffer. */
uint64_t log_memory_needed(const struct geometry *geometry)
{
    return log_buffer_blocks(geometry) * (2 * BLOCK_BYTES + sizeof(uint64_t)) + SUPERBLOCK_SPACING +
           (log_span_blocks(geometry) + parking_reach(geometry)) * sizeof(bool) +
           log_span_blocks(geometry) * sizeof(uint32_t) +
           geometry->span_segments * (geometry->summary_bytes + sizeof(struct frame));
}

/*
 * Copies can use all free space, and the others leave them two segments or more. A step is large
 * enough that its checkpoint adds only a few percent to the flushes of the commits that filled it.
 */
void log_divide_space(struct log *log)
{
    uint64_t segment = log->geometry.segment_blocks;
    uint64_t count = log->geometry.segment_count;
    uint64_t reserve = clamp_u64(count / 12, 3, 8);
    /* A mirror that lags is slow to flush, and its checkpoints would set the writers' pace. */
    uint64_t scale = log->follower.lag > 0 ? 2 : 1;
    uint64_t step = max_u64(min_u64(count / 14, 4), scale * count / 32);
    step = min_u64(step, scale * MAX_STEP_BYTES / BLOCK_BYTES / segment);
    uint64_t target = reserve + max_u64(2 * step, count / 32);

    log->floor_blocks[APPEND_MARK] = 2 * segment;
    log->floor_blocks[APPEND_CLIENT] = reserve * segment;
    log->floor_blocks[APPEND_FUA] = reserve * segment;
    log->floor_blocks[APPEND_FILL] = (reserve + step / 2) * segment;
    log->limits.step = step * segment;
    log->limits.free_target = target * segment;
    /* This stays when a mirror joins, since the cache may be that full already. */
    if (log->limits.live == 0)
        log->limits.live = (count - target - 1) * segment * 4 / 5;
}

struct log *log_create(struct context *context, const struct found_superblock *found,
                       struct handover *handover)
{
    const struct superblock *super = &found->super;
    const struct geometry *geometry = &super->geometry;
    struct log *log = context_allocate(context, sizeof *log);
    if (!log)
        return NULL;
    *log = (struct log){
        .context = context,
        .handover = handover,
        .geometry = *geometry,
        .buffer_blocks = log_buffer_blocks(geometry),
        .super = *super,
        .tail = super->tail,
        .unflushed_since = NEVER,
        .checkpointing = {TURN_CHECKPOINT, EVENT_LOG, false},
        .writing = {TURN_LOG_WRITE, EVENT_LOG, false},
        .storing = {TURN_SUPERBLOCK_WRITE, EVENT_LOG, false},
        .discarded = super->tail + geometry->ring_blocks,
        .discarding_from = NEVER,
        .spindle.context = context,
        .parking.start = NEVER,
    };
    log->head = log->written = log->durable = log->summarised = super->summarised;
    memcpy(log->id, super->id, sizeof log->id);
    pair_init(log, found);
    log_divide_space(log);
    uint64_t span = geometry->span_segments;
    log->buffer = handover ? handover_buffer(handover)
                           : context_allocate(context, log->buffer_blocks * BLOCK_BYTES);
    log->summary_bytes = context_allocate(context, span * geometry->summary_bytes);
    log->summaries = context_allocate(context, span * sizeof *log->summaries);
    log->super_bytes = context_allocate(context, geometry->align_blocks * BLOCK_BYTES);
    log->copies = context_allocate(context, log_span_blocks(geometry) * sizeof(bool));
    log->proofs = context_allocate(context, log_span_blocks(geometry) * sizeof *log->proofs);
    return context->out_of_memory ? NULL : log;
}

int log_equip(struct log *log)
{
    uint64_t blocks = log->geometry.segment_blocks + log->geometry.align_blocks + 1;
    if (!log->scratch)
        log->scratch = context_allocate(log->context, blocks * BLOCK_BYTES);
    return log->scratch ? 0 : -ENOMEM;
}

void log_before_each_write(struct log *log, int (*hook)(void *), void *argument)
{
    log->before_write = hook;
    log->before_write_argument = argument;
}

struct log_state log_state(const struct log *log)
{
    return (struct log_state){log->tail,
                              log->durable,
                              log->head,
                              log->client_end,
                              log->unflushed_since,
                              log->commit_time,
                              log->rotates,
                              spacing_mean_gap(log) > 0,
                              log->halted,
                              log->device_failed};
}

const struct log_limits *log_limits(const struct log *log)
{
    return &log->limits;
}

uint64_t log_free_blocks(const struct log *log)
{
    return log->tail + log->geometry.ring_blocks - log->head;
}

const struct superblock *log_superblock(const struct log *log)
{
    return &log->super;
}

struct spindle *log_spindle(struct log *log)
{
    return log->rotates ? &log->spindle : NULL;
}

void log_describe(const struct log *log, struct engine_status *status)
{
    status->gap_bytes = spacing_mean_gap(log) * BLOCK_BYTES;
    status->cache_rotates = log->rotates;
    status->format_version = log->super.version;
    memcpy(status->cache_id, log->super.id, sizeof status->cache_id);
    status->cache_bytes =
        copy_is_whole(log, SIDE_CACHE) ? log_device(log)->size : log->geometry.total_bytes;
    status->segment_bytes = log->geometry.segment_blocks * BLOCK_BYTES;
    status->segment_count = log->geometry.segment_count;
    pair_describe(log, status);
    status->ring_head = log_slot(log, log->head) * BLOCK_BYTES;
    status->ring_tail = log_slot(log, log->tail) * BLOCK_BYTES;
    status->ring_used = (log->head - log->tail) * BLOCK_BYTES;
}

WAITS int copy_run(struct log *log, enum side side, struct io_batch *batch)
{
    log->batches_begun += side == SIDE_CACHE;
    int result = context_run(log->context, log->pair.copies[side].monitor, batch);
    log->batches_ended += side == SIDE_CACHE;
    return result;
}

WAITS int log_run(struct log *log, struct io_batch *batch)
{
    return copy_run(log, leading_side(log), batch);
}

/* A copy that was dropped may have been taken away since. */
WAITS int copy_read(struct log *log, enum side side, void *buffer, uint64_t bytes, uint64_t offset)
{
    int result = -EIO;
    for (int attempt = 0; attempt < IO_ATTEMPTS && result && log->pair.copies[side].monitor->device;
         attempt++) {
        struct io_request request = {IO_READ, offset, bytes, buffer, 0};
        result = copy_run(log, side, &(struct io_batch){.requests = &request, .count = 1});
    }
    return result;
}

WAITS int log_read(struct log *log, void *buffer, uint64_t bytes, uint64_t offset)
{
    return copy_read(log, leading_side(log), buffer, bytes, offset);
}

WAITS bool copy_read_around_faults(struct log *log, enum side side, uint8_t *buffer, uint64_t bytes,
                                   uint64_t offset)
{
    if (copy_read(log, side, buffer, bytes, offset) == 0)
        return true;
    bool whole = true;
    for (uint64_t at = 0; at < bytes; at += BLOCK_BYTES) {
        if (copy_read(log, side, buffer + at, BLOCK_BYTES, offset + at)) {
            memset(buffer + at, 0, BLOCK_BYTES);
            whole = false;
        }
    }
    return whole;
}

WAITS bool copy_read_segment(struct log *log, enum side side, uint8_t *buffer, uint64_t position)
{
    return copy_read_around_faults(log, side, buffer, log->geometry.segment_blocks * BLOCK_BYTES,
                                   geometry_block_offset(&log->geometry, position));
}

WAITS bool log_read_segment(struct log *log, uint8_t *buffer, uint64_t position)
{
    return copy_read_segment(log, leading_side(log), buffer, position);
}
