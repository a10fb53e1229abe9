#include "destage/watcher.h"

#include <string.h>

#include "base/checksum.h"
#include "destage/home.h"

/* A round waits this long for more to do, and for a pause in the requests. */
#define ROUND_DELAY (20 * MILLISECOND)
/* With no pause, rounds take one part in this many of the time. */
#define BUSY_SHARE 50U
#define LONGEST_BUSY_INTERVAL (10 * SECOND)
/* Shorter than any drive's timer for standby. */
#define AWAKE_TIME (60 * SECOND)
#define FIRST_READS 48U
#define LATER_READS 8U
#define REFILL_INTERVAL (60 * SECOND)
#define FIRST_SURVEY_DELAY (200 * MILLISECOND)
#define LONGEST_SURVEY_DELAY (600 * SECOND)

void watcher_init(struct home *home)
{
    struct watcher *watcher = &home->watcher;
    uint64_t now = context_now(home->context);
    places_init(&watcher->places, home_sectors(home));
    watcher->wanted_at = NEVER;
    watcher->awake_until = now + AWAKE_TIME;
    watcher->refill_at = now + REFILL_INTERVAL;
    watcher->reads_left = FIRST_READS;
    watcher->survey = home->device->survey;
}

static void want_round_at(struct home *home, uint64_t at)
{
    struct watcher *watcher = &home->watcher;
    if (at >= watcher->wanted_at)
        return;
    watcher->wanted_at = at;
    context_wake(home->context, EVENT_DESTAGER);
}

void watcher_want_round(struct home *home)
{
    if (home->watcher.wanted_at == NEVER)
        want_round_at(home, context_now(home->context) + ROUND_DELAY);
}

void watcher_note_access(struct home *home)
{
    struct watcher *watcher = &home->watcher;
    uint64_t now = context_now(home->context);
    if (watcher->working)
        return;
    watcher->awake_until = now + AWAKE_TIME;
    /* This is so whenever the disk has slept, too. */
    if (now >= watcher->refill_at) {
        watcher->refill_at = now + REFILL_INTERVAL;
        watcher->reads_left = LATER_READS;
        want_round_at(home, now);
    }
}

void watcher_note_logged(struct home *home, const struct entry *entry, const void *block)
{
    if (home->learns &&
        places_note(&home->watcher.places, entry->sector, mask_sectors(entry->mask), block))
        watcher_want_round(home);
}

void watcher_note_change(struct home *home, const struct watch *watch)
{
    struct watcher *watcher = &home->watcher;
    uint64_t sector = watch->watched.sector;
    watcher->headers_changed = watcher->headers_changed || watch->rank == WATCH_HEADER;
    /* An MBR, or a GPT's header with sectors of either size. */
    watcher->table_changed = watcher->table_changed || sector <= 1 || sector == BLOCK_SECTORS;
    watcher_want_round(home);
}

void watcher_spoil(struct home *home, uint64_t first, uint64_t end)
{
    struct watcher *watcher = &home->watcher;
    for (size_t i = 0; i < watcher->reading_count; i++) {
        struct reading *reading = &watcher->readings[i];
        if (first < reading->place.sector + reading->place.sectors && reading->place.sector < end)
            reading->spoiled = true;
    }
}

static bool can_work(const struct home *home)
{
    const struct monitor *disk = &home->context->data;
    return !home->log->failed && !home->away && !disk->flushes.present;
}

uint64_t watcher_due_at(const struct home *home, uint64_t last_request_at)
{
    const struct watcher *watcher = &home->watcher;
    if (!can_work(home))
        return NEVER;
    return max_u64(watcher->wanted_at,
                   min_u64(last_request_at + ROUND_DELAY, watcher->busy_round_at));
}

/* A file system's own header may lie where a table would, so vain surveys grow rare. */
static void survey(struct home *home)
{
    struct watcher *watcher = &home->watcher;
    struct survey found = {0};
    watcher->table_changed = watcher->headers_changed = false;
    if (home_survey(home, &found))
        return;
    bool same = found.partition_count == watcher->survey.partition_count &&
                memcmp(found.partition_offsets, watcher->survey.partition_offsets,
                       found.partition_count * sizeof found.partition_offsets[0]) == 0;
    watcher->survey_delay =
        same ? clamp_u64(2 * watcher->survey_delay, FIRST_SURVEY_DELAY, LONGEST_SURVEY_DELAY) : 0;
    watcher->survey_at = context_now(home->context) + watcher->survey_delay;
    watcher->headers_unlisted = watcher->headers_unlisted || !same;
    watcher->survey = found;
    struct disk_label *label = &home->log->super.label;
    home->watches.unstored = home->watches.unstored || label->contents_id != found.contents_id;
    label->contents_id = found.contents_id;
}

