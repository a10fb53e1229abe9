/* Zeroing and trimming. */
#include "engine/internal.h"

#include <errno.h>

#define SMALL_ZERO_SECTORS (256 * KIB / SECTOR_BYTES)

static bool log_holds_claimed(struct change *change)
{
    struct held_run run;
    return index_find_held(&change->engine->index, change->claim.first, change->claim.end, &run);
}

static struct io_request range_request(enum io_kind kind, uint64_t first, uint64_t end)
{
    return (struct io_request){kind, first * SECTOR_BYTES, (end - first) * SECTOR_BYTES, NULL, 0};
}

static int log_zeroes(struct change *change, uint64_t first, uint64_t end, bool may_trim)
{
    const struct range range = {.first = first, .end = end, .may_trim = may_trim};
    const struct entry entry = range_entry(&range, ENTRY_ZERO);
    return change_log(change, &entry, NULL);
}

/* A small range is logged like a small write, so that its flush need not touch the data disk. */
static bool should_bypass(const struct engine *engine, uint64_t sectors)
{
    return engine_writes_through(engine) ||
           (sectors * SECTOR_BYTES >= engine->context.settings.bypass && !engine->home.away);
}

/* Waits. A logged range is quick for the client, but not if the disk must then write all of it. */
static int zero_fast(struct change *change, uint64_t first, uint64_t end, unsigned flags,
                     bool *may_log)
{
    struct engine *engine = change->engine;
    bool is_small = end - first <= SMALL_ZERO_SECTORS;
    bool home_is_fast = engine->home.device->zeroes_fast;
    *may_log = engine_writes_through(engine) ? home_is_fast && (flags & DCD_MAY_TRIM)
                                             : home_is_fast || is_small;
    if (!(flags & DCD_MAY_TRIM) || engine->home.away ||
        (*may_log && !should_bypass(engine, end - first)))
        return -ENOTSUP;
    /* Part of a block is written, and that would be done before the rest is refused. */
    if ((first | end) % home_block_sectors(&engine->home) && !home_is_fast)
        return -ENOTSUP;
    change_claim(change, first, end);
    return log_holds_claimed(change)
               ? -ENOTSUP
               : change_bypass(change, range_request(IO_FAST_PUNCH, first, end));
}

static int zero_some(struct change *change, uint64_t first, uint64_t end, unsigned flags)
{
    struct engine *engine = change->engine;
    bool may_trim = flags & DCD_MAY_TRIM;
    if (flags & DCD_FAST_ZERO) {
        bool may_log = false;
        int result = zero_fast(change, first, end, flags, &may_log);
        if (result == 0 || !may_log || (result != -ENOTSUP && engine_writes_through(engine)))
            return result;
    } else if (should_bypass(engine, end - first)) {
        change_claim(change, first, end);
        if (!log_holds_claimed(change)) {
            int result =
                change_bypass(change, range_request(may_trim ? IO_PUNCH : IO_ZERO, first, end));
            if (result == 0 || engine_writes_through(engine))
                return result;
        }
    }
    int result = log_zeroes(change, first, end, may_trim);
    return result ? result : change_see_home(change, first, end);
}

static int zero_sectors(struct change *change, uint64_t first, uint64_t end, unsigned flags)
{
    int result = 0;
    for (; first < end && result == 0; first += MAX_ENTRY_SECTORS) {
        uint64_t to = min_u64(first + MAX_ENTRY_SECTORS, end);
        bool cacheless = rescue_is_complete(&change->engine->destager);
        result = zero_some(change, first, to, flags);
        if (change_may_repeat(change, result, cacheless))
            result = zero_some(change, first, to, flags);
        change_release(change);
    }
    return result;
}

int engine_zero(struct engine *engine, uint64_t bytes, uint64_t offset, unsigned flags)
{
    int result = request_check_change(engine, bytes, offset, UINT64_MAX);
    if (result || bytes == 0)
        return result;
    struct split split = split_range(bytes, offset);
    struct change change = {.engine = engine};
    uint64_t start = request_begin(engine);
    engine->context.counters.zeroes++;

    /* The whole sectors go first, so that a fast zeroing that is refused has changed nothing. */
    result = zero_sectors(&change, split.first, split.end, flags);
    if (result == 0)
        result = write_within_sector(&change, NULL, split.head_bytes, offset);
    if (result == 0)
        result =
            write_within_sector(&change, NULL, split.tail_bytes, offset + bytes - split.tail_bytes);
    return request_end(engine, start, NULL, change_finish(&change, flags, result));
}

/* Waits. Nobody knows what a discarded sector reads as, so the watched ones are left out. */
static int discard_unheld(struct change *change, uint64_t first, uint64_t end)
{
    struct home *home = &change->engine->home;
    uint64_t block = home_block_sectors(home);
    int result = 0;
    for (first = round_up(first, block); first < end && result == 0;) {
        uint64_t stop = round_down(watch_first_in(home, first, end), block);
        if (first < stop)
            result = change_bypass(change, range_request(IO_DISCARD, first, stop));
        first = stop + block;
    }
    return result;
}

/*
 * Waits. Dirty blocks in the range become zero ranges while the table has room to spare. Zeroing
 * them costs the disk no more than destaging them would, and most often frees their space too.
 */
static void discard(struct change *change, uint64_t first, uint64_t end)
{
    struct engine *engine = change->engine;
    const struct ranges *ranges = &engine->index.ranges;
    change_claim(change, first, end);
    /* It is only a hint, so a failure is no concern of the client's. */
    for (int result = 0; first < end && result == 0;) {
        struct held_run run = {end, end, NULL};
        bool has_blocks = index_find_held(&engine->index, first, end, &run) && !run.range;
        result = discard_unheld(change, first, run.first);
        first = min_u64(run.end, run.first + MAX_ENTRY_SECTORS);
        if (result == 0 && has_blocks && !engine_writes_through(engine) &&
            ranges->count < ranges->capacity / 2)
            result = log_zeroes(change, run.first, first, true);
    }
}

int engine_trim(struct engine *engine, uint64_t bytes, uint64_t offset, unsigned flags)
{
    int result = request_check_change(engine, bytes, offset, UINT64_MAX);
    if (result)
        return result;
    struct split split = split_range(bytes, offset);
    struct change change = {.engine = engine};
    const struct device *device = engine->home.device;
    uint64_t start = request_begin(engine);
    engine->context.counters.trims++;

    /* On other disks a zeroing could cost a write of the whole range, which defeats its purpose. */
    if (device->zeroes_fast)
        result = zero_sectors(&change, split.first, split.end, DCD_MAY_TRIM);
    else if (device->can_discard && split.first < split.end && !engine->home.away)
        discard(&change, split.first, split.end);
    return request_end(engine, start, NULL, change_finish(&change, flags, result));
}
