/* The two ways in which a change reaches a device: through the log, or around it. */
#include "engine/internal.h"

#include <errno.h>

/* In writethrough mode a write waits for the destager only if this is all that it has left. */
#define SHORT_BACKLOG_BLOCKS 1024U

bool claims_overlap(const struct engine *engine, uint64_t first, uint64_t end)
{
    for (const struct claim *claim = engine->claims; claim; claim = claim->next)
        if (claim->first < end && first < claim->end)
            return true;
    return false;
}

void change_claim(struct change *change, uint64_t first, uint64_t end)
{
    struct engine *engine = change->engine;
    if (change->has_claim)
        return;
    uint64_t block = home_block_sectors(&engine->home);
    first = round_down(first, block);
    end = round_up(end, block);
    while (claims_overlap(engine, first, end))
        context_wait(&engine->context, EVENT_CLAIM, NEVER);
    change->claim = (struct claim){first, end, engine->claims};
    change->has_claim = true;
    engine->claims = &change->claim;
}

void change_release(struct change *change)
{
    if (!change->has_claim)
        return;
    struct claim **link = &change->engine->claims;
    while (*link != &change->claim)
        link = &(*link)->next;
    *link = change->claim.next;
    change->has_claim = false;
    context_wake(&change->engine->context, EVENT_CLAIM);
}

bool engine_writes_through(const struct engine *engine)
{
    /* What goes into a cache that cannot be read may never come out. */
    return engine->context.settings.mode == MODE_WRITETHROUGH || engine->log.failed ||
           monitor_is_unreadable(&engine->context.cache);
}

int engine_await_rescue(struct engine *engine)
{
    struct context *context = &engine->context;
    const struct destager *destager = &engine->destager;
    struct patience patience = {0};
    while (!rescue_is_complete(destager))
        if (!engine->log.failed || !engine->started || rescue_is_hopeless(destager) ||
            context_wait_patiently(context, EVENT_PROGRESS, &patience, destager->progress))
            return -EIO;
    return 0;
}

/*
 * The parts of a split range share its record, and the tail has to copy them all at once. So when
 * there are many, the part before `sector` gets a record of its own, if there is room for one.
 */
static void log_split_range(struct engine *engine, uint64_t sector)
{
    struct ranges *ranges = &engine->index.ranges;
    struct range *range = &ranges->table[ranges_search(ranges, sector - 1)];
    bool durable = range->copied || range->position < engine->log.durable;
    if (!range_is_home(range) &&
        log_append(&engine->log, APPEND_CLIENT, range_entry(range, ENTRY_ZERO), NULL,
                   &range->position) == 0)
        range->copied = durable;
}

static void enter(struct change *change, const struct entry *entry, uint64_t position,
                  uint64_t sectors)
{
    struct engine *engine = change->engine;
    if (index_holds_nothing(&engine->index))
        engine->destager.dirty_from = position;
    if (entry_has_block(entry)) {
        const struct ranges *ranges = &engine->index.ranges;
        uint32_t ranges_before = ranges->count;
        change->absorbed_sectors += index_write(&engine->index, position, entry);
        if (ranges->count > max_u64(ranges_before, ranges->capacity))
            log_split_range(engine, entry->sector);
        engine->context.counters.logged_bytes += sectors * SECTOR_BYTES;
    } else {
        index_zero(&engine->index, position, entry);
    }
    change->log_end = position + 1;
    throttle_relieve(&engine->destager, &change->stall);
    destager_note_dirty(&engine->destager);
}

/* A writer waits for ranges to be destaged only if they can be. */
static bool has_room(struct engine *engine, const struct entry *entry, unsigned sectors)
{
    struct index *index = &engine->index;
    bool disk_fails = engine->destager.retry_delay > 0 || engine->home.away;
    uint32_t most_ranges = disk_fails ? index->ranges.limit : index->ranges.capacity;
    return entry_has_block(entry)
               ? index_has_room_for_write(index, entry->sector, sectors, most_ranges)
               : index_has_room_for_zero(index, most_ranges);
}

