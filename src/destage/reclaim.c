#include "destage/reclaim.h"

#include <errno.h>
#include <string.h>

#include "base/checksum.h"

/* Once a writer has waited this long, clean data is dropped rather than copied. */
#define CLEAN_DATA_YIELDS (50 * MILLISECOND)
#define LONGEST_STRIDE 4U /* in steps */
#define TIDYING_STRIDE 64U

int reclaimer_init(struct reclaimer *reclaimer, const struct home *home, struct index *index)
{
    struct log *log = home->log;
    uint64_t blocks = log->geometry.segment_blocks;
    *reclaimer =
        (struct reclaimer){.log = log, .index = index, .home = home, .unreadable_since = NEVER};
    log->spacing.held_blocks = &index->held_blocks;
    reclaimer->reads = context_allocate(log->context, blocks * sizeof *reclaimer->reads);
    reclaimer->segment = context_allocate(log->context, blocks * BLOCK_BYTES);
    if (log->rotates)
        reclaimer->runs =
            (struct run_buffer){context_allocate(log->context, blocks * BLOCK_BYTES), blocks};
    return reclaimer->reads && reclaimer->segment && (reclaimer->runs.bytes || !log->rotates)
               ? 0
               : -ENOMEM;
}

void reclaimer_destroy(struct reclaimer *reclaimer)
{
    if (!reclaimer->log)
        return;
    context_release(reclaimer->log->context, reclaimer->reads);
    context_release(reclaimer->log->context, reclaimer->segment);
    context_release(reclaimer->log->context, reclaimer->runs.bytes);
}

/* The hot set has the room that dirty data leaves. Blocks not read for a lap are the first to go.
 */
static bool stays_hot(const struct reclaimer *reclaimer, const struct slot *slot)
{
    const struct index *index = reclaimer->index;
    uint64_t room = reclaimer->log->live_limit_blocks * (slot->referenced ? 9 : 7) / 8;
    if (!slot->referenced && wear_wants_dropping(&reclaimer->wear, reclaimer->log))
        return false;
    return slot->hot && index->held_blocks + index->hot_blocks <= room &&
           log_caches_reads(reclaimer->log) && reclaimer->starved_for < CLEAN_DATA_YIELDS;
}

static bool must_copy(const struct slot *slot)
{
    return slot_is_held(slot) && slot->state != SLOT_HOME;
}

static bool wants_copy(const struct reclaimer *reclaimer, const struct slot *slot)
{
    return must_copy(slot) || (slot_is(slot, SLOT_CLEAN) && stays_hot(reclaimer, slot));
}

/* A sector that stays unreadable on a device that otherwise answers is damage like any other. */
static bool gives_up_reading(struct reclaimer *reclaimer, uint8_t *scratch)
{
    struct log *log = reclaimer->log;
    uint64_t now = context_now(log->context);
    uint64_t patience = log->context->settings.stall_timeout / 2;
    if (reclaimer->unreadable_since == NEVER)
        reclaimer->unreadable_since = now;
    if (now - reclaimer->unreadable_since >= patience &&
        log_read(log, scratch, BLOCK_BYTES, 0) == 0)
        return true;
    reclaimer->retry_at = now + min_u64(SECOND, patience / 4);
    return false;
}

static int copy_block(struct reclaimer *reclaimer, const struct block_read *read,
                      enum appender appender)
{
    uint32_t id = log_slot(reclaimer->log, read->position);
    const struct slot *slot = index_slot(reclaimer->index, id);
    if (read->result == -EIO && must_copy(slot) && slot->state != SLOT_LOST &&
        !gives_up_reading(reclaimer, read->buffer))
        return -EIO;

    /* Invariant 6: a copy carries what is current at the moment when it takes its place. */
    for (;;) {
        if (read->result)
            index_note_damage(reclaimer->index, id);
        if (!wants_copy(reclaimer, slot))
            return 0;
        struct entry entry = {.kind = slot->state == SLOT_CLEAN ? ENTRY_CACHED : ENTRY_DATA,
                              .sector = slot->sector,
                              .mask = slot->live,
                              .checksum = slot->checksum};
        if (slot->state == SLOT_LOST) {
            memset(read->buffer, 0, BLOCK_BYTES);
            entry.kind = ENTRY_LOST;
            entry.checksum = checksum(read->buffer, BLOCK_BYTES);
        }
        uint64_t position = 0;
        int result = log_append(reclaimer->log, appender, entry, read->buffer, &position);
        if (result == 0) {
            if (slot->state == SLOT_DAMAGED) {
                reclaimer->has_healed = true;
                context_wake(reclaimer->log->context, EVENT_DESTAGER);
            }
            index_move(reclaimer->index, id, position);
            reclaimer->log->context->counters.copied_bytes += BLOCK_BYTES;
            return 0;
        }
        result = log_unblock(reclaimer->log, result);
        if (result)
            return result;
    }
}

