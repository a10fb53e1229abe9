/* Zeroing and trimming. */
#include "engine/internal.h"

#include <errno.h>

static bool log_holds_claimed(struct change *change)
{
    struct held_run run;
    return index_find_held(&change->engine->index, change->claim.first, change->claim.end, &run);
}

static struct io_request range_request(enum io_kind kind, uint64_t first, uint64_t end)
{
    return (struct io_request){kind, first * SECTOR_BYTES, (end - first) * SECTOR_BYTES, NULL, 0};
}

static bool is_fast_at_home(const struct engine *engine, unsigned flags)
{
    return engine->home.device->zeroes_fast && (flags & DCD_MAY_TRIM);
}

/* A small range is logged like a small write, so that its flush need not touch the data disk. */
static bool should_bypass(const struct engine *engine, uint64_t sectors, unsigned flags)
{
    const struct settings *settings = &engine->context.settings;
    if (settings->mode == MODE_WRITETHROUGH)
        return true;
    return sectors * SECTOR_BYTES >= settings->bypass && !engine->home.away &&
           (!(flags & DCD_FAST_ZERO) || is_fast_at_home(engine, flags));
}

static int zero_some(struct change *change, uint64_t first, uint64_t end, unsigned flags)
{
    struct engine *engine = change->engine;
    bool may_trim = flags & DCD_MAY_TRIM;
    if (should_bypass(engine, end - first, flags)) {
        change_claim(change, first, end);
        if (!log_holds_claimed(change)) {
            int result =
                change_bypass(change, range_request(may_trim ? IO_PUNCH : IO_ZERO, first, end));
            if (result == 0 || engine->context.settings.mode == MODE_WRITETHROUGH)
                return result;
        }
    }
    struct entry entry = {.kind = ENTRY_ZERO,
                          .sector = first,
                          .sectors = (uint32_t)(end - first),
                          .may_trim = may_trim};
    int result = change_log(change, &entry, NULL);
    return result ? result : change_see_home(change, first, end);
}

static int zero_sectors(struct change *change, uint64_t first, uint64_t end, unsigned flags)
{
    int result = 0;
    for (; first < end && result == 0; first += MAX_ENTRY_SECTORS) {
        result = zero_some(change, first, min_u64(first + MAX_ENTRY_SECTORS, end), flags);
        change_release(change);
    }
    return result;
}

int engine_zero(struct engine *engine, uint64_t bytes, uint64_t offset, unsigned flags)
{
    int result = request_check(engine, bytes, offset, UINT64_MAX);
    if (result || bytes == 0)
        return result;
    struct split split = split_range(bytes, offset);
    struct change change = {.engine = engine};
    uint64_t start = request_begin(engine);
    engine->context.counters.zeroes++;

    if ((flags & DCD_FAST_ZERO) && engine->context.settings.mode == MODE_WRITETHROUGH &&
        !is_fast_at_home(engine, flags))
        return request_end(engine, start, NULL, -ENOTSUP);
    result = write_within_sector(&change, NULL, split.head_bytes, offset);
    if (result == 0)
        result = zero_sectors(&change, split.first, split.end, flags);
    if (result == 0)
        result =
            write_within_sector(&change, NULL, split.tail_bytes, offset + bytes - split.tail_bytes);
    return request_end(engine, start, NULL, change_finish(&change, flags, result));
}

/* Nobody knows what a discarded sector reads as, so the watched ones are left out. */
static void discard(struct change *change, uint64_t first, uint64_t end)
{
    struct engine *engine = change->engine;
    uint64_t block = home_block_sectors(&engine->home);
    change_claim(change, first, end);
    if (log_holds_claimed(change))
        return;
    for (first = round_up(first, block); first < end;) {
        uint64_t watched = identity_first_watched(&engine->home, first, end);
        uint64_t stop = round_down(watched, block);
        /* It is only a hint, so a failure is no concern of the client's. */
        if (first < stop && change_bypass(change, range_request(IO_DISCARD, first, stop)))
            return;
        first = stop + block;
    }
}

int engine_trim(struct engine *engine, uint64_t bytes, uint64_t offset, unsigned flags)
{
    int result = request_check(engine, bytes, offset, UINT64_MAX);
    if (result)
        return result;
    struct split split = split_range(bytes, offset);
    struct change change = {.engine = engine};
    const struct device *device = engine->home.device;
    uint64_t start = request_begin(engine);
    engine->context.counters.trims++;

    /* On other disks a trim would cost a write of the whole range, which defeats its purpose. */
    if (device->zeroes_fast)
        result = zero_sectors(&change, split.first, split.end, DCD_MAY_TRIM);
    else if (device->can_discard && split.first < split.end &&
             should_bypass(engine, split.end - split.first, 0))
        discard(&change, split.first, split.end);
    return request_end(engine, start, NULL, change_finish(&change, flags, result));
}
