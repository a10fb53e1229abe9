#include "destage/watch.h"

#include <string.h>

#include "base/checksum.h"
#include "destage/home.h"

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

uint64_t watch_first_in(const struct home *home, uint64_t first, uint64_t end)
{
    const struct watchlist *list = &home->watches;
    uint32_t i = first_index(list, first);
    return i < list->count ? min_u64(list->table[i].watched.sector, end) : end;
}

struct watch *watch_find(struct home *home, uint64_t sector)
{
    struct watchlist *list = &home->watches;
    uint32_t i = first_index(list, sector);
    return i < list->count && list->table[i].watched.sector == sector ? &list->table[i] : NULL;
}

static void publish(struct home *home)
{
    struct watchlist *list = &home->watches;
    struct fingerprint *fingerprint = &home->log->super.fingerprint;
    fingerprint->count = 0;
    for (uint32_t i = 0; i < list->count; i++)
        if (list->table[i].watched.count > 0)
            fingerprint->sectors[fingerprint->count++] = list->table[i].watched;
    list->unstored = true;
}

static void leave_out(struct home *home, struct watch *watch)
{
    home->watches.weakened = home->watches.weakened || watch->watched.count > 0;
    watch->watched.count = 0;
}

void watch_retire(struct home *home, struct watch *watch)
{
    watch->rank = WATCH_RETIRED;
    leave_out(home, watch);
    publish(home);
}

/* Says whether there is room for one more of this rank, if need be in place of a lower one. */
static bool make_room(struct home *home, enum watch_rank rank)
{
    struct watchlist *list = &home->watches;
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
    watch_retire(home, lowest);
    return true;
}

struct watch *watch_add(struct home *home, uint64_t sector, enum watch_rank rank)
{
    struct watchlist *list = &home->watches;
    struct watch *watch = watch_find(home, sector);
    if (sector >= home->bytes / SECTOR_BYTES)
        return NULL;
    /* A write that is under way has not taken the turn, and nobody could tell when it lands. */
    if (!watch && (list->count == WATCH_CAPACITY || home_is_writing(home, sector, sector + 1)))
        return NULL;
    if ((!watch || watch->rank == WATCH_RETIRED) && !make_room(home, rank))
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

void watch_note_value(struct home *home, struct watch *watch, uint32_t value, uint64_t mishaps)
{
    watch->known = true;
    watch->value = value;
    watch->mishaps = mishaps;
    watch->writes = home->writes;
}

bool watch_value_is_known(const struct home *home, const struct watch *watch)
{
    return watch->known && watch->mishaps == home->mishaps;
}

/* Otherwise no data could be laid over the wrong disk, and nothing need be watched. */
static bool keeps_dirty_data(const struct home *home)
{
    return home->context->settings.mode == MODE_WRITEBACK || !index_holds_nothing(home->index);
}

bool watch_is_due(const struct home *home, const struct watch *watch, bool at_once)
{
    if (watch->rank == WATCH_RETIRED || watch->watched.count == 1 ||
        (watch->expected && watch->watched.count > 1))
        return false;
    return at_once || watch->rests_until == 0 ||
           (keeps_dirty_data(home) && context_now(home->context) >= watch->rests_until);
}

void watch_settle(struct home *home, bool at_once)
{
    struct watchlist *list = &home->watches;
    bool changed = false;
    for (struct watch *watch = list->table; watch < list->table + list->count; watch++) {
        uint64_t sector = watch->watched.sector;
        if (!watch_is_due(home, watch, at_once) || !watch_value_is_known(home, watch) ||
            watch->writes > home->writes_flushed || home_is_writing(home, sector, sector + 1))
            continue;
        watch->watched.count = 1;
        watch->watched.accepted[0] = watch->value;
        changed = true;
    }
    if (changed)
        publish(home);
}

/* If this fails, so has the log, and whoever writes a watched sector looks at that. */
void watch_store_in_turn(struct home *home)
{
    struct watchlist *list = &home->watches;
    if (!list->unstored)
        return;
    list->unstored = list->weakened = false;
    (void)log_store_superblock(home->log);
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
void watch_store(struct home *home)
{
    if (!home->watches.unstored)
        return;
    home_take_turn(home, &home->guarding);
    watch_store_in_turn(home);
    if (!home->log->failed)
        forget_retired(&home->watches);
    home_end_turn(home, &home->guarding);
}

/* A sector with more values than fit is being rewritten often. Left out, it costs nothing more. */
static void allow(struct home *home, struct watch *watch, bool is_known, uint32_t value)
{
    struct watched *watched = &watch->watched;
    if (watched->count == 0 || (is_known && watched_accepts(watched, value)))
        return;
    if (is_known && watched->count < MAX_ACCEPTED) {
        watched->accepted[watched->count++] = value;
        home->watches.weakened = true;
    } else {
        leave_out(home, watch);
    }
}

static void store_if_weakened(struct home *home)
{
    if (!home->watches.weakened)
        return;
    publish(home);
    watch_store_in_turn(home);
}

/* Walks the listed sectors that some requests write, with the values that they put there. */
struct touches {
    struct home *home;
    const struct io_request *request, *end;
    uint64_t from;
    struct watch *watch;
    bool is_known;
    uint32_t value;
};

static bool next_touch(struct touches *touches)
{
    struct watchlist *list = &touches->home->watches;
    for (; touches->request < touches->end; touches->request++, touches->from = 0) {
        const struct io_request *request = touches->request;
        uint32_t i = first_index(list, max_u64(touches->from, request->offset / SECTOR_BYTES));
        if (i == list->count)
            continue;
        touches->watch = &list->table[i];
        uint64_t at = touches->watch->watched.sector * SECTOR_BYTES - request->offset;
        if (at >= request->bytes)
            continue;
        touches->from = touches->watch->watched.sector + 1;
        touches->is_known = request->kind != IO_DISCARD;
        touches->value = request->kind == IO_WRITE
                             ? checksum((const uint8_t *)request->buffer + at, SECTOR_BYTES)
                             : touches->home->zero_checksum;
        return true;
    }
    return false;
}

void watch_announce(struct home *home, const struct io_request *requests, size_t count)
{
    struct touches touches = {.home = home, .request = requests, .end = requests + count};
    while (next_touch(&touches))
        allow(home, touches.watch, touches.is_known, touches.value);
    store_if_weakened(home);
}

bool watch_note_written(struct home *home, const struct io_request *requests, size_t count,
                        uint64_t mishaps, bool by_client)
{
    uint64_t now = context_now(home->context);
    bool first_change = false;
    struct touches touches = {.home = home, .request = requests, .end = requests + count};
    while (next_touch(&touches)) {
        struct watch *watch = touches.watch;
        watch_note_value(home, watch, touches.value, mishaps);
        watch->known = touches.is_known && touches.request->result == 0;
        watch->expected = watch->unreadable = false;
        if (watch->watched.count == 1)
            continue;
        first_change = first_change || (watch->known && now >= watch->rests_until);
        watch->rests_until = by_client ? now + WATCH_REST : 0;
        watcher_note_change(home, watch);
    }
    return by_client && first_change && keeps_dirty_data(home);
}

void watch_expect(struct home *home, uint64_t sector, const uint8_t *contents)
{
    struct watch *watch = watch_find(home, sector);
    allow(home, watch, true, checksum(contents, SECTOR_BYTES));
    watch->expected = true;
    if (home->watches.weakened)
        publish(home);
}