static int copy_blocks(struct reclaimer *reclaimer, uint64_t start)
{
    struct log *log = reclaimer->log;
    uint64_t spare = log_free_blocks(log);
    uint64_t blocks = log->geometry.segment_blocks;
    size_t count = 0;
    uint64_t needed = 0;
    uint64_t unread = 0;
    bool may_go_home = false;
    for (uint64_t i = 0; i < blocks; i++) {
        const struct slot *slot = index_slot(reclaimer->index, log_slot(log, start + i));
        needed += must_copy(slot);
        may_go_home = may_go_home || slot_is(slot, SLOT_READY) || slot_is(slot, SLOT_PICKED);
        /* A clean block must not take the room that a dirty one needs. */
        if (!must_copy(slot) && (spare < 2 * blocks || !wants_copy(reclaimer, slot)))
            continue;
        reclaimer->reads[count++] =
            (struct block_read){start + i, slot->checksum, 0, reclaimer->segment + i * BLOCK_BYTES};
        unread += !must_copy(slot) && !slot->referenced;
    }
    /*
     * A crash amid a copy of several records wastes the rest of their segment. So the last free one
     * is kept for what the data disk refuses.
     */
    may_go_home = may_go_home && reclaimer->serving && !reclaimer->home->away;
    uint64_t kept = needed > RECORD_ENTRIES && may_go_home ? blocks : 0;
    if (needed > 0 && needed + 2 * (uint64_t)log->geometry.align_blocks + kept > spare)
        return -ENOSPC;
    /* Stop for a checkpoint rather than drop the hot set for want of room. */
    if (spare < 2 * blocks && start > log->tail)
        return -ENOSPC;

    wear_note_copies(&reclaimer->wear, log, needed, unread);
    if (may_go_home && wear_wants_destaging(&reclaimer->wear, log)) {
        reclaimer->copies_cold_data = true;
        context_wake(log->context, EVENT_DESTAGER);
    }
    log_fetch(log, reclaimer->reads, count, log->rotates ? &reclaimer->runs : NULL);
    int result = 0;
    for (size_t i = 0; i < count && result == 0; i++)
        result = copy_block(reclaimer, &reclaimer->reads[i], APPEND_COPY);
    return result;
}

static int copy_ranges(struct reclaimer *reclaimer, uint64_t end)
{
    struct ranges *ranges = &reclaimer->index->ranges;
    for (uint32_t i = 0; i < ranges->count;) {
        struct range *range = &ranges->table[i++];
        if (range->position >= end || range_is_home(range))
            continue;
        struct entry entry = range_entry(range, ENTRY_ZERO);
        int result = log_append(reclaimer->log, APPEND_COPY, entry, NULL, &range->position);
        if (result == 0) {
            range->copied = true;
            continue;
        }
        result = log_unblock(reclaimer->log, result);
        if (result)
            return result;
        i = 0; /* the table may have changed meanwhile */
    }
    return 0;
}

/* What is left behind the tail is clean, or on the data disk and now as good as marked. */
static void forget(struct reclaimer *reclaimer, uint64_t from, uint64_t end)
{
    struct index *index = reclaimer->index;
    for (uint64_t position = from; position < end; position++)
        index_drop(index, log_slot(reclaimer->log, position));
    for (uint32_t i = index->ranges.count; i-- > 0;)
        if (index->ranges.table[i].position < end)
            ranges_remove(&index->ranges, i);
}

static bool is_vacant(const struct reclaimer *reclaimer, uint64_t start)
{
    const struct index *index = reclaimer->index;
    const struct segment_counts *counts =
        &index->segments[log_slot(reclaimer->log, start) / index->segment_blocks];
    return counts->held == 0 && counts->clean == 0;
}

/* Waits. */
static bool move_tail(struct reclaimer *reclaimer, uint64_t end)
{
    struct log *log = reclaimer->log;
    uint64_t from = log->tail;
    if (log_checkpoint(log, end))
        return false;

    forget(reclaimer, from, end);
    reclaimer->progress++;
    context_wake(log->context, EVENT_PROGRESS);
    if (reclaimer->index->blocks_in[SLOT_HOME] > 0 || reclaimer->index->ranges.count > 0)
        context_wake(log->context, EVENT_DESTAGER); /* its marks may be waiting for room */
    return true;
}

