/*
 * After a crash the two copies differ in the span: either may lack records, or have them torn. A
 * run gives each position one content, so what either has of it is true, and the log is their
 * union.
 */
#include "log/internal.h"

#include "base/checksum.h"

/* One copy's segment, and the blocks of it that have been replaced. */
struct patchwork {
    uint8_t *bytes;
    uint64_t first, end;
};

static void take_block(struct patchwork *into, const uint8_t *from, uint64_t place)
{
    memcpy(into->bytes + place * BLOCK_BYTES, from + place * BLOCK_BYTES, BLOCK_BYTES);
    into->first = into->end ? into->first : place;
    into->end = place + 1;
}

static bool is_header(const struct log *log, const uint8_t *block, uint64_t position,
                      struct frame *header)
{
    *header = (struct frame){.kind = FRAME_RECORD, .position = position};
    return frame_decode(header, &log->super, block) && header->run == log->super.run;
}

/* Gives false if neither has a header there. */
static bool take_header(const struct log *log, struct patchwork *into, const uint8_t *from,
                        uint64_t position, struct frame *header)
{
    uint64_t place = position % log->geometry.segment_blocks;
    const uint8_t *own = into->bytes + place * BLOCK_BYTES;
    const uint8_t *other = from + place * BLOCK_BYTES;
    bool has_own = is_header(log, own, position, header);
    struct frame others;
    if ((has_own && record_has_its_tags(header, &log->super, own)) ||
        !is_header(log, other, position, &others))
        return has_own;
    if (!has_own || record_has_its_tags(&others, &log->super, other)) {
        take_block(into, from, place);
        *header = others;
    }
    return true;
}

static void borrow(const struct log *log, struct patchwork *into, const uint8_t *from,
                   uint64_t segment)
{
    for (uint64_t place = 0; place < log->geometry.segment_blocks; place++) {
        struct frame header;
        if (!take_header(log, into, from, segment + place, &header))
            continue;
        const uint8_t *entries = into->bytes + place * BLOCK_BYTES;
        for (uint32_t i = 0; i < header.entries; i++) {
            const struct entry entry = entry_decode(entries, i);
            uint64_t at = entry.place * BLOCK_BYTES;
            if (!entry_has_block(&entry) ||
                record_has_block(&header, &log->super, entries, i, into->bytes + at) ||
                !record_has_block(&header, &log->super, entries, i, from + at))
                continue;
            /* Left as it is, a stale block with the right checksum would be served. */
            if (!log->pair.only_reads || checksum(into->bytes + at, BLOCK_BYTES) != entry.checksum)
                take_block(into, from, entry.place);
        }
        place += header.blocks;
    }
}

WAITS bool merge_from_mirror(struct log *log, uint8_t *segment, uint64_t position)
{
    bool is_read = copy_read_segment(log, SIDE_MIRROR, log->scratch, position);
    borrow(log, &(struct patchwork){.bytes = segment}, log->scratch, position);
    return is_read;
}

WAITS static int write_patches(struct log *log, enum side side, const struct patchwork *work,
                               uint64_t segment)
{
    uint64_t first = round_down(work->first, log->geometry.align_blocks);
    uint64_t end = round_up(work->end, log->geometry.align_blocks);
    struct io_request request = {IO_WRITE, geometry_block_offset(&log->geometry, segment + first),
                                 (end - first) * BLOCK_BYTES, work->bytes + first * BLOCK_BYTES, 0};
    return work->end ? copy_write(log, side, &request, 1, false) : 0;
}

/* Recovery has read this segment before, and a second read that fails must not pass for a lack. */
static bool has_all_blocks(const struct log *log, const uint8_t *bytes, uint64_t segment)
{
    for (uint32_t i = 0; i < log_summary(log, segment)->entries; i++) {
        const struct entry entry = entry_decode(log_summary_bytes(log, segment), i);
        if (entry_has_block(&entry) &&
            checksum(bytes + entry.place * BLOCK_BYTES, BLOCK_BYTES) != entry.checksum)
            return false;
    }
    return true;
}

/*
 * A copy that is dropped on the way is still read, since the other needs all that recovery has
 * found. The checkpoint that follows flushes the patches, with its summaries.
 */
WAITS int merge_reconcile(struct log *log, bool accepts_loss)
{
    uint64_t end = pair_is_whole(log) ? log->head : 0;
    int result = 0;
    for (uint64_t at = log->summarised; at < end && result == 0;
         at += log->geometry.segment_blocks) {
        struct patchwork cache = {.bytes = log->buffer};
        struct patchwork mirror = {.bytes = log->scratch};
        bool is_read = copy_read_segment(log, SIDE_CACHE, cache.bytes, at);
        is_read = copy_read_segment(log, SIDE_MIRROR, mirror.bytes, at) && is_read;
        salvage_overlay(log, cache.bytes, at);
        borrow(log, &cache, mirror.bytes, at);
        borrow(log, &mirror, cache.bytes, at);
        if (!is_read && !accepts_loss && !has_all_blocks(log, cache.bytes, at))
            return -EIO;
        result = write_patches(log, SIDE_MIRROR, &mirror, at);
        if (result == 0)
            result = write_patches(log, SIDE_CACHE, &cache, at);
    }
    return result;
}
