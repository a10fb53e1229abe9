/*
 * Parked records after a crash. A run gives each position one content, so whatever bears its run
 * and position and matches its checksum and its tag is a true copy, wherever it lies and however
 * old it is. They are kept in memory, since a cache that is only being read cannot take them.
 * Segments pass through the log's buffer, which is idle until the start is over.
 */
#include "log/internal.h"

/* The parked record whose blocks are passing. */
struct passing {
    struct frame header;
    uint8_t bytes[BLOCK_BYTES];
    uint32_t next_entry, passed_blocks;
};

/* Invariant 30: a record was settled before its room in the buffer went to a later one. */
static void keep(struct log *log, uint64_t position, const uint8_t *block)
{
    uint64_t index = position % log->buffer_blocks;
    if (position <= log->salvage.positions[index])
        return;
    log->salvage.positions[index] = position;
    memcpy(log->salvage.blocks + index * BLOCK_BYTES, block, BLOCK_BYTES);
}

const uint8_t *salvage_block(const struct log *log, uint64_t position)
{
    if (!log->salvage.positions)
        return NULL;
    uint64_t index = position % log->buffer_blocks;
    return log->salvage.positions[index] == position ? log->salvage.blocks + index * BLOCK_BYTES
                                                     : NULL;
}

void salvage_overlay(const struct log *log, uint8_t *segment, uint64_t position)
{
    for (uint64_t i = 0; i < log->geometry.segment_blocks; i++) {
        const uint8_t *parked = salvage_block(log, position + i);
        if (parked)
            memcpy(segment + i * BLOCK_BYTES, parked, BLOCK_BYTES);
    }
}

static bool is_next_block(const struct log *log, struct passing *record, const uint8_t *block)
{
    while (record->next_entry < record->header.entries) {
        uint32_t index = record->next_entry++;
        struct entry entry = entry_decode(record->bytes, index);
        if (entry_has_block(&entry)) {
            record->passed_blocks++;
            return record_has_block(&record->header, &log->super, record->bytes, index, block);
        }
    }
    return false;
}

static void examine(struct log *log, struct passing *record, const uint8_t *block, uint64_t place)
{
    if (is_next_block(log, record, block)) {
        keep(log, record->header.position + record->passed_blocks, block);
        return;
    }
    struct frame header = {.kind = FRAME_RECORD, .position = frame_claimed_position(block)};
    if (header.position < log->summarised || header.position > place ||
        !frame_decode(&header, &log->super, block) || header.run != log->super.run)
        return;
    log->salvage.newest = max_u64(log->salvage.newest, header.position);
    if (header.position == place || !record_has_its_tags(&header, &log->super, block))
        return;
    keep(log, header.position, block);
    *record = (struct passing){.header = header};
    memcpy(record->bytes, block, BLOCK_BYTES);
}

/* Says whether it could read all of it. */
WAITS static bool examine_segment(struct log *log, struct passing *record, uint64_t segment)
{
    bool is_read = log_read_segment(log, log->buffer, segment);
    for (uint64_t i = 0; i < log->geometry.segment_blocks; i++)
        examine(log, record, log->buffer + i * BLOCK_BYTES, segment + i);
    return is_read;
}

/*
 * Invariant 31: what is still parked lies beyond every record's own place. So the search may begin
 * at any record, and halving finds a late one. Recovery reads what comes before.
 */
WAITS static uint64_t find_late_segment(struct log *log, uint64_t end)
{
    uint64_t low = log->summarised;
    for (uint64_t middle; (middle = log_segment_start(log, (low + end) / 2)) > low;) {
        (void)examine_segment(log, &(struct passing){0}, middle);
        if (log->salvage.newest >= middle)
            low = middle;
        else
            end = middle;
    }
    return low;
}

WAITS int salvage_search(struct log *log, struct log_damage *damage)
{
    const struct geometry *geometry = &log->geometry;
    /* A successor has settled them from the handover. */
    if (!(log->super.features & FEATURE_PARKING) || log->super.state != CACHE_RUNNING ||
        handover_has(log->handover, HANDOVER_SERVED))
        return 0;
    uint8_t *blocks = context_allocate(log->context, log->buffer_blocks * BLOCK_BYTES);
    uint64_t *positions = context_allocate(log->context, log->buffer_blocks * sizeof *positions);
    if (!blocks || !positions)
        return -ENOMEM;
    log->salvage = (struct salvage){blocks, positions, log->summarised};

    struct passing record = {0};
    uint64_t end = min_u64(log->summarised + log_span_blocks(geometry) + parking_reach(geometry),
                           log->tail + geometry->ring_blocks);
    for (uint64_t at = find_late_segment(log, end); at < end; at += geometry->segment_blocks) {
        if (examine_segment(log, &record, at))
            continue;
        /* What cannot be read may hold commits, so the scan is to try it again. */
        damage->lost_records++;
        log->salvage.newest = max_u64(log->salvage.newest, at);
    }
    return 0;
}

/* Brings one aligned unit of the loaded segment up to date, and says whether it was not. */
static bool patch(struct log *log, uint64_t segment, uint64_t first)
{
    bool differs = false;
    for (uint64_t i = first; i < first + log->geometry.align_blocks; i++) {
        const uint8_t *parked = salvage_block(log, segment + i);
        if (parked && memcmp(log->buffer + i * BLOCK_BYTES, parked, BLOCK_BYTES) != 0) {
            memcpy(log->buffer + i * BLOCK_BYTES, parked, BLOCK_BYTES);
            differs = true;
        }
    }
    return differs;
}

/* What is right in its place is left alone: its parked copy may no longer be whole. */
WAITS static int settle_segment(struct log *log, uint64_t segment, bool accepts_loss)
{
    const struct geometry *geometry = &log->geometry;
    enum side side = leading_side(log);
    int result = log_read_segment(log, log->buffer, segment) || accepts_loss ? 0 : -EIO;
    for (uint64_t first = 0, end = 0; first < geometry->segment_blocks && result == 0;
         first = end += geometry->align_blocks) {
        while (end < geometry->segment_blocks && patch(log, segment, end))
            end += geometry->align_blocks;
        struct io_request request = {IO_WRITE, geometry_block_offset(geometry, segment + first),
                                     (end - first) * BLOCK_BYTES, log->buffer + first * BLOCK_BYTES,
                                     0};
        result = end > first ? copy_write(log, side, &request, 1, false) : 0;
    }
    return result;
}

/* The checkpoint that follows flushes them, with its summaries. */
WAITS int salvage_settle(struct log *log, const struct log_damage *damage)
{
    int result = 0;
    for (uint64_t at = log->summarised; at < log->head && result == 0; at++) {
        if (!salvage_block(log, at))
            continue;
        result = settle_segment(log, log_segment_start(log, at), damage->lost_records > 0);
        at = log_segment_start(log, at) + log->geometry.segment_blocks - 1;
    }
    log->salvage.positions = NULL;
    return result;
}
