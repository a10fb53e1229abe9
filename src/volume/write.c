/* Writes. */
#include "volume/internal.h"

#include "base/checksum.h"

#define CHUNK_BLOCKS 32U
/* A run this long with no flush in it is a stream. */
#define STREAM_BYTES (8 * MIB)

/* Logs up to a chunk of blocks, the last of which may be short. */
WAITS static int log_chunk(struct change *change, const uint8_t *data, uint64_t first,
                           uint64_t sectors)
{
    struct context *context = change->volume->context;
    uint64_t whole = sectors / BLOCK_SECTORS;
    uint64_t blocks = divide_up(sectors, BLOCK_SECTORS);
    uint32_t checksums[CHUNK_BLOCKS];
    uint8_t padded[BLOCK_BYTES];

    /* One block's checksum takes less time than releasing the mutex would. */
    unsigned turns = blocks > 1 ? context_step_out(context) : 0;
    if (whole < blocks) {
        size_t used = (size_t)(sectors % BLOCK_SECTORS * SECTOR_BYTES);
        memcpy(padded, data + whole * BLOCK_BYTES, used);
        memset(padded + used, 0, BLOCK_BYTES - used);
    }
    for (uint64_t i = 0; i < blocks; i++)
        checksums[i] = checksum(i < whole ? data + i * BLOCK_BYTES : padded, BLOCK_BYTES);
    if (blocks > 1)
        context_step_in(context, turns);

    int result = 0;
    for (uint64_t i = 0; i < blocks && result == 0; i++) {
        uint64_t sector = first + i * BLOCK_SECTORS;
        struct entry entry = {.kind = ENTRY_DATA,
                              .sector = sector,
                              .mask = mask_of_range(sector, sector, first + sectors),
                              .checksum = checksums[i]};
        result = change_log(change, entry, i < whole ? data + i * BLOCK_BYTES : padded);
    }
    return result;
}

WAITS static int write_to_log(struct change *change, const uint8_t *data, uint64_t first,
                              uint64_t end)
{
    while (first < end) {
        uint64_t sectors = min_u64(end - first, CHUNK_BLOCKS * BLOCK_SECTORS);
        uint64_t absorbed = change->absorbed_sectors;
        int result = log_chunk(change, data, first, sectors);
        if (result)
            return result;
        /* A write that replaces dirty data takes no more room, but keeps a cache from emptying. */
        bool counts_all = change->volume->context->cache_leaves;
        uint64_t added = sectors - (counts_all ? 0 : change->absorbed_sectors - absorbed);
        destager_pace(change->volume->destager, &change->stall, divide_up(added, BLOCK_SECTORS));
        first += sectors;
        data += sectors * SECTOR_BYTES;
    }
    return 0;
}

/*
 * Invariant 12: where a block is dirty, the new data goes into the log too, and first. Then
 * neither a replay nor a destage in flight can bring the old data back for good.
 */
WAITS static int write_around_log(struct change *change, const uint8_t *data, uint64_t first,
                                  uint64_t end)
{
    struct volume *volume = change->volume;
    uint64_t block = block_sectors(volume);
    change_lock(change, first, end);
    uint64_t direct_first = first;
    uint64_t direct_end = end;
    struct dirty_run run;
    for (uint64_t at = round_down(first, block);
         at < end && find_dirty(volume, at, round_up(end, block), &run);) {
        uint64_t from = max_u64(round_down(run.first, block), first);
        at = min_u64(round_up(run.end, block), end);
        int result = write_to_log(change, data + (from - first) * SECTOR_BYTES, from, at);
        if (result)
            return result;
        if (from == direct_first)
            direct_first = at;
        else if (at == end)
            direct_end = from;
    }

    if (direct_first < direct_end) {
        data += (direct_first - first) * SECTOR_BYTES;
        int result = change_bypass(
            change, io_sectors(IO_WRITE, direct_first, direct_end - direct_first, (void *)data));
        if (result && !writes_through(volume))
            result = write_to_log(change, data, direct_first, direct_end);
        if (result)
            return result;
    }
    return change_see_through(change, first, end);
}

WAITS static int write_sectors(struct change *change, const uint8_t *data, uint64_t first,
                               uint64_t end, bool bypass)
{
    struct volume *volume = change->volume;
    bool cacheless = is_cacheless(volume);
    int result = bypass || avoids_log(volume, first, end)
                     ? write_around_log(change, data, first, end)
                     : write_to_log(change, data, first, end);
    return may_repeat_cacheless(volume, result, cacheless)
               ? write_around_log(change, data, first, end)
               : result;
}

WAITS int write_within_sector(struct change *change, const uint8_t *data, uint64_t bytes,
                              uint64_t offset)
{
    if (bytes == 0)
        return 0;
    uint64_t sector = offset / SECTOR_BYTES;
    uint8_t contents[SECTOR_BYTES];
    change_lock(change, sector, sector + 1);
    int result = read_sector(change->volume, contents, sector, &(uint64_t){0});
    if (result == 0) {
        if (data)
            memcpy(contents + offset % SECTOR_BYTES, data, bytes);
        else
            memset(contents + offset % SECTOR_BYTES, 0, bytes);
        result = write_sectors(change, contents, sector, sector + 1, false);
    }
    change_unlock(change);
    return result;
}

static bool should_bypass(struct volume *volume, uint64_t bytes, uint64_t offset)
{
    uint64_t threshold = volume->context->settings.bypass;
    uint64_t run = streams_note(&volume->write_streams, offset, bytes);
    return threshold != SETTING_OFF && !backing_state(volume->backing).away &&
           (bytes >= threshold || run >= max_u64(STREAM_BYTES, threshold));
}

int volume_write(struct volume *volume, const uint8_t *data, uint64_t bytes, uint64_t offset,
                 unsigned flags)
{
    struct split split = split_range(bytes, offset);
    uint64_t start = request_begin(volume);
    struct change change = change_begin(volume, flags);

    flush_note_request(volume, false, start);
    bool is_large = should_bypass(volume, bytes, offset);
    if (is_large)
        detour_begin_large(volume);
    else if (!change.fua)
        volume->detour.has_small_writes = true;
    bool bypass = is_large && !detour_is_open(volume);
    if (change.fua)
        streams_interrupt_at(&volume->write_streams, offset);
    int result = write_within_sector(&change, data, split.head_bytes, offset);
    if (result == 0 && split.first < split.end)
        result = write_sectors(&change, data + split.head_bytes, split.first, split.end, bypass);
    change_unlock(&change);
    if (result == 0)
        result = write_within_sector(&change, data + bytes - split.tail_bytes, split.tail_bytes,
                                     offset + bytes - split.tail_bytes);
    result = change_finish(&change, result);
    if (result == 0 && is_large && !bypass)
        destager_follow_stream(volume->destager, split.first, split.end);
    if (is_large)
        detour_end_large(volume, &change, start);
    if (volume->cache)
        cache_note_answer(volume->cache, change.coverage.log_end);

    struct counters *counters = &volume->context->counters;
    counters->written_bytes += result == 0 ? bytes : 0;
    return request_end(volume, start, &counters->write_latency, result);
}
