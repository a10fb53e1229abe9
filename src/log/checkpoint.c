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

WAITS static int store_on(struct log *log, enum side side, struct membership member)
{
    const struct copy *copy = &log->pair.copies[side];
    log->super.member = member;
    log->super.last_durable =
        side == SIDE_CACHE ? log->last_durable_record : log->follower.last_durable_record;
    superblock_encode(&log->super, log->super_bytes);

    /* Invariant 4: one copy is durable before the other is touched. */
    int result = 0;
    for (unsigned i = 0; i < 2 && result == 0; i++) {
        struct io_request request = {IO_WRITE,
                                     (copy->first_superblock + i) % 2 * SUPERBLOCK_SPACING,
                                     log->geometry.align_blocks * BLOCK_BYTES, log->super_bytes, 0};
        result = copy_write(log, side, &request, 1, true);
    }
    return result;
}

WAITS static int store_on_each(struct log *log)
{
    const struct pair *pair = &log->pair;
    const enum side sides[SIDES] = {pair->elder, other_side(pair->elder)};
    struct membership members[SIDES];
    bool is_due[SIDES];
    for (enum side side = 0; side < SIDES; side++) {
        members[side] = pair_membership(log, side);
        is_due[side] = pair->copies[side].state >= COPY_JOINING;
    }
    handover_store_superblock(log->handover, &log->super);
    /* Invariant 37: the mirror goes on alone only once it has all that the cache had committed. */
    int result = copy_is_whole(log, SIDE_CACHE) ? 0 : follower_advance(log, log->durable, true);
    log->super.generation++;
    for (unsigned i = 0; i < SIDES && result == 0; i++)
        result = is_due[sides[i]] ? store_on(log, sides[i], members[sides[i]]) : 0;
    return result;
}

WAITS int log_store_superblock(struct log *log)
{
    turn_take(log->context, &log->storing);
    int result = 0;
    uint64_t drops = 0;
    /* A copy that is dropped meanwhile may have missed this, and the other must say so. */
    do {
        drops = log->pair.drops;
        result = store_on_each(log);
    } while (result == 0 && drops != log->pair.drops);
    if (result == 0)
        pair_note_recorded(log, drops);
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
    if (count == 0)
        return 0;
    int result = copy_write(log, SIDE_CACHE, requests, count, true);
    /* One flush of the mirror serves these and its records, since each may wait for destaging. */
    if (result == 0)
        result = copy_write(log, SIDE_MIRROR, requests, count, false);
    return result ? result : follower_flush(log);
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
    /* Invariant 36: all of that holds for the mirror too. A drop waits for the store below. */
    uint64_t settled = log_settled(log);
    result = write_summaries(log, end);
    if (result == 0)
        result = follower_advance(log, settled, true);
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
    if (result == 0)
        result = follower_commit(log, log->head);
    if (result)
        return result;
    /* An empty log whose mirror is retired is one that every release can read. */
    bool is_plain = empty && log->pair.dropped_id == 0 && !log_has_copy(log, SIDE_MIRROR);
    superblock_set_features(&log->super, is_plain ? 0 : log->super.features & FEATURE_MIRROR);
    log->head = round_up(log->head, log->geometry.segment_blocks);
    log->written = log->durable = log->head;
    follower_reset(log, log->head, log->last_durable_record);
    return checkpoint_alone(log, empty ? log->head : log->tail, state);
}