bool reclaim_step(struct reclaimer *reclaimer)
{
    struct log *log = reclaimer->log;
    uint64_t blocks = log->geometry.segment_blocks;
    uint64_t from = log->tail;
    /* A checkpoint costs a rotating cache several turns, so there it frees all that is vacant. */
    uint64_t stride = log->step_blocks * (log->rotates ? LONGEST_STRIDE : 1);
    uint64_t limit = min_u64(from + stride, log_segment_start(log, log->head));
    uint64_t end = from;
    /* So that a copy never holds what is not durable somewhere. Nearly always it is already. */
    int result = log_commit(log, limit);
    while (end < limit && result == 0 &&
           (end < from + log->step_blocks || is_vacant(reclaimer, end))) {
        result = copy_blocks(reclaimer, end);
        if (result == 0)
            result = copy_ranges(reclaimer, end + blocks);
        if (result == 0)
            end += blocks;
    }
    if (result != -EIO)
        reclaimer->unreadable_since = NEVER;
    reclaimer->blocked = end == from && result == -ENOSPC;
    if (reclaimer->blocked)
        context_wake(log->context, EVENT_DESTAGER);
    return end > from && move_tail(reclaimer, end);
}

/* Waits. Copies the strays from memory to the head. Says whether there was room for them all. */
static bool pack_strays(struct reclaimer *reclaimer)
{
    struct log *log = reclaimer->log;
    struct strays *strays = &log->spacing.strays;
    for (uint64_t left = strays->count; left > 0; left--) {
        struct block_read read = {0};
        read.buffer = strays_oldest(strays, &read.position);
        /* Behind the tail, the slot may be another block's. Only this thread moves the tail. */
        if (read.position >= log->tail && copy_block(reclaimer, &read, APPEND_PACK))
            return false;
        strays_drop_oldest(strays);
    }
    return true;
}

/* A second lap over nothing but copies would free nothing, unless the clean ones must now go. */
static bool wants_reclaiming(const struct reclaimer *reclaimer)
{
    const struct log *log = reclaimer->log;
    bool clean_must_go =
        reclaimer->starved_for >= CLEAN_DATA_YIELDS && reclaimer->index->blocks_in[SLOT_CLEAN] > 0;
    return !log->failed && log_free_blocks(log) < log->free_target_blocks &&
           (log->tail < log->useful_end || clean_must_go);
}

/* Waits. Frees what is vacant at the tail, or discards what is free. Says whether there was any. */
static bool tidy(struct reclaimer *reclaimer)
{
    struct log *log = reclaimer->log;
    const struct ranges *ranges = &reclaimer->index->ranges;
    uint64_t limit = min_u64(log->tail + TIDYING_STRIDE * log->step_blocks,
                             log_segment_start(log, log->durable));
    for (uint32_t i = 0; i < ranges->count; i++)
        limit = min_u64(limit, log_segment_start(log, ranges->table[i].position));
    uint64_t end = log->tail;
    while (end < limit && is_vacant(reclaimer, end))
        end += log->geometry.segment_blocks;
    return log_can_discard(log) &&
           ((end > log->tail && move_tail(reclaimer, end)) || log_discard(log, DISCARD_QUICKLY));
}

/* Waits. Says whether it did anything. */
static bool discard_free_space(struct reclaimer *reclaimer)
{
    struct log *log = reclaimer->log;
    if (reclaimer->drained_at && log->client_end <= reclaimer->drained_at) {
        if (!tidy(reclaimer))
            reclaimer->drained_at = 0;
        return true;
    }
    return context_now(log->context) >= log_discard_due_at(log) && log_discard(log, DISCARD_GENTLY);
}

void reclaimer_note_drained(struct reclaimer *reclaimer)
{
    if (!log_can_discard(reclaimer->log))
        return;
    reclaimer->drained_at = reclaimer->log->head;
    context_wake(reclaimer->log->context, EVENT_KEEPER);
}

void keeper_run(void *argument)
{
    struct reclaimer *reclaimer = argument;
    struct log *log = reclaimer->log;
    struct context *context = log->context;
    context_lock(context);
    reclaimer->serving = true;
    while (!context->stopping) {
        uint64_t useful_end = log->useful_end;
        uint64_t destaged = context->counters.destaged_bytes;
        bool due = context_now(context) >= reclaimer->retry_at;
        if (spacing_wants_packing(log) && pack_strays(reclaimer))
            continue;
        if (due && wants_reclaiming(reclaimer) && reclaim_step(reclaimer))
            continue;
        if (log_wants_checkpoint(log)) {
            (void)log_checkpoint(log, log->tail);
            continue;
        }
        if (discard_free_space(reclaimer))
            continue;
        /* A step that failed may have let go of the lock, and missed a call. */
        if (context->stopping || useful_end != log->useful_end ||
            destaged != context->counters.destaged_bytes)
            continue;
        bool retries = wants_reclaiming(reclaimer) && reclaimer->unreadable_since != NEVER;
        context_wait_for_work(
            context, EVENT_KEEPER,
            min_u64(retries ? reclaimer->retry_at : NEVER, log_discard_due_at(log)));
    }
    context_unlock(context);
}
