/* Checkpoints: summaries, then both superblocks. They bound recovery and let the tail move. */
#include "log/internal.h"

static uint64_t summary_index(const struct log *log, uint64_t position)
{
    return position / log->geometry.segment_blocks % log->geometry.span_segments;
}

struct frame *log_summary(const struct log *log, uint64_t position)
{
    return &log->summaries[summary_index(log, position)];
}

uint8_t *log_summary_bytes(const struct log *log, uint64_t position)
{
    return log->summary_bytes + summary_index(log, position) * log->geometry.summary_bytes;
}

void log_begin_summary(struct log *log, uint64_t position, uint64_t previous)
{
    *log_summary(log, position) = (struct frame){
        .kind = FRAME_SUMMARY, .position = log_segment_start(log, position), .previous = previous};
}

bool log_wants_checkpoint(const struct log *log)
{
    uint64_t segments = (log->head - log->summarised) / log->geometry.segment_blocks;
    /* On flash, writers go on beside a checkpoint and need room to. On a disk it costs seeks. */
    uint64_t quarters = log->rotates ? 3 : 2;
    return !log->halted && segments >= log->geometry.span_segments * quarters / 4;
}

void log_set_fingerprint(struct log *log, const struct fingerprint *fingerprint,
                         struct disk_label label)
{
    log->super.fingerprint = *fingerprint;
    log->super.label = label;
}

WAITS int log_store_superblock(struct log *log)
{
    turn_take(log->context, &log->storing);
    log->super.generation++;
    log->super.last_durable = log->last_durable_record;
    superblock_encode(&log->super, log->super_bytes);
    handover_store_superblock(log->handover, &log->super);

    /* Invariant 4: one copy is durable before the other is touched. */
    int result = 0;
    for (unsigned i = 0; i < 2 && result == 0; i++) {
        struct io_request request = {IO_WRITE, (log->first_copy + i) % 2 * SUPERBLOCK_SPACING,
                                     log->geometry.align_blocks * BLOCK_BYTES, log->super_bytes, 0};
        result = log_write(log, &request, 1, true);
    }
    turn_end(log->context, &log->storing);
    return result;
}

/* The summaries wrap at most once in memory and once on the device. */
WAITS static int write_summaries(struct log *log, uint64_t end)
{
    const struct geometry *geometry = &log->geometry;
    struct io_request requests[3];
    size_t count = 0;
    for (uint64_t at = log->summarised; at < end; at += geometry->segment_blocks) {
        uint8_t *bytes = log_summary_bytes(log, at);
        frame_encode(log_summary(log, at), &log->super, bytes);
        if (count == 0 || bytes == log->summary_bytes || log_slot(log, at) == 0)
            requests[count++] =
                (struct io_request){IO_WRITE, geometry_summary_offset(geometry, at), 0, bytes, 0};
        requests[count - 1].bytes += geometry->summary_bytes;
    }
    return count ? log_write(log, requests, count, true) : 0;
}

WAITS static int write_checkpoint(struct log *log, uint64_t tail, enum cache_state state)
{
    /* Invariant 3: what replaced the records behind the new tail is durable before they go. */
    int result = log_settle(log);
    if (result)
        return result;
    /* Invariant 32: recovery looks for parked records only after `summarised`. */
    uint64_t end = log_segment_start(log, log_settled(log));
    uint64_t last = log->record.position;
    if (last >= end)
        last = log_summary(log, end)->previous;
    result = write_summaries(log, end);
    if (result)
        return result;

    log->super.tail = max_u64(tail, log->tail);
    log->super.summarised = end;
    log->super.last_summarised = last;
    log->super.state = state;
    result = log_store_superblock(log);
    if (result == 0)
        log->summarised = end;
    return result;
}

WAITS static int checkpoint_alone(struct log *log, uint64_t tail, enum cache_state state)
{
    turn_take(log->context, &log->checkpointing);
    int result = write_checkpoint(log, tail, state);
    /* Invariant 5: space is reused only once both superblocks have given it up. */
    if (result == 0)
        log->tail = log->super.tail;
    log_assert_order(log);
    turn_end(log->context, &log->checkpointing);
    return result;
}

WAITS int log_checkpoint(struct log *log, uint64_t tail)
{
    return checkpoint_alone(log, tail, CACHE_RUNNING);
}

WAITS int log_stop(struct log *log, enum cache_state state, bool empty)
{
    int result = log_settle(log);
    if (result)
        return result;
    superblock_set_features(&log->super, 0);
    log->head = round_up(log->head, log->geometry.segment_blocks);
    log->written = log->durable = log->head;
    return checkpoint_alone(log, empty ? log->head : log->tail, state);
}
