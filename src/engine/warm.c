/* The warm map, which carries the clean copies over a normal stop. It borrows the log's buffer. */
#include "engine/internal.h"

#include "base/checksum.h"

static uint64_t chunk_bytes(const struct log *log, uint64_t done)
{
    return min_u64(log->buffer_blocks * BLOCK_BYTES, log->geometry.warm_bytes - done);
}

static bool revive_all(struct engine *engine)
{
    struct log *log = &engine->log;
    uint32_t sum = 0;
    for (uint64_t done = 0; done < log->geometry.warm_bytes; done += chunk_bytes(log, done)) {
        uint64_t bytes = chunk_bytes(log, done);
        if (log_read(log, log->buffer, bytes, log->geometry.warm_offset + done))
            return false;
        sum = checksum_extend(sum, log->buffer, bytes);
        for (uint64_t i = 0; i < bytes && done + i < log->geometry.ring_blocks; i++) {
            uint32_t id = (uint32_t)(done + i);
            if (log->buffer[i] && log_position(log, id) < log->head)
                index_revive(&engine->index, id, log->buffer[i]);
        }
    }
    return sum == log->super.warm_checksum;
}

void warm_load(struct engine *engine)
{
    struct index *index = &engine->index;
    if (revive_all(engine))
        return;
    for (uint32_t id = 0; id < index->slots.count; id++)
        if (slot_is(index_slot(index, id), SLOT_CLEAN))
            slots_strike(&index->slots, id, UINT8_MAX);
}

int warm_store(struct engine *engine)
{
    struct log *log = &engine->log;
    uint32_t sum = 0;
    int result = log_commit(log, log->head);
    for (uint64_t done = 0; done < log->geometry.warm_bytes && result == 0;
         done += chunk_bytes(log, done)) {
        uint64_t bytes = chunk_bytes(log, done);
        for (uint64_t i = 0; i < bytes; i++) {
            const struct slot *slot = done + i < log->geometry.ring_blocks
                                          ? index_slot(&engine->index, (uint32_t)(done + i))
                                          : NULL;
            log->buffer[i] = slot && slot_is(slot, SLOT_CLEAN) ? slot->live : 0;
        }
        sum = checksum_extend(sum, log->buffer, bytes);
        struct io_request request = {IO_WRITE, log->geometry.warm_offset + done, bytes, log->buffer,
                                     0};
        result = log_write(log, &request, 1, false);
    }
    log->super.warm_checksum = sum;
    return result;
}
