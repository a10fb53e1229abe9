/* The warm map: a byte for each slot. It passes through the log's buffer, which is idle then. */
#include "log/internal.h"

#include "base/checksum.h"

static uint64_t chunk_bytes(const struct log *log, uint64_t done)
{
    return min_u64(log->buffer_blocks * BLOCK_BYTES, log->geometry.warm_bytes - done);
}

WAITS bool log_load_warm_map(struct log *log, void (*revive)(void *, uint32_t slot, uint8_t mask),
                             void *argument)
{
    uint32_t sum = 0;
    for (uint64_t done = 0, bytes; done < log->geometry.warm_bytes; done += bytes) {
        bytes = chunk_bytes(log, done);
        if (log_read(log, log->buffer, bytes, log->geometry.warm_offset + done))
            return false;
        sum = checksum_extend(sum, log->buffer, bytes);
        for (uint64_t i = 0; i < bytes && done + i < log->geometry.ring_blocks; i++) {
            uint32_t slot = (uint32_t)(done + i);
            if (log->buffer[i] && geometry_position(&log->geometry, log->tail, slot) < log->head)
                revive(argument, slot, log->buffer[i]);
        }
    }
    return sum == log->super.warm_checksum;
}

WAITS int log_store_warm_map(struct log *log, uint8_t (*mask_of)(void *, uint32_t slot),
                             void *argument)
{
    const struct geometry *geometry = &log->geometry;
    uint32_t sum = 0;
    int result = log_settle(log);
    /* Invariant 34. */
    if (result == 0)
        result = follower_commit(log, log->head);
    for (uint64_t done = 0, bytes; done < geometry->warm_bytes && !result; done += bytes) {
        bytes = chunk_bytes(log, done);
        for (uint64_t slot = done; slot < done + bytes; slot++)
            log->buffer[slot - done] =
                slot < geometry->ring_blocks ? mask_of(argument, (uint32_t)slot) : 0;
        sum = checksum_extend(sum, log->buffer, bytes);
        struct io_request request = {IO_WRITE, geometry->warm_offset + done, bytes, log->buffer, 0};
        result = log_write(log, &request, 1, false);
    }
    log->super.warm_checksum = sum;
    return result;
}
