/*
 * A copy joins a running log. From then on it gets every new write, while what was there before is
 * copied to it piece by piece. Until that is done its superblock calls it unfinished.
 */
#include "log/internal.h"

static uint32_t draw_id(const struct log *log)
{
    struct env *env = log->context->env;
    return (uint32_t)(1 + env->random(env) % UINT32_MAX);
}

static enum side filling_side(const struct log *log)
{
    return other_side(leading_side(log));
}

/* Headers are about to say how far the mirror is behind, which older releases must not read. */
WAITS static int announce(struct log *log)
{
    struct copy *leader = &log->pair.copies[leading_side(log)];
    if (log->super.features & FEATURE_MIRROR)
        return pair_record_drops(log);
    leader->id = draw_id(log);
    superblock_set_features(&log->super, log->super.features | FEATURE_MIRROR);
    return log_store_superblock(log);
}

WAITS static void begin_filling(struct log *log, enum side side, uint32_t id)
{
    struct context *context = log->context;
    struct follower *follower = &log->follower;
    struct copy *copy = &log->pair.copies[side];
    turn_take(context, &log->writing);
    turn_take(context, &follower->writing);
    copy->state = COPY_FILLING;
    copy->id = id;
    copy->first_superblock = 0;
    log->fill = (struct fill){log->tail, log->written, log->tail, log->summarised};
    if (side == SIDE_MIRROR) {
        follower->written = follower->durable = follower->owed = log->written;
        follower->last_durable_record = NO_RECORD;
    }
    pair_welcome(log, side);
    turn_end(context, &follower->writing);
    turn_end(context, &log->writing);
    context_wake(context, EVENT_FOLLOWER);
}

WAITS static int join(struct log *log, enum side side, bool measures)
{
    struct device *device = log->pair.copies[side].monitor->device;
    assert(!log_has_copy(log, side) && copy_is_whole(log, other_side(side)));
    uint32_t id = draw_id(log);
    int result = announce(log);
    /* Invariant 40: it says that it is unfinished before anything else is written to it. */
    if (result == 0)
        result = pair_stamp(log, device, id, CACHE_UNFINISHED, "");
    if (result)
        return result;
    turn_take(log->context, &log->checkpointing);
    if (measures)
        measure_mirror(log);
    if (!log->halted)
        begin_filling(log, side, id);
    turn_end(log->context, &log->checkpointing);
    return log->halted ? -EIO : 0;
}

WAITS int log_join_mirror(struct log *log)
{
    return join(log, SIDE_MIRROR, true);
}

WAITS int pair_take_back(struct log *log, enum side side)
{
    const struct monitor *monitor = log->pair.copies[side].monitor;
    uint32_t former_id = log->pair.copies[side].id;
    int result = join(log, side, false);
    if (result == 0 && former_id)
        pair_forget(log, former_id);
    log->pair.returning[side] = false;
    if (result == 0 && former_id)
        env_log(log->context->env, DCD_LOG_WARNING,
                "%s %s is not up to date, and is being filled from %s", monitor->role,
                monitor->device->name, log_device(log)->name);
    else if (result && !log->halted)
        env_log(log->context->env, DCD_LOG_ERROR,
                "%s %s is out of date, and cannot be written: %s. Put in another device with "
                "dcdctl replace",
                monitor->role, monitor->device->name, strerror(-result));
    return log->halted ? -EIO : 0;
}

uint64_t log_fill_left(const struct log *log)
{
    enum copy_state state = log->pair.copies[filling_side(log)].state;
    if (log->halted || state == COPY_ABSENT || state == COPY_WHOLE)
        return NEVER;
    return (log->fill.end - clamp_u64(log->tail, log->fill.next, log->fill.end)) * BLOCK_BYTES;
}

WAITS static void copy_over(struct log *log, uint64_t bytes, uint64_t offset)
{
    enum side side = filling_side(log);
    struct io_request request = {IO_WRITE, offset, bytes, log->scratch, 0};
    if (log_read(log, log->scratch, bytes, offset) == 0) {
        (void)copy_write(log, side, &request, 1, false);
    } else if (log_fill_left(log) != NEVER) {
        env_log(log->context->env, DCD_LOG_ERROR,
                "%s cannot be filled, since %s cannot be read. Put in a new cache, with dcdctl "
                "replace cache=",
                log->pair.copies[side].monitor->device->name, log_device(log)->name);
        pair_drop(log, side);
    }
}

WAITS static void copy_records(struct log *log)
{
    const struct geometry *geometry = &log->geometry;
    uint64_t from = log->fill.next;
    uint64_t end = min_u64(log_segment_start(log, from) + geometry->segment_blocks, log->fill.end);
    copy_over(log, (end - from) * BLOCK_BYTES, geometry_block_offset(geometry, from));
    log->fill.next = end;
}

uint64_t summaries_in_reach(const struct log *log, uint64_t from, uint64_t end)
{
    const struct geometry *geometry = &log->geometry;
    uint64_t blocks = min_u64(end - from, geometry->ring_blocks - log_slot(log, from));
    return min_u64(blocks / geometry->segment_blocks,
                   geometry->segment_blocks * BLOCK_BYTES / geometry->summary_bytes);
}

WAITS static void copy_summaries(struct log *log)
{
    const struct geometry *geometry = &log->geometry;
    uint64_t from = log->fill.next_summary;
    uint64_t count = summaries_in_reach(log, from, log->fill.summaries_end);
    copy_over(log, count * geometry->summary_bytes, geometry_summary_offset(geometry, from));
    log->fill.next_summary = from + count * geometry->segment_blocks;
}

/* Invariant 40: it gets a superblock only once all else is durable on it. */
WAITS static void finish(struct log *log)
{
    struct context *context = log->context;
    enum side side = filling_side(log);
    struct copy *copy = &log->pair.copies[side];
    turn_take(context, &log->follower.writing);
    if (side == SIDE_MIRROR)
        follower_write(log, true);
    else
        (void)copy_write(log, side, NULL, 0, true);
    turn_end(context, &log->follower.writing);
    if (log_fill_left(log) == NEVER)
        return;

    copy->state = COPY_JOINING;
    /* A cache leads only then, since commits may stop waiting for the mirror. */
    if (log_store_superblock(log) || copy->state != COPY_JOINING)
        return;
    copy->state = COPY_WHOLE;
    context->leader = &context->cache;
    log->pair.dropped_id = 0;
    env_log(context->env, DCD_LOG_INFO, "%s %s is up to date", copy->monitor->role,
            copy->monitor->device->name);
}

/* In this turn the tail stands still, so no slot is reused between its read and its write. */
WAITS void log_fill_step(struct log *log)
{
    struct fill *fill = &log->fill;
    turn_take(log->context, &log->checkpointing);
    fill->next = max_u64(fill->next, log->tail);
    fill->next_summary = max_u64(fill->next_summary, log->tail);
    if (log_fill_left(log) != NEVER) {
        if (fill->next < fill->end)
            copy_records(log);
        else if (fill->next_summary < fill->summaries_end)
            copy_summaries(log);
        else
            finish(log);
    }
    fill->next = min_u64(fill->next, fill->end);
    turn_end(log->context, &log->checkpointing);
    if (log_fill_left(log) == NEVER)
        context_wake(log->context, EVENT_FILL);
}
