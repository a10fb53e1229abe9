/* A block that is bad on one copy is found elsewhere, and written again. */
#include "log/internal.h"

#include <inttypes.h>

WAITS bool mend_find(struct log *log, enum side bad, struct block_read *read)
{
    const uint8_t *block = log_in_memory(log, read->position);
    if (block)
        memcpy(read->buffer, block, BLOCK_BYTES);
    return block ||
           (copy_is_whole(log, other_side(bad)) && copy_fetch(log, other_side(bad), read) == 0);
}

/* Invariant 5: in this turn the tail stands still, so the slot is not reused meanwhile. */
WAITS bool mend_write(struct log *log, enum side bad, const struct block_read *read)
{
    const struct geometry *geometry = &log->geometry;
    struct monitor *monitor = log->pair.copies[bad].monitor;
    if (!log->resumed || log->halted || read->position < log->tail || !copy_is_whole(log, bad))
        return false;
    uint64_t first = round_down(read->position, geometry->align_blocks);
    uint8_t *unit = log->scratch + geometry->segment_blocks * BLOCK_BYTES;
    struct io_request request = {IO_WRITE, geometry_block_offset(geometry, first),
                                 geometry->align_blocks * BLOCK_BYTES, unit, 0};
    if (geometry->align_blocks > 1 && copy_read(log, bad, unit, request.bytes, request.offset) &&
        !(pair_is_whole(log) &&
          copy_read(log, other_side(bad), unit, request.bytes, request.offset) == 0))
        return false;
    memcpy(unit + (read->position - first) * BLOCK_BYTES, read->buffer, BLOCK_BYTES);
    if (copy_write(log, bad, &request, 1, false) || !copy_is_whole(log, bad))
        return false;

    log->context->counters.mended_bytes += BLOCK_BYTES;
    monitor_note_misread(monitor);
    env_log(monitor->env, DCD_LOG_WARNING,
            "%s %s had a bad block at byte %" PRIu64 ", which is mended. Check the device",
            monitor->role, monitor->device->name, request.offset);
    return true;
}

WAITS bool mend_fetch(struct log *log, enum side bad, struct block_read *read)
{
    if (!mend_find(log, bad, read))
        return false;
    log->context->counters.checksum_errors += read->result == -EBADMSG;
    if (!log->scratch)
        return true;
    turn_take(log->context, &log->checkpointing);
    (void)mend_write(log, bad, read);
    turn_end(log->context, &log->checkpointing);
    return true;
}
