/* Zeroing and trimming. */
#include "volume/internal.h"

#define SMALL_ZERO_SECTORS (256 * KIB / SECTOR_BYTES)

static bool is_any_dirty(struct change *change)
{
    struct dirty_run run;
    return find_dirty(change->volume, change->lock.first, change->lock.end, &run);
}

WAITS static int log_zeroes(struct change *change, uint64_t first, uint64_t end, bool may_trim)
{
    const struct entry entry = {.kind = ENTRY_ZERO,
                                .sector = first,
                                .sectors = (uint32_t)(end - first),
                                .may_trim = may_trim};
    return change_log(change, entry, NULL);
}

/* A small range is logged like a small write, so that its flush need not touch the data disk. */
static bool should_bypass(const struct volume *volume, uint64_t sectors)
{
    return writes_through(volume) || (sectors * SECTOR_BYTES >= volume->context->settings.bypass &&
                                      !backing_state(volume->backing).away);
}

/* A logged range is quick for the client, but not if the disk must then write all of it. */
WAITS static int zero_fast(struct change *change, uint64_t first, uint64_t end, unsigned flags,
                           bool *may_log)
{
    struct volume *volume = change->volume;
    bool is_small = end - first <= SMALL_ZERO_SECTORS;
    bool disk_is_fast = volume->context->data.device->zeroes_fast;
    *may_log = writes_through(volume) ? volume->cache && disk_is_fast && (flags & DCD_MAY_TRIM)
                                      : disk_is_fast || is_small;
    if (!(flags & DCD_MAY_TRIM) || backing_state(volume->backing).away ||
        (*may_log && !should_bypass(volume, end - first)))
        return -ENOTSUP;
    /* Part of a block is written, and that would be done before the rest is refused. */
    if ((first | end) % block_sectors(volume) && !disk_is_fast)
        return -ENOTSUP;
    change_lock(change, first, end);
    return is_any_dirty(change)
               ? -ENOTSUP
               : change_bypass(change, io_sectors(IO_FAST_PUNCH, first, end - first, NULL));
}

WAITS static int zero_some(struct change *change, uint64_t first, uint64_t end, unsigned flags)
{
    struct volume *volume = change->volume;
    bool may_trim = flags & DCD_MAY_TRIM;
    if (flags & DCD_FAST_ZERO) {
        bool may_log = false;
        int result = zero_fast(change, first, end, flags, &may_log);
        if (result == 0 || !may_log || (result != -ENOTSUP && writes_through(volume)))
            return result;
    } else if (should_bypass(volume, end - first)) {
        change_lock(change, first, end);
        if (!is_any_dirty(change)) {
            int result = change_bypass(
                change, io_sectors(may_trim ? IO_PUNCH : IO_ZERO, first, end - first, NULL));
            if (result == 0 || writes_through(volume))
                return result;
        }
    }
    int result = log_zeroes(change, first, end, may_trim);
    return result ? result : change_see_through(change, first, end);
}

WAITS static int zero_sectors(struct change *change, uint64_t first, uint64_t end, unsigned flags)
{
    int result = 0;
    for (; first < end && result == 0; first += MAX_ENTRY_SECTORS) {
        uint64_t to = min_u64(first + MAX_ENTRY_SECTORS, end);
        bool cacheless = is_cacheless(change->volume);
        result = zero_some(change, first, to, flags);
        if (may_repeat_cacheless(change->volume, result, cacheless))
            result = zero_some(change, first, to, flags);
        change_unlock(change);
    }
    return result;
}

int volume_zero(struct volume *volume, uint64_t bytes, uint64_t offset, unsigned flags)
{
    struct split split = split_range(bytes, offset);
    uint64_t start = request_begin(volume);
    struct change change = change_begin(volume, flags);
    volume->context->counters.zeroes++;

    /* The whole sectors go first, so that a fast zeroing that is refused has changed nothing. */
    int result = zero_sectors(&change, split.first, split.end, flags);
    if (result == 0)
        result = write_within_sector(&change, NULL, split.head_bytes, offset);
    if (result == 0)
        result =
            write_within_sector(&change, NULL, split.tail_bytes, offset + bytes - split.tail_bytes);
    return request_end(volume, start, NULL, change_finish(&change, result));
}

/* Nobody knows what a discarded sector reads as, so the watched ones are left out. */
WAITS static int discard_clean(struct change *change, uint64_t first, uint64_t end)
{
    uint64_t block = block_sectors(change->volume);
    int result = 0;
    for (first = round_up(first, block); first < end && result == 0;) {
        uint64_t stop =
            round_down(backing_first_watched(change->volume->backing, first, end), block);
        if (first < stop)
            result = change_bypass(change, io_sectors(IO_DISCARD, first, stop - first, NULL));
        first = stop + block;
    }
    return result;
}

/*
 * Dirty blocks in the range become zero ranges while the table has room to spare. Zeroing
 * them costs the disk no more than destaging them would, and most often frees their space too.
 */
WAITS static void discard(struct change *change, uint64_t first, uint64_t end)
{
    struct volume *volume = change->volume;
    change_lock(change, first, end);
    /* It is only a hint, so a failure is no concern of the client's. */
    for (int result = 0; first < end && result == 0;) {
        struct dirty_run run = {.first = end, .end = end};
        bool has_blocks = find_dirty(volume, first, end, &run) && !run.is_zero;
        result = discard_clean(change, first, run.first);
        first = min_u64(run.end, run.first + MAX_ENTRY_SECTORS);
        if (result == 0 && has_blocks && !writes_through(volume) &&
            cache_usage(volume->cache).ranges < cache_usage(volume->cache).range_capacity / 2)
            result = log_zeroes(change, run.first, first, true);
    }
}

int volume_trim(struct volume *volume, uint64_t bytes, uint64_t offset, unsigned flags)
{
    struct split split = split_range(bytes, offset);
    const struct device *device = volume->context->data.device;
    uint64_t start = request_begin(volume);
    struct change change = change_begin(volume, flags);
    int result = 0;
    volume->context->counters.trims++;

    /* On other disks a zeroing could cost a write of the whole range, which defeats its purpose. */
    if (device->zeroes_fast)
        result = zero_sectors(&change, split.first, split.end, DCD_MAY_TRIM);
    else if (device->can_discard && split.first < split.end && !backing_state(volume->backing).away)
        discard(&change, split.first, split.end);
    return request_end(volume, start, NULL, change_finish(&change, result));
}
