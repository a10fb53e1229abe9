/* Building records in the buffer. Nothing here touches the device. */
#include "log/internal.h"

/* A commit must write the fills ahead of it, so only this many may wait. */
#define MAX_UNWRITTEN_FILLS 64U

#define BUFFER_FULL (-ENOBUFS)
#define SPAN_FULL (-EBUSY)
#define BEING_DISCARDED (-EINPROGRESS)

void log_seal(struct log *log)
{
    if (!log->record_open)
        return;
    log->record.durable = log->last_durable_record;
    log->record.behind = follower_behind(log);
    uint8_t *header = log_buffered(log, log->record.position);
    record_encode(&log->record, &log->super, header);
    record_take_proofs(&log->record, header,
                       log->proofs + log->record.position % log_span_blocks(&log->geometry) + 1);
    log->head = round_up(log->head, log->geometry.align_blocks);
    log->record_open = false;
    log_publish(log);
}

/* Whether the last record's segment can take one more entry, ending at `end`. */
static bool segment_has_room(const struct log *log, uint64_t end)
{
    uint64_t segment = log_segment_start(log, log->record.position);
    return end <= segment + log->geometry.segment_blocks &&
           log_summary(log, segment)->entries < log->geometry.summary_entries;
}

static int check_room(const struct log *log, enum appender appender, uint64_t end)
{
    const struct geometry *geometry = &log->geometry;
    end = round_up(end, geometry->align_blocks);
    if (end + log->floor_blocks[appender] > log->tail + geometry->ring_blocks)
        return -ENOSPC;
    if (end > log->summarised + log_span_blocks(geometry))
        return SPAN_FULL;
    if (end > log->discarding_from)
        return BEING_DISCARDED;
    /* Invariant 31: the write that settles parked records must not reach them. */
    uint64_t buffer_end = log_written_to_all(log) + log->buffer_blocks;
    return end > min_u64(buffer_end, log->parking.start) ? BUFFER_FULL : 0;
}

/* Where a new record with `blocks` blocks goes: `gap` after the head, or in the next segment. */
static uint64_t place_record(const struct log *log, uint64_t gap, uint64_t blocks)
{
    uint64_t start = round_up(log->head, log->geometry.align_blocks) + gap;
    uint64_t segment = log_segment_start(log, start);
    uint64_t next = segment + log->geometry.segment_blocks;
    bool is_new = segment > log->record.position;
    bool fits = is_new ? start + 1 + blocks <= next : segment_has_room(log, start + 1 + blocks);
    return fits ? start : next;
}

static int open_record(struct log *log, enum appender appender, uint64_t blocks)
{
    struct placement placement = spacing_choose(log, appender == APPEND_FUA);
    uint64_t start = place_record(log, placement.aim.blocks, blocks);
    /* Like a fill, a gap takes only space that nobody needs. */
    if (placement.aim.blocks > 0 && check_room(log, APPEND_FILL, start + 1 + blocks)) {
        placement = (struct placement){0};
        start = place_record(log, 0, blocks);
    }
    int result = check_room(log, appender, start + 1 + blocks);
    if (result)
        return result;

    log_seal(log);
    uint64_t previous = log->record.position;
    /* A segment that lies wholly in the gap has a summary too. */
    uint64_t size = log->geometry.segment_blocks;
    for (uint64_t segment = round_up(log->head, size); segment <= start; segment += size)
        log_begin_summary(log, segment, previous);
    if (log->unwritten_from == NO_RECORD) {
        log->unwritten_from = start;
        log->spacing.placement = placement;
    }
    log->record = (struct frame){FRAME_RECORD, log->super.run, start, previous, 0, 0, 0, 0};
    log->record_open = true;
    log->head = start + 1;
    log->copies[start % log_span_blocks(&log->geometry)] = false;

    if (log_wants_checkpoint(log) || log_free_blocks(log) < log->limits.free_target)
        context_wake(log->context, EVENT_RECLAIMER);
    return 0;
}

static void note_append(struct log *log, enum appender appender)
{
    bool is_client = appender == APPEND_CLIENT || appender == APPEND_FUA;
    if (appender == APPEND_FILL)
        log->unwritten_fills++;
    else if (appender != APPEND_COPY)
        log->change_end = log->head;
    if (is_client) {
        log->client_end = log->head;
        if (++log->grouping.appended == log->grouping.awaited)
            context_wake(log->context, EVENT_GROUP);
        if (log->unflushed_since == NEVER)
            log->unflushed_since = context_now(log->context);
    }
    /* A committer with a timer set needs no word: this write's deadline is later. */
    bool needs_timer = log->committer_asleep && is_client;
    if (needs_timer || (!log->writing.taken && log_wants_writing(log))) {
        log->committer_asleep = false;
        context_wake(log->context, EVENT_COMMITTER);
    }
}

int log_append(struct log *log, enum appender appender, struct entry entry, const void *block,
               uint64_t *position)
{
    if (log->halted)
        return -EIO;
    if (appender == APPEND_FILL && log->unwritten_fills >= MAX_UNWRITTEN_FILLS)
        return BUFFER_FULL;
    uint64_t blocks = entry_has_block(&entry) ? 1 : 0;
    bool fits = log->record_open && log->record.entries < TAGGED_ENTRIES &&
                segment_has_room(log, log->head + blocks);
    int result =
        fits ? check_room(log, appender, log->head + blocks) : open_record(log, appender, blocks);
    if (result)
        return result;

    struct frame *record = &log->record;
    *position = blocks ? log->head++ : record->position;
    if (blocks) {
        memcpy(log_buffered(log, *position), block, BLOCK_BYTES);
        log->copies[*position % log_span_blocks(&log->geometry)] = appender == APPEND_COPY;
        record->blocks++;
    }
    if (blocks || entry.kind == ENTRY_ZERO)
        entry.place = (uint16_t)(*position - log_segment_start(log, *position));
    entry_encode(&entry, log_buffered(log, record->position), record->entries++);
    entry_encode(&entry, log_summary_bytes(log, *position), log_summary(log, *position)->entries++);
    log_assert_order(log);
    log_publish(log);
    note_append(log, appender);
    return 0;
}

WAITS int log_unblock(struct log *log, int code)
{
    if (code == BUFFER_FULL && log_written_to_all(log) < log->written)
        return follower_advance(log, log->written, false);
    if (code == BUFFER_FULL)
        return log_write_out(log);
    if (code == SPAN_FULL)
        return log_checkpoint(log, log->tail);
    if (code != BEING_DISCARDED)
        return code;
    context_wait(log->context, EVENT_LOG, NEVER);
    return 0;
}
