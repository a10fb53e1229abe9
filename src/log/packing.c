/*
 * Gaps leave blocks strewn so thinly that reading them back takes the disk as long as writing them
 * did. So the newest wait in RAM until they are packed: copied side by side to the head.
 */
#include "log/internal.h"

/* How many times its own size a commit's gap must be, for its blocks to be packed. */
#define THIN 2U
#define VERY_THIN 32U

/* Packing writes a block twice, which a log with much room left can mostly do without. */
void packing_note_commit(struct log *log, uint64_t from, uint64_t end)
{
    struct pack_queue *queue = &log->to_pack;
    uint64_t ratio = log_free_blocks(log) > log->geometry.ring_blocks / 2 ? VERY_THIN : THIN;
    bool is_thin = spacing_mean_gap(log) > ratio * (end - from);
    for (uint64_t at = from + 1; is_thin && at < end && queue->count < queue->capacity; at++) {
        uint64_t place = (queue->oldest + queue->count++) % queue->capacity;
        queue->positions[place] = at;
        memcpy(queue->blocks + place * BLOCK_BYTES, log_buffered(log, at), BLOCK_BYTES);
    }
    if (log_blocks_to_pack(log) > 0)
        context_wake(log->context, EVENT_RECLAIMER);
}

uint64_t log_blocks_to_pack(const struct log *log)
{
    const struct pack_queue *queue = &log->to_pack;
    if (queue->count == 0 || log->halted)
        return 0;
    bool is_old = log->head - queue->positions[queue->oldest] > log->geometry.ring_blocks / 2;
    return is_old || queue->count >= queue->capacity * 3 / 4 ? queue->count : 0;
}

uint8_t *log_next_to_pack(const struct log *log, uint64_t *position)
{
    *position = log->to_pack.positions[log->to_pack.oldest];
    return log->to_pack.blocks + log->to_pack.oldest * BLOCK_BYTES;
}

void log_packed(struct log *log)
{
    log->to_pack.oldest = (log->to_pack.oldest + 1) % log->to_pack.capacity;
    log->to_pack.count--;
}
