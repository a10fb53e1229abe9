/*
 * The sectors that are watched, or are to be, from which the superblock's fingerprint is made.
 *
 * Invariant 8 has two halves. The fingerprint in memory accepts whatever a cut could leave in its
 * sectors, so any checkpoint may store it. And a sector is written only once the stored fingerprint
 * accepts the new value, or leaves the sector out. Every sector of that fingerprint is listed here.
 */
#include "backing/internal.h"

#include "base/checksum.h"

static uint32_t first_index(const struct watchlist *list, uint64_t sector)
{
    uint32_t low = 0;
    for (uint32_t high = list->count; low < high;) {
        uint32_t middle = (low + high) / 2;
        if (list->table[middle].watched.sector < sector)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

uint64_t backing_first_watched(const struct backing *backing, uint64_t first, uint64_t end)
{
    const struct watchlist *list = &backing->watches;
    uint32_t i = first_index(list, first);
    return i < list->count ? min_u64(list->table[i].watched.sector, end) : end;
}

struct watch *watch_find(struct backing *backing, uint64_t sector)
{
    struct watchlist *list = &backing->watches;
    uint32_t i = first_index(list, sector);
    return i < list->count && list->table[i].watched.sector == sector ? &list->table[i] : NULL;
}

void watch_share(struct backing *backing)
{
    if (backing->cache)
        cache_set_fingerprint(backing->cache, &backing->fingerprint, backing->label);
    backing->watches.unstored = true;
}

static void rebuild_fingerprint(struct backing *backing)
{
    struct watchlist *list = &backing->watches;
    struct fingerprint *fingerprint = &backing->fingerprint;
    fingerprint->count = 0;
    for (uint32_t i = 0; i < list->count; i++)
        if (list->table[i].watched.count > 0)
            fingerprint->sectors[fingerprint->count++] = list->table[i].watched;
    watch_share(backing);
}

static void leave_out(struct backing *backing, struct watch *watch)
{
    backing->watches.weakened = backing->watches.weakened || watch->watched.count > 0;
    watch->watched.count = 0;
}

void watch_retire(struct backing *backing, struct watch *watch)
{
    watch->rank = WATCH_RETIRED;
    leave_out(backing, watch);
    rebuild_fingerprint(backing);
}

/* Says whether there is room for one more of this rank, if need be in place of a lower one. */
static bool make_room(struct backing *backing, enum watch_rank rank)
{
    struct watchlist *list = &backing->watches;
    struct watch *lowest = NULL;
    uint32_t active = 0;
    uint32_t learned = 0;
    for (struct watch *watch = list->table; watch < list->table + list->count; watch++) {
        if (watch->rank == WATCH_RETIRED)
            continue;
        active++;
        learned += watch->rank != WATCH_HEADER;
        if (!lowest || watch->rank < lowest->rank)
            lowest = watch;
    }
    if (active < LABELLED_WATCHED && (rank == WATCH_HEADER || learned < LEARNED_WATCHES))
        return true;
    if (!lowest || lowest->rank >= rank)
        return false;
    watch_retire(backing, lowest);
    return true;
}

struct watch *watch_add(struct backing *backing, uint64_t sector, enum watch_rank rank)
{
    struct watchlist *list = &backing->watches;
    struct watch *watch = watch_find(backing, sector);
    if (sector >= backing->bytes / SECTOR_BYTES)
        return NULL;
    /* A write that is under way has not taken the turn, and nobody could tell when it lands. */
    if (!watch &&
        (list->count == WATCH_CAPACITY || write_is_under_way(backing, sector, sector + 1)))
        return NULL;
    if ((!watch || watch->rank == WATCH_RETIRED) && !make_room(backing, rank))
        return NULL;
    if (!watch) {
        uint32_t at = first_index(list, sector);
        watch = &list->table[at];
        memmove(watch + 1, watch, (list->count++ - at) * sizeof *watch);
        *watch = (struct watch){.watched.sector = sector};
    }
    watch->rank = rank > watch->rank ? rank : watch->rank;
    return watch;
}

void watch_note_value(struct backing *backing, struct watch *watch, uint32_t value, uint64_t epoch)
{
    watch->known = true;
    watch->value = value;
    watch->epoch = epoch;
    watch->writes = backing->writes;
}

bool watch_value_is_known(const struct backing *backing, const struct watch *watch)
{
    return watch->known && watch->epoch == backing->state.epoch;
}

/* Otherwise no data could be laid over the wrong disk, and nothing need be watched. */
static bool keeps_dirty_data(const struct backing *backing)
{
    return backing->cache && (backing->context->settings.mode == MODE_WRITEBACK ||
                              !cache_health(backing->cache).is_clean);
}

bool watch_is_due(const struct backing *backing, const struct watch *watch, bool at_once)
{
    if (watch->rank == WATCH_RETIRED || watch->watched.count == 1 ||
        (watch->expected && watch->watched.count > 1))
        return false;
    return at_once || watch->rests_until == 0 ||
           (keeps_dirty_data(backing) && context_now(backing->context) >= watch->rests_until);
}

void watch_confirm(struct backing *backing, bool at_once)
{
    struct watchlist *list = &backing->watches;
    bool changed = false;
    for (struct watch *watch = list->table; watch < list->table + list->count; watch++) {
        uint64_t sector = watch->watched.sector;
        if (!watch_is_due(backing, watch, at_once) || !watch_value_is_known(backing, watch) ||
            watch->writes > backing->writes_flushed ||
            write_is_under_way(backing, sector, sector + 1))
            continue;
        watch->watched.count = 1;
        watch->watched.accepted[0] = watch->value;
        changed = true;
    }
    if (changed)
        rebuild_fingerprint(backing);
}

/* If this fails, so has the log, and whoever writes a watched sector looks at that. */
WAITS void watch_store_in_turn(struct backing *backing)
{
    struct watchlist *list = &backing->watches;
    if (!list->unstored)
        return;
    list->unstored = list->weakened = false;
    if (backing->cache)
        cache_store_fingerprint(backing->cache);
    else
        backing_leave_fingerprint(backing);
}

void backing_leave_fingerprint(struct backing *backing)
{
    handover_store_fingerprint(backing->handover, &backing->fingerprint, backing->label);
}

WAITS void backing_store_fingerprint(struct backing *backing)
{
    turn_take(backing->context, &backing->writing_watched);
    rebuild_fingerprint(backing);
    watch_store_in_turn(backing);
    turn_end(backing->context, &backing->writing_watched);
}

static void forget_retired(struct watchlist *list)
{
    uint32_t kept = 0;
    for (uint32_t i = 0; i < list->count; i++)
        if (list->table[i].rank != WATCH_RETIRED)
            list->table[kept++] = list->table[i];
    list->count = kept;
}

/* Only the caller's thread retires sectors, so none is retired during the store. */
WAITS void watch_store(struct backing *backing)
{
    if (!backing->watches.unstored)
        return;
    turn_take(backing->context, &backing->writing_watched);
    watch_store_in_turn(backing);
    if (!cache_is_halted(backing))
        forget_retired(&backing->watches);
    turn_end(backing->context, &backing->writing_watched);
}

WAITS void backing_confirm_watched(struct backing *backing, bool stores)
{
    watch_confirm(backing, false);
    if (stores)
        watch_store(backing);
}

/* A sector with more values than fit is being rewritten often. Left out, it costs nothing more. */
static void allow(struct backing *backing, struct watch *watch, bool is_known, uint32_t value)
{
    struct watched *watched = &watch->watched;
    if (watched->count == 0 || (is_known && watched_accepts(watched, value)))
        return;
    if (is_known && watched->count < MAX_ACCEPTED) {
        watched->accepted[watched->count++] = value;
        backing->watches.weakened = true;
    } else {
        leave_out(backing, watch);
    }
}

/* The first listed sector from this byte on, or the end of the list. */
static struct watch *watch_from(struct backing *backing, uint64_t offset)
{
    return &backing->watches.table[first_index(&backing->watches, offset / SECTOR_BYTES)];
}

static uint32_t value_written(const struct backing *backing, const struct io_request *request,
                              const struct watch *watch)
{
    if (request->kind != IO_WRITE)
        return backing->zero_checksum;
    uint64_t at = watch->watched.sector * SECTOR_BYTES - request->offset;
    return checksum((const uint8_t *)request->buffer + at, SECTOR_BYTES);
}

WAITS void watch_announce(struct backing *backing, const struct io_request *requests, size_t count)
{
    for (const struct io_request *request = requests; request < requests + count; request++) {
        const struct watch *end = watch_from(backing, request->offset + request->bytes);
        for (struct watch *watch = watch_from(backing, request->offset); watch < end; watch++)
            allow(backing, watch, request->kind != IO_DISCARD,
                  value_written(backing, request, watch));
    }
    if (!backing->watches.weakened)
        return;
    rebuild_fingerprint(backing);
    watch_store_in_turn(backing);
}

bool watch_note_written(struct backing *backing, const struct io_request *requests, size_t count,
                        uint64_t epoch, bool by_client)
{
    uint64_t now = context_now(backing->context);
    bool first_change = false;
    for (const struct io_request *request = requests; request < requests + count; request++) {
        const struct watch *end = watch_from(backing, request->offset + request->bytes);
        for (struct watch *watch = watch_from(backing, request->offset); watch < end; watch++) {
            watch_note_value(backing, watch, value_written(backing, request, watch), epoch);
            watch->known = request->kind != IO_DISCARD && request->result == 0;
            watch->expected = watch->unreadable = false;
            if (watch->watched.count == 1)
                continue;
            first_change = first_change || (watch->known && now >= watch->rests_until);
            watch->rests_until = by_client ? now + WATCH_REST : 0;
            watcher_note_change(backing, watch);
        }
    }
    return by_client && first_change && keeps_dirty_data(backing);
}

void backing_expect(struct backing *backing, uint64_t sector, const uint8_t *contents)
{
    struct watch *watch = watch_find(backing, sector);
    allow(backing, watch, true, checksum(contents, SECTOR_BYTES));
    watch->expected = true;
    if (backing->watches.weakened)
        rebuild_fingerprint(backing);
}
