/*
 * The log's side of a handover. A successor only finishes the write that its predecessor owed the
 * cache. Ordinary recovery then finds every answered write there.
 */
#include "log/internal.h"

#include "base/checksum.h"

static uint32_t extend_by_entries(uint32_t sum, const uint8_t *header, uint32_t first, uint32_t end)
{
    return checksum_extend(sum, header + FRAME_BYTES + first * ENTRY_BYTES,
                           (end - first) * ENTRY_BYTES);
}

void log_publish(struct log *log)
{
    if (!log->handover)
        return;
    struct handover_state *state = &log->handover->state;
    const struct frame *record = &log->record;
    if (state->position != record->position)
        state->entries_checksum = state->entries = 0;
    if (log->record_open)
        state->entries_checksum =
            extend_by_entries(state->entries_checksum, log_buffered(log, record->position),
                              state->entries, record->entries);
    state->written = log_written_to_all(log);
    state->position = record->position;
    state->previous = record->previous;
    state->durable = log->last_durable_record;
    state->entries = record->entries;
    state->blocks = record->blocks;
    state->is_open = log->record_open;
    handover_publish(log->handover);
}

void log_publish_run(struct log *log, uint64_t former_run)
{
    if (!log->handover)
        return;
    struct handover_state *state = &log->handover->state;
    memcpy(state->cache_id, log->super.id, CACHE_ID_BYTES);
    state->run = log->super.run;
    state->former_run = former_run;
    log_publish(log);
}

static bool seal_open_record(struct log *log, const struct handover_state *state)
{
    uint8_t *header = log_buffered(log, state->position);
    if (state->entries > (log->super.has_tags ? TAGGED_ENTRIES : RECORD_ENTRIES) ||
        extend_by_entries(0, header, 0, state->entries) != state->entries_checksum)
        return false;
    uint16_t behind = log->super.features & FEATURE_MIRROR ? BEHIND_UNKNOWN : 0;
    const struct frame frame = {FRAME_RECORD,   state->run,     state->position, state->previous,
                                state->durable, state->entries, state->blocks,   behind};
    record_encode(&frame, &log->super, header);
    return true;
}

/* Checks the unwritten records, newest first. Gives the oldest, or NO_RECORD if one is flawed. */
static uint64_t check_unwritten(const struct log *log, const struct handover_state *state)
{
    struct frame header = {.kind = FRAME_RECORD, .previous = state->position};
    while (header.previous >= state->written) {
        header.position = header.previous;
        const uint8_t *segment = log_buffered(log, log_segment_start(log, header.position));
        if (!frame_decode(&header, &log->super, log_buffered(log, header.position)) ||
            header.run != log->super.run || !record_is_whole(&log->super, segment, &header))
            return NO_RECORD;
    }
    return header.position;
}

WAITS int log_take_over(struct log *log, struct dcd_error *error)
{
    struct handover_state *state = &log->handover->state;
    if (memcmp(state->cache_id, log->super.id, CACHE_ID_BYTES) != 0)
        return handover_refuse(error, "the cache is not the one that the last server had");
    if (log->super.run != state->run && log->super.run != state->former_run)
        return handover_refuse(error, "the cache has been used by another program meanwhile");
    if (state->position < state->written)
        return 0;

    bool sealed = !state->is_open || seal_open_record(log, state);
    uint64_t from = sealed ? check_unwritten(log, state) : NO_RECORD;
    if (from == NO_RECORD)
        return handover_refuse(error, "the writes that the last server held in memory are garbled");
    uint64_t end = round_up(state->position + 1 + state->blocks, log->geometry.align_blocks);
    for (enum side side = 0; side < SIDES; side++)
        if (log_write_buffered(log, side, from, end, from, true))
            return handover_refuse(error, "the cache has failed");

    /* Invariant 19: recovery is about to borrow the buffer. */
    state->written = end;
    state->is_open = false;
    handover_publish(log->handover);
    return 0;
}

int log_check_taken_over(const struct log *log, struct dcd_error *error)
{
    if (log->record.position == log->handover->state.position)
        return 0;
    return handover_refuse(error, "the cache has not kept all that the last server wrote to it");
}
