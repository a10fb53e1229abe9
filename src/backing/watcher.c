/*
 * Keeps the fingerprint sharp while the disk is served, in rounds on the destager's thread. A round
 * takes up new partitions and learned sites, reads what they hold, and stores the result. It reads
 * little, and never wakes the data disk.
 */
#include "backing/internal.h"

#include "base/checksum.h"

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

static void divide_into_zones(struct backing *backing)
{
    backing->watcher.sites.zone_sectors = max_u64(divide_up(backing->state.sectors, SITE_ZONES), 1);
}

void watcher_init(struct backing *backing, bool learns)
{
    struct watcher *watcher = &backing->watcher;
    uint64_t now = context_now(backing->context);
    divide_into_zones(backing);
    watcher->sites.last_end = UINT64_MAX;
    watcher->learns = learns;
    watcher->bytes = context_allocate(backing->context, ROUND_READS * BLOCK_BYTES);
    watcher->wanted_at = NEVER;
    watcher->awake_until = now + AWAKE_TIME;
    watcher->refill_at = now + REFILL_INTERVAL;
    watcher->reads_left = FIRST_READS;
    watcher->survey = backing->device->survey;
}

static void want_round_at(struct backing *backing, uint64_t at)
{
    struct watcher *watcher = &backing->watcher;
    if (at >= watcher->wanted_at)
        return;
    watcher->wanted_at = at;
    context_wake(backing->context, EVENT_DESTAGER);
}

void backing_want_round(struct backing *backing)
{
    if (backing->watcher.wanted_at == NEVER)
        want_round_at(backing, context_now(backing->context) + ROUND_DELAY);
}

void watcher_note_size(struct backing *backing)
{
    divide_into_zones(backing);
    backing->watcher.headers_unlisted = true;
    backing_want_round(backing);
}

void backing_note_access(struct backing *backing)
{
    struct watcher *watcher = &backing->watcher;
    uint64_t now = context_now(backing->context);
    if (watcher->working)
        return;
    watcher->awake_until = now + AWAKE_TIME;
    /* This is so whenever the disk has slept, too. */
    if (now >= watcher->refill_at) {
        watcher->refill_at = now + REFILL_INTERVAL;
        watcher->reads_left = LATER_READS;
        want_round_at(backing, now);
    }
}

void backing_note_logged(struct backing *backing, const struct entry *entry, const void *block)
{
    if (backing->watcher.learns &&
        sites_note(&backing->watcher.sites, entry->sector, mask_sectors(entry->mask), block))
        backing_want_round(backing);
}

void watcher_note_change(struct backing *backing, const struct watch *watch)
{
    struct watcher *watcher = &backing->watcher;
    uint64_t sector = watch->watched.sector;
    watcher->headers_changed = watcher->headers_changed || watch->rank == WATCH_HEADER;
    /* An MBR, or a GPT's header with sectors of either size. */
    watcher->table_changed = watcher->table_changed || sector <= 1 || sector == BLOCK_SECTORS;
    backing_want_round(backing);
}

void watcher_spoil(struct backing *backing, uint64_t first, uint64_t end)
{
    struct watcher *watcher = &backing->watcher;
    for (size_t i = 0; i < watcher->reading_count; i++) {
        struct reading *reading = &watcher->readings[i];
        if (first < reading->site.sector + reading->site.sectors && reading->site.sector < end)
            reading->spoiled = true;
    }
}

static bool can_work(const struct backing *backing)
{
    const struct monitor *disk = &backing->context->data;
    return backing->cache && !cache_is_halted(backing) && !backing->state.away &&
           !disk->flushes.present;
}

/* A file system's own header may lie where a table would, so vain surveys grow rare. */
WAITS static void survey(struct backing *backing)
{
    struct watcher *watcher = &backing->watcher;
    struct survey found = {0};
    watcher->table_changed = watcher->headers_changed = false;
    if (backing_survey(backing, &found))
        return;
    bool same = found.partition_count == watcher->survey.partition_count &&
                memcmp(found.partition_offsets, watcher->survey.partition_offsets,
                       found.partition_count * sizeof found.partition_offsets[0]) == 0;
    watcher->survey_delay =
        same ? clamp_u64(2 * watcher->survey_delay, FIRST_SURVEY_DELAY, LONGEST_SURVEY_DELAY) : 0;
    watcher->survey_at = context_now(backing->context) + watcher->survey_delay;
    watcher->headers_unlisted = watcher->headers_unlisted || !same;
    watcher->survey = found;
    if (backing->label.contents_id != found.contents_id) {
        backing->label.contents_id = found.contents_id;
        watch_share(backing);
    }
}