static void follow_partitions(struct home *home, bool awake)
{
    struct watcher *watcher = &home->watcher;
    if (watcher->table_changed && awake && context_now(home->context) >= watcher->survey_at)
        survey(home);
    if (watcher->table_changed && awake)
        want_round_at(home, watcher->survey_at);
    if (watcher->headers_unlisted)
        watcher->headers_unlisted = !identity_list_headers(home, &watcher->survey);
    if (watcher->headers_unlisted)
        watcher_want_round(home);
}

/* Says whether the round has room for the read. If it has none, another round follows. */
static bool plan_read(struct home *home, const struct place_of_use *place, enum watch_rank rank)
{
    struct watcher *watcher = &home->watcher;
    if (watcher->reading_count == ROUND_READS) {
        watcher_want_round(home);
        return false;
    }
    watcher->readings[watcher->reading_count++] = (struct reading){*place, rank, false};
    watcher->reads_left -= rank != WATCH_HEADER;
    return true;
}

static void plan_unknown_sectors(struct home *home, bool at_once)
{
    struct watchlist *list = &home->watches;
    for (struct watch *watch = list->table; watch < list->table + list->count; watch++)
        if (watch_is_due(home, watch, at_once) && !watch_value_is_known(home, watch) &&
            !watch->unreadable && (watch->rank == WATCH_HEADER || home->watcher.reads_left > 0))
            (void)plan_read(home,
                            &(struct place_of_use){.sector = watch->watched.sector, .sectors = 1},
                            watch->rank);
}

static bool is_listed(const struct home *home, const struct place_of_use *place)
{
    const struct watchlist *list = &home->watches;
    for (const struct watch *watch = list->table; watch < list->table + list->count; watch++)
        if ((watch->rank == WATCH_BUSY || watch->rank == WATCH_EARLY) &&
            watch->place == place->sector)
            return true;
    return false;
}

/* Only a place that is much busier than one that is watched is worth another read. */
static bool make_room_for_busy(struct home *home, const struct place_of_use *place,
                               unsigned planned)
{
    struct places *places = &home->watcher.places;
    struct watchlist *list = &home->watches;
    struct watch *idlest = NULL;
    unsigned count = planned;
    for (struct watch *watch = list->table; watch < list->table + list->count; watch++) {
        if (watch->rank != WATCH_BUSY)
            continue;
        count++;
        if (!idlest || places_hits(places, watch->place) < places_hits(places, idlest->place))
            idlest = watch;
    }
    if (count < BUSY_PLACES)
        return true;
    if (!idlest || place->hits <= 2 * places_hits(places, idlest->place) + 2 * BUSY_PLACES)
        return false;
    places_give_back(places, idlest->place);
    watch_retire(home, idlest);
    return true;
}

static struct watch *list_place(struct home *home, const struct place_of_use *place,
                                enum watch_rank rank, const uint8_t *on_disk)
{
    uint64_t sector = place->sector + place_choose_sector(place, on_disk, home->zero_checksum);
    struct watch *watch = watch_add(home, sector, rank);
    if (watch && place->has_sums)
        watch->place = place->sector;
    return watch;
}

/* With no read to spare, it is listed all the same: destaging it will tell its value for nothing.
 */
static bool take_place(struct home *home, struct place_of_use *place, enum watch_rank rank)
{
    if (home->watcher.reads_left == 0)
        (void)list_place(home, place, rank, NULL);
    else if (!plan_read(home, place, rank))
        return false;
    place->taken = true;
    return true;
}

static void plan_places(struct home *home)
{
    struct watcher *watcher = &home->watcher;
    struct place_of_use *place = NULL;
    while ((place = places_offer_early(&watcher->places)))
        if (!take_place(home, place, WATCH_EARLY))
            return;
    /* A busy place may be an early one too, which is listed once it has been read. */
    if (watcher->reading_count > 0) {
        watcher_want_round(home);
        return;
    }
    while ((place = places_offer_busy(&watcher->places))) {
        if (is_listed(home, place))
            place->taken = true;
        else if (!make_room_for_busy(home, place, (unsigned)watcher->reading_count) ||
                 !take_place(home, place, WATCH_BUSY))
            return;
    }
}