int change_log(struct change *change, const struct entry *entry, const void *block)
{
    struct engine *engine = change->engine;
    unsigned sectors = block ? mask_sectors(entry->mask) : entry->sectors;
    int result = 0;
    while (result == 0) {
        if (engine->log.failed)
            return -EIO;
        if (!change->has_claim && claims_overlap(engine, entry->sector, entry->sector + sectors)) {
            context_wait(&engine->context, EVENT_CLAIM, NEVER);
            continue;
        }
        if (!has_room(engine, entry, sectors)) {
            result = throttle_wait(&engine->destager, &change->stall, false);
            continue;
        }
        uint64_t position = 0;
        result = log_append(&engine->log, change->fua ? APPEND_FUA : APPEND_CLIENT, *entry, block,
                            &position);
        if (result == 0) {
            enter(change, entry, position, sectors);
            if (block)
                watcher_note_logged(&engine->home, entry, block);
            break;
        }
        result = result == -ENOSPC ? throttle_wait(&engine->destager, &change->stall, true)
                                   : log_unblock(&engine->log, result);
    }
    return result;
}

/* Gives -EAGAIN if the write went well but another's failure may have taken it along. */
static int send(struct engine *engine, struct io_request *request)
{
    struct home *home = &engine->home;
    bool cacheless = rescue_is_complete(&engine->destager);
    if (engine->log.failed && !cacheless)
        return -ECANCELED;
    uint64_t mishaps = home->mishaps;
    int result =
        home_write(home, request, 1, HOME_FOR_CLIENT | (cacheless ? HOME_EVEN_UNRECORDED : 0));
    /* A discard need not last. */
    if (request->kind == IO_DISCARD)
        return result;
    /* It could not be sent again after a lost connection. */
    if (result == 0 && home_is_remote(home))
        return home_flush(home, mishaps);
    return result == 0 && home->mishaps != mishaps ? -EAGAIN : result;
}

int change_bypass(struct change *change, struct io_request request)
{
    struct engine *engine = change->engine;
    struct home *home = &engine->home;
    /* Invariant 11: what came before the last barrier is durable before this can be. */
    int result = engine->context.settings.flush == FLUSH_ORDERED
                     ? flush_durably(engine, engine->barrier.log_end, engine->barrier.bypassed)
                     : 0;
    if (result)
        return result;
    index_drop_clean(&engine->index, request.offset / SECTOR_BYTES,
                     (request.offset + request.bytes) / SECTOR_BYTES);

    /* In writeback mode the caller has the log to fall back on. */
    bool insists = engine_writes_through(engine) && request.kind != IO_DISCARD;
    result = send(engine, &request);
    for (int attempt = 1; result && insists && attempt < IO_ATTEMPTS; attempt++) {
        if (result == -ENOTSUP || result == -ECANCELED || home_await(home))
            break;
        result = send(engine, &request);
    }
    if (result == -ENOTSUP && request.kind == IO_FAST_PUNCH)
        return result;
    if (result)
        return result == -ENOSPC ? result : -EIO;
    if (!home_is_remote(home) && request.kind != IO_DISCARD)
        change->bypassed = ++home->bypassed;
    if (request.kind == IO_WRITE)
        engine->context.counters.bypassed_bytes += request.bytes;
    return 0;
}

int change_see_home(struct change *change, uint64_t first, uint64_t end)
{
    struct engine *engine = change->engine;
    struct destager *destager = &engine->destager;
    if (engine->context.settings.mode != MODE_WRITETHROUGH)
        return 0;
    /* Without this a block that is written all the time would stay dirty for ever. */
    uint64_t backlog = SHORT_BACKLOG_BLOCKS + (end - first) / BLOCK_SECTORS;
    struct held_run run;
    int result = 0;
    destager->waiting_for_clean++;
    while (result == 0 && engine->index.held_blocks <= backlog &&
           index_find_held(&engine->index, first, end, &run))
        result = throttle_wait(destager, &change->stall, false);
    destager->waiting_for_clean--;
    return result;
}

bool change_may_repeat(struct change *change, int result, bool was_cacheless)
{
    return result && result != -ENOTSUP && !was_cacheless &&
           engine_await_rescue(change->engine) == 0;
}

int change_finish(struct change *change, unsigned flags, int result)
{
    struct engine *engine = change->engine;
    struct counters *counters = &engine->context.counters;
    change_release(change);
    throttle_finish(&engine->destager, &change->stall);
    counters->absorbed_writes += change->absorbed_sectors > 0;
    counters->absorbed_bytes += change->absorbed_sectors * SECTOR_BYTES;
    if (result == 0 && (flags & DCD_FUA))
        result = flush_as_asked(engine, change->log_end, change->bypassed);
    return result;
}