WAITS static void follow_partitions(struct backing *backing, bool awake)
{
    struct watcher *watcher = &backing->watcher;
    if (watcher->table_changed && awake && context_now(backing->context) >= watcher->survey_at)
        survey(backing);
    if (watcher->table_changed && awake)
        want_round_at(backing, watcher->survey_at);
    if (watcher->headers_unlisted)
        watcher->headers_unlisted = !identity_list_headers(backing, &watcher->survey);
    if (watcher->headers_unlisted)
        backing_want_round(backing);
}

/* Says whether the round has room for the read. If it has none, another round follows. */
static bool plan_read(struct backing *backing, const struct site *site, enum watch_rank rank)
{
    struct watcher *watcher = &backing->watcher;
    if (watcher->reading_count == ROUND_READS) {
        backing_want_round(backing);
        return false;
    }
    watcher->readings[watcher->reading_count++] = (struct reading){*site, rank, false};
    watcher->reads_left -= rank != WATCH_HEADER;
    return true;
}

static void plan_unknown_sectors(struct backing *backing, bool at_once)
{
    struct watchlist *list = &backing->watches;
    for (struct watch *watch = list->table; watch < list->table + list->count; watch++)
        if (watch_is_due(backing, watch, at_once) && !watch_value_is_known(backing, watch) &&
            !watch->unreadable && (watch->rank == WATCH_HEADER || backing->watcher.reads_left > 0))
            (void)plan_read(backing, &(struct site){.sector = watch->watched.sector, .sectors = 1},
                            watch->rank);
}

static bool is_listed(const struct backing *backing, const struct site *site)
{
    const struct watchlist *list = &backing->watches;
    for (const struct watch *watch = list->table; watch < list->table + list->count; watch++)
        if ((watch->rank == WATCH_BUSY || watch->rank == WATCH_EARLY) &&
            watch->site == site->sector)
            return true;
    return false;
}

/* Only a site that is much busier than one that is watched is worth another read. */
static bool make_room_for_busy(struct backing *backing, const struct site *site, unsigned planned)
{
    struct sites *sites = &backing->watcher.sites;
    struct watchlist *list = &backing->watches;
    struct watch *idlest = NULL;
    unsigned count = planned;
    for (struct watch *watch = list->table; watch < list->table + list->count; watch++) {
        if (watch->rank != WATCH_BUSY)
            continue;
        count++;
        if (!idlest || sites_hits(sites, watch->site) < sites_hits(sites, idlest->site))
            idlest = watch;
    }
    if (count < BUSY_SITES)
        return true;
    if (!idlest || site->hits <= 2 * sites_hits(sites, idlest->site) + 2 * BUSY_SITES)
        return false;
    sites_give_back(sites, idlest->site);
    watch_retire(backing, idlest);
    return true;
}

static struct watch *list_site(struct backing *backing, const struct site *site,
                               enum watch_rank rank, const uint8_t *on_disk)
{
    uint64_t sector = site->sector + site_choose_sector(site, on_disk, backing->zero_checksum);
    struct watch *watch = watch_add(backing, sector, rank);
    if (watch && site->has_sums)
        watch->site = site->sector;
    return watch;
}

/* With no read to spare, it is listed all the same: destaging it will tell its value. */
static bool take_site(struct backing *backing, struct site *site, enum watch_rank rank)
{
    if (backing->watcher.reads_left == 0)
        (void)list_site(backing, site, rank, NULL);
    else if (!plan_read(backing, site, rank))
        return false;
    site->taken = true;
    return true;
}

static void plan_sites(struct backing *backing)
{
    struct watcher *watcher = &backing->watcher;
    struct site *site = NULL;
    while ((site = sites_offer_early(&watcher->sites)))
        if (!take_site(backing, site, WATCH_EARLY))
            return;
    /* A busy site may be an early one too, which is listed once it has been read. */
    if (watcher->reading_count > 0) {
        backing_want_round(backing);
        return;
    }
    while ((site = sites_offer_busy(&watcher->sites))) {
        if (is_listed(backing, site))
            site->taken = true;
        else if (!make_room_for_busy(backing, site, (unsigned)watcher->reading_count) ||
                 !take_site(backing, site, WATCH_BUSY))
            return;
    }
}