/* Waits. */
static void adopt(struct home *home, const struct reading *reading,
                  const struct io_request *request, uint64_t mishaps)
{
    const struct place_of_use *place = &reading->place;
    if (reading->spoiled || home->away ||
        home_is_writing(home, place->sector, place->sector + place->sectors)) {
        if (place->has_sums)
            places_give_back(&home->watcher.places, place->sector);
        watcher_want_round(home);
        return;
    }
    uint8_t *bytes = request->result ? NULL : request->buffer;
    struct watch *watch = place->has_sums ? list_place(home, place, reading->rank, bytes)
                                          : watch_find(home, place->sector);
    if (!watch || watch->watched.count == 1)
        return;
    watch->unreadable = !bytes;
    if (!bytes)
        return;
    bytes += (watch->watched.sector - place->sector) * SECTOR_BYTES;
    if (home->reads_may_mislead)
        watch->unreadable =
            home_pin_sector(home, watch->watched.sector, bytes, &reading->spoiled) != 0 &&
            !home->away;
    else
        watch_note_value(home, watch, checksum(bytes, SECTOR_BYTES), mishaps);
}

/* Waits. */
static void read_planned(struct home *home)
{
    struct watcher *watcher = &home->watcher;
    struct io_request requests[ROUND_READS];
    size_t count = watcher->reading_count;
    if (count == 0)
        return;
    for (size_t i = 0; i < count; i++) {
        const struct place_of_use *place = &watcher->readings[i].place;
        requests[i] =
            (struct io_request){IO_READ, place->sector * SECTOR_BYTES,
                                place->sectors * SECTOR_BYTES, watcher->bytes + i * BLOCK_BYTES, 0};
    }
    uint64_t mishaps = home->mishaps;
    /* On a shared disk these reads would mislead the gap's tuner, just as it takes its first times.
     */
    spacing_distrust_until(home->log, NEVER);
    /* nbdkit 1.32 aborts if it is hung up on with several replies due, as after a stall. */
    size_t step = home_is_remote(home) ? 1 : count;
    for (size_t i = 0; i < count; i += step)
        (void)home_run(home, &(struct io_batch){.requests = requests + i, .count = step}, NULL,
                       NULL);
    spacing_distrust_until(home->log, context_now(home->context));
    for (size_t i = 0; i < count; i++)
        adopt(home, &watcher->readings[i], &requests[i], mishaps);
    watcher->reading_count = 0;
}

/* Waits. */
static void settle_and_store(struct home *home, bool at_once)
{
    const struct watchlist *list = &home->watches;
    uint64_t now = context_now(home->context);
    bool unflushed = false;
    for (const struct watch *watch = list->table; watch < list->table + list->count; watch++) {
        if (watch_is_due(home, watch, at_once) && watch_value_is_known(home, watch))
            unflushed = unflushed || watch->writes > home->writes_flushed;
        else if (watch->watched.count != 1 && watch->rests_until > now)
            want_round_at(home, watch->rests_until);
    }
    if (unflushed)
        (void)home_flush(home, home->mishaps);
    watch_settle(home, at_once);
    watch_store(home);
}

static void run_round(struct home *home, bool may_read, bool at_once)
{
    struct watcher *watcher = &home->watcher;
    watcher->wanted_at = NEVER;
    watcher->working = true;
    follow_partitions(home, may_read);
    if (may_read) {
        plan_unknown_sectors(home, at_once);
        plan_places(home);
        read_planned(home);
    }
    settle_and_store(home, at_once);
    watcher->working = false;
}

void watcher_round(struct home *home)
{
    struct watcher *watcher = &home->watcher;
    uint64_t start = context_now(home->context);
    run_round(home, start < watcher->awake_until, false);
    uint64_t took = context_now(home->context) - start;
    watcher->busy_round_at = start + min_u64(BUSY_SHARE * took, LONGEST_BUSY_INTERVAL);
}

void watcher_finish(struct home *home, bool keeps)
{
    struct watcher *watcher = &home->watcher;
    if (watcher->headers_changed && can_work(home))
        survey(home);
    watcher->reads_left = FIRST_READS;
    watcher->wanted_at = 0;
    for (unsigned i = 0; i < WATCH_CAPACITY / ROUND_READS; i++)
        if (watcher->wanted_at != NEVER && can_work(home))
            run_round(home, keeps, true);
}
