/* Reading every copy on the devices, where a fetch would be content with RAM or the leader. */
#include "log/internal.h"

#include "base/checksum.h"

static uint8_t *spare_block(const struct log *log)
{
    return log->scratch +
           (uint64_t)(log->geometry.segment_blocks + log->geometry.align_blocks) * BLOCK_BYTES;
}

/* Until a start has reconciled them, the copies may rightly differ in the span. */
static uint64_t placed_on(const struct log *log, enum side side)
{
    if (!log->resumed)
        return pair_is_whole(log) || log->salvage.positions ? log->summarised : log->head;
    return side == SIDE_MIRROR ? log->follower.written : log->written;
}

static bool is_due(const struct log *log, enum side side, const struct scrubber *scrubber)
{
    return copy_is_whole(log, side) && (side == SIDE_CACHE || !scrubber->only_cache);
}

WAITS static void scrub_block(struct log *log, enum side side, uint64_t position,
                              struct scrubber *scrubber)
{
    struct block_read read = {.position = position, .buffer = spare_block(log)};
    if (!scrubber->checksum_of(scrubber->argument, position, &read.checksum))
        return;
    const uint8_t *block = log->scratch + position % log->geometry.segment_blocks * BLOCK_BYTES;
    scrubber->totals.read_bytes += BLOCK_BYTES;
    if (checksum(block, BLOCK_BYTES) != read.checksum)
        read.result = copy_fetch(log, side, &read);
    log->context->counters.checksum_errors += read.result == -EBADMSG;
    bool is_found = read.result == 0 || mend_find(log, side, &read);
    if (is_found && read.result) {
        if (mend_write(log, side, &read))
            scrubber->totals.mended_bytes += BLOCK_BYTES;
        else
            scrubber->unmended++;
    }
    scrubber->judge(scrubber->argument, position, is_found);
}

WAITS void log_scrub_segment(struct log *log, uint64_t position, struct scrubber *scrubber)
{
    turn_take(log->context, &log->checkpointing);
    for (enum side side = 0; side < SIDES && position >= log->tail; side++) {
        uint64_t end = min_u64(position + log->geometry.segment_blocks, placed_on(log, side));
        if (!is_due(log, side, scrubber) || end <= position)
            continue;
        (void)copy_read_segment(log, side, log->scratch, position);
        for (uint64_t at = position; at < end && copy_is_whole(log, side); at++)
            scrub_block(log, side, at, scrubber);
    }
    turn_end(log->context, &log->checkpointing);
}

static void count_flaw(struct log *log, struct scrubber *scrubber, bool is_mended, uint64_t bytes)
{
    scrubber->unmended += !is_mended;
    scrubber->totals.mended_bytes += is_mended ? bytes : 0;
    log->context->counters.mended_bytes += is_mended ? bytes : 0;
}

WAITS static bool has_sound_superblocks(struct log *log, enum side side)
{
    for (unsigned copy = 0; copy < 2; copy++) {
        struct superblock super;
        if (copy_read(log, side, log->scratch, BLOCK_BYTES, copy * SUPERBLOCK_SPACING) ||
            superblock_decode(&super, log->scratch)) {
            log->pair.copies[side].first_superblock = copy;
            return false;
        }
    }
    return true;
}

WAITS static void scrub_superblocks(struct log *log, enum side side, struct scrubber *scrubber)
{
    turn_take(log->context, &log->storing);
    bool is_sound = has_sound_superblocks(log, side);
    turn_end(log->context, &log->storing);
    if (!is_sound)
        count_flaw(log, scrubber, log_store_superblock(log) == 0, BLOCK_BYTES);
}

static bool is_summary(const struct log *log, const uint8_t *bytes, uint64_t position)
{
    struct frame summary = {.kind = FRAME_SUMMARY, .position = position};
    return frame_decode(&summary, &log->super, bytes);
}

/* With no other copy, the next start rebuilds it from its records. */
WAITS static void scrub_summary(struct log *log, enum side side, uint8_t *bytes, uint64_t position,
                                struct scrubber *scrubber)
{
    struct io_request request = {IO_WRITE, geometry_summary_offset(&log->geometry, position),
                                 log->geometry.summary_bytes, bytes, 0};
    if (is_summary(log, bytes, position))
        return;
    bool is_mended = log->resumed && pair_is_whole(log) &&
                     copy_read(log, other_side(side), bytes, request.bytes, request.offset) == 0 &&
                     is_summary(log, bytes, position) &&
                     copy_write(log, side, &request, 1, true) == 0;
    count_flaw(log, scrubber, is_mended, request.bytes);
}

WAITS uint64_t log_scrub_structure(struct log *log, uint64_t position, struct scrubber *scrubber)
{
    const struct geometry *geometry = &log->geometry;
    turn_take(log->context, &log->checkpointing);
    uint64_t from = clamp_u64(position, log->tail, log->summarised);
    uint64_t count = summaries_in_reach(log, from, log->summarised);
    for (enum side side = 0; side < SIDES; side++) {
        if (position == 0 && log->resumed && is_due(log, side, scrubber))
            scrub_superblocks(log, side, scrubber);
        if (count == 0 || !is_due(log, side, scrubber))
            continue;
        (void)copy_read_around_faults(log, side, log->scratch, count * geometry->summary_bytes,
                                      geometry_summary_offset(geometry, from));
        for (uint64_t i = 0; i < count && copy_is_whole(log, side); i++)
            scrub_summary(log, side, log->scratch + i * geometry->summary_bytes,
                          from + i * geometry->segment_blocks, scrubber);
    }
    turn_end(log->context, &log->checkpointing);
    return count ? from + count * geometry->segment_blocks : NEVER;
}
