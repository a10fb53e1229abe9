/* Admission to the read cache, by 2Q: a block is copied into the log when it is missed twice. */
#include "engine/internal.h"

#include <errno.h>
#include <string.h>

#include "base/checksum.h"

#define STAMP_SECTORS UINT64_C(256)

static uint64_t *stamp_of(struct engine *engine, uint64_t sector)
{
    return &engine->stamps[sector / STAMP_SECTORS % STAMP_COUNT];
}

void admit_note_write(void *argument, uint64_t first, uint64_t end)
{
    struct engine *engine = argument;
    engine->home_writes++;
    uint64_t stop = min_u64(end, first + STAMP_COUNT * STAMP_SECTORS);
    for (uint64_t sector = round_down(first, STAMP_SECTORS); sector < stop; sector += STAMP_SECTORS)
        *stamp_of(engine, sector) = engine->home_writes;
    readahead_spoil(&engine->readahead, first, end);
}

/* Invariant 14: a copy is admitted only if no write to it has come, or is under way, since. */
static bool is_still_current(struct engine *engine, uint64_t first, uint64_t end,
                             uint64_t home_writes)
{
    return *stamp_of(engine, first) <= home_writes && *stamp_of(engine, end - 1) <= home_writes &&
           !claims_overlap(engine, first, end) && !index_knows(&engine->index, first, end);
}

static int admit_block(struct engine *engine, const uint8_t *data, uint64_t first, uint64_t end)
{
    uint8_t padded[BLOCK_BYTES];
    size_t bytes = (size_t)((end - first) * SECTOR_BYTES);
    if (bytes < BLOCK_BYTES) {
        memset(padded + bytes, 0, BLOCK_BYTES - bytes);
        data = memcpy(padded, data, bytes);
    }
    struct entry entry = {.kind = ENTRY_CACHED,
                          .sector = first,
                          .mask = mask_of_range(first, first, end),
                          .checksum = checksum(data, BLOCK_BYTES)};
    uint64_t position = 0;
    int result = log_append(&engine->log, APPEND_FILL, entry, data, &position);
    if (result == 0) {
        index_admit(&engine->index, position, &entry);
        engine->context.counters.admitted_bytes += bytes;
    }
    return result;
}

/* Waits. Says whether there may be room now. */
static bool wait_for_room(struct engine *engine, int code)
{
    if (code != -ENOSPC)
        return log_unblock(&engine->log, code) == 0;
    uint64_t tail = engine->log.tail;
    struct patience patience = {0};
    context_wake(&engine->context, EVENT_KEEPER);
    while (engine->log.tail == tail && patience.waited < SECOND && !engine->reclaimer.blocked)
        if (context_wait_patiently(&engine->context, EVENT_PROGRESS, &patience, 0))
            break;
    return engine->log.tail != tail;
}

void admit_sectors(struct engine *engine, const uint8_t *data, uint64_t first, uint64_t end,
                   uint64_t home_writes, enum read_purpose purpose)
{
    if (purpose == READ_STREAM || purpose == READ_INTERNAL || !log_caches_reads(&engine->log))
        return;
    bool asked = purpose == READ_PREFETCH;
    for (; first < end; first += BLOCK_SECTORS, data += BLOCK_BYTES) {
        uint64_t to = min_u64(first + BLOCK_SECTORS, end);
        if (!asked && !ghosts_seen_before(&engine->ghosts, first / BLOCK_SECTORS))
            continue;
        /* A reader never waits for room: the block can be admitted at its next miss. */
        while (is_still_current(engine, first, to, home_writes)) {
            int result = admit_block(engine, data, first, to);
            if (result == 0 || !asked)
                break;
            if (!wait_for_room(engine, result))
                return;
        }
    }
}

/* A written block starts cold, and its second read makes it hot. */
void admit_note_hit(struct engine *engine, uint32_t id)
{
    struct slot *slot = index_slot(&engine->index, id);
    if (slot->referenced && !slot->hot)
        index_set_hot(&engine->index, id);
    slot->referenced = 1;
}