WAITS static void adopt(struct backing *backing, const struct reading *reading,
                        const struct io_request *request, uint64_t epoch)
{
    const struct site *site = &reading->site;
    if (reading->spoiled || backing->state.away ||
        write_is_under_way(backing, site->sector, site->sector + site->sectors)) {
        if (site->has_sums)
            sites_give_back(&backing->watcher.sites, site->sector);
        backing_want_round(backing);
        return;
    }
    uint8_t *bytes = request->result ? NULL : request->buffer;
    struct watch *watch = site->has_sums ? list_site(backing, site, reading->rank, bytes)
                                         : watch_find(backing, site->sector);
    if (!watch || watch->watched.count == 1)
        return;
    watch->unreadable = !bytes;
    if (!bytes)
        return;
    bytes += (watch->watched.sector - site->sector) * SECTOR_BYTES;
    if (backing->reads_may_mislead)
        watch->unreadable =
            write_back_as_read(backing, watch->watched.sector, bytes, &reading->spoiled) != 0 &&
            !backing->state.away;
    else
        watch_note_value(backing, watch, checksum(bytes, SECTOR_BYTES), epoch);
}

WAITS static void read_planned(struct backing *backing)
{
    struct watcher *watcher = &backing->watcher;
    struct io_request requests[ROUND_READS];
    size_t count = watcher->reading_count;
    if (count == 0)
        return;
    for (size_t i = 0; i < count; i++) {
        const struct site *site = &watcher->readings[i].site;
        requests[i] =
            io_sectors(IO_READ, site->sector, site->sectors, watcher->bytes + i * BLOCK_BYTES);
    }
    uint64_t epoch = backing->state.epoch;
    /* On a shared disk these reads would mislead the gap's tuner as it takes its first times. */
    backing->context->cache.distrusted_until = NEVER;
    /* nbdkit 1.32 aborts if it is hung up on with several replies due, as after a stall. */
    size_t step = is_remote(backing) ? 1 : count;
    for (size_t i = 0; i < count; i += step)
        (void)backing_run(backing, &(struct io_batch){.requests = requests + i, .count = step});
    backing->context->cache.distrusted_until = context_now(backing->context);
    for (size_t i = 0; i < count; i++)
        adopt(backing, &watcher->readings[i], &requests[i], epoch);
    watcher->reading_count = 0;
}

WAITS static void confirm_and_store(struct backing *backing, bool at_once)
{
    const struct watchlist *list = &backing->watches;
    uint64_t now = context_now(backing->context);
    bool unflushed = false;
    for (const struct watch *watch = list->table; watch < list->table + list->count; watch++) {
        if (watch_is_due(backing, watch, at_once) && watch_value_is_known(backing, watch))
            unflushed = unflushed || watch->writes > backing->writes_flushed;
        else if (watch->watched.count != 1 && watch->rests_until > now)
            want_round_at(backing, watch->rests_until);
    }
    if (unflushed)
        (void)backing_flush(backing, backing->state.epoch);
    watch_confirm(backing, at_once);
    watch_store(backing);
}

WAITS static void run_round(struct backing *backing, bool may_read, bool at_once)
{
    struct watcher *watcher = &backing->watcher;
    watcher->wanted_at = NEVER;
    watcher->working = true;
    follow_partitions(backing, may_read);
    if (may_read) {
        plan_unknown_sectors(backing, at_once);
        plan_sites(backing);
        read_planned(backing);
    }
    confirm_and_store(backing, at_once);
    watcher->working = false;
}

WAITS bool backing_watch(struct backing *backing, struct alarm *alarm)
{
    struct watcher *watcher = &backing->watcher;
    uint64_t quiet_at =
        min_u64(backing->context->last_request_at + ROUND_DELAY, watcher->busy_round_at);
    if (!can_work(backing) || !alarm_is_due(alarm, max_u64(watcher->wanted_at, quiet_at)))
        return false;
    run_round(backing, alarm->now < watcher->awake_until, false);
    uint64_t took = context_now(backing->context) - alarm->now;
    watcher->busy_round_at = alarm->now + min_u64(BUSY_SHARE * took, LONGEST_BUSY_INTERVAL);
    return true;
}

WAITS void backing_finish(struct backing *backing, bool keeps)
{
    struct watcher *watcher = &backing->watcher;
    if (watcher->headers_changed && can_work(backing))
        survey(backing);
    watcher->reads_left = FIRST_READS;
    watcher->wanted_at = 0;
    for (unsigned i = 0; i < WATCH_CAPACITY / ROUND_READS; i++)
        if (watcher->wanted_at != NEVER && can_work(backing))
            run_round(backing, keeps, true);
}
