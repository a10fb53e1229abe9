#include "history.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/error.h"

struct version {
    const struct sector *content; /* NULL after a trim that leaves it undefined */
    const struct change *change;
    const struct version *older; /* by `begin` */
};

static const struct change origin = {.due = NEVER, .succeeded = true, .durable = true};

void history_start(struct history *history, const struct sector **contents, uint64_t sectors)
{
    arena_rewind(&history->arena);
    history->sectors = sectors;
    history->newest = resize_or_die(history->newest, sectors, sizeof(void *));
    history->unsettled = NULL;
    history->ordered = false;
    for (uint64_t sector = 0; sector < sectors; sector++) {
        history->newest[sector] = NULL;
        history_add(history, &origin, sector, contents[sector]);
    }
}

void history_free(struct history *history)
{
    free(history->newest);
    arena_free(&history->arena);
}

struct change *history_branch(struct history *branch, const struct history *history)
{
    arena_rewind(&branch->arena);
    branch->sectors = history->sectors;
    branch->tick = history->tick;
    branch->time = history->time;
    branch->newest = resize_or_die(branch->newest, history->sectors, sizeof(void *));
    memcpy(branch->newest, history->newest, history->sectors * sizeof(void *));
    branch->unsettled = history->unsettled;
    branch->ordered = history->ordered;

    size_t count = 0;
    for (const struct change *change = history->unsettled; change; change = change->next)
        count++;
    struct change *saved = resize_or_die(NULL, count, sizeof *saved);
    count = 0;
    for (const struct change *change = history->unsettled; change; change = change->next)
        saved[count++] = *change;
    return saved;
}

void history_end_branch(struct history *history, struct change *saved)
{
    size_t count = 0;
    for (struct change *change = history->unsettled; change; change = change->next)
        *change = saved[count++];
    free(saved);
}

uint64_t history_tick(struct history *history)
{
    return ++history->tick;
}

struct change *history_begin(struct history *history)
{
    struct change *change = arena_take(&history->arena, sizeof *change);
    *change = (struct change){.begin = history->tick,
                              .end = NEVER,
                              .fenced = NEVER,
                              .due = NEVER,
                              .durable_tick = NEVER,
                              .next = history->unsettled};
    history->unsettled = change;
    return change;
}

void history_add(struct history *history, const struct change *change, uint64_t sector,
                 const struct sector *content)
{
    struct version *version = arena_take(&history->arena, sizeof *version);
    *version = (struct version){content, change, history->newest[sector]};
    history->newest[sector] = version;
}

void history_end(struct history *history, struct change *change, bool succeeded)
{
    change->end = history_tick(history);
    change->succeeded = succeeded;
}

void history_make_durable(const struct history *history, struct change *change)
{
    if (change->durable)
        return;
    change->durable = true;
    change->durable_tick = history->tick;
    change->durable_time = history->time;
}

static void settle(struct history *history, uint64_t before_tick, uint64_t now)
{
    for (struct change **link = &history->unsettled; *link;) {
        struct change *change = *link;
        if (change->succeeded && (change->end < before_tick || change->due < now))
            history_make_durable(history, change);
        if (change->durable)
            *link = change->next;
        else
            link = &change->next;
    }
}

void history_flushed(struct history *history, uint64_t begin)
{
    settle(history, begin, 0);
}

void history_age(struct history *history, uint64_t now)
{
    history->time = now;
    settle(history, 0, now);
}

void history_stop_clock(struct history *history, uint64_t now)
{
    history_age(history, now);
    for (struct change *change = history->unsettled; change; change = change->next)
        change->due = NEVER;
}

void history_fenced(struct history *history, uint64_t begin, struct change *own)
{
    uint64_t end = history_tick(history);
    history->ordered = true;
    for (struct change *change = history->unsettled; change; change = change->next)
        if (change->succeeded && (change->end < begin || change == own))
            change->fenced = min_u64(change->fenced, end);
}

const struct sector *history_certain(const struct history *history, uint64_t sector)
{
    const struct version *newest = history->newest[sector];
    if (!newest->change->succeeded)
        return NULL;
    for (const struct version *version = newest->older; version; version = version->older)
        if (version->change->end > newest->change->begin)
            return NULL;
    return newest->content;
}

bool history_quiet_since(const struct history *history, uint64_t sector, uint64_t tick)
{
    for (const struct version *version = history->newest[sector]; version; version = version->older)
        if (version->change->end > tick)
            return false;
    return true;
}

static bool matches(const struct version *version, const struct sector *content)
{
    return !version->content || memcmp(version->content, content, SECTOR_BYTES) == 0;
}

/* A search through a sector's versions, newest first, for those that explain its content. */
struct search {
    const struct version *next;
    const struct sector *content;
    struct owed owed;
    const struct change *binding; /* the newest that must show: it hides all that ended before */
};

static const struct version *next_match(struct search *search)
{
    while (search->next) {
        const struct version *version = search->next;
        const struct change *change = version->change;
        search->next = version->older;
        if (search->binding && change->end < search->binding->begin)
            continue;
        if (!search->binding && change->succeeded && change->end < search->owed.before &&
            (change->durable || !search->owed.only_durable) &&
            (!search->owed.by_time || change->durable_time < search->owed.by_time))
            search->binding = change;
        if (matches(version, search->content))
            return version;
    }
    return NULL;
}

static bool explain(const struct history *history, uint64_t sector, const struct search *search,
                    struct dcd_error *why)
{
    uint64_t due = search->binding ? search->binding->begin : 0;
    const struct version *version = history->newest[sector];
    while (version && !matches(version, search->content))
        version = version->older;
    if (!version)
        return FAIL(
            why, false, "sector %" PRIu64 " holds %s, and should hold write %" PRIu64, sector,
            memcmp(search->content, &zero_sector, SECTOR_BYTES) ? "foreign data" : "zeroes", due);
    return FAIL(why, false, "sector %" PRIu64 " is stale: it holds write %" PRIu64 ", not %" PRIu64,
                sector, version->change->begin, due);
}

bool history_allows(const struct history *history, uint64_t sector, const struct sector *content,
                    struct owed owed, struct dcd_error *why)
{
    struct search search = {history->newest[sector], content, owed, NULL};
    return next_match(&search) || explain(history, sector, &search, why);
}

/* The order is broken if a write is missing though one that began after its barrier is present. */
struct order {
    const struct change *missing, *present;
    uint64_t missing_sector, present_sector;
};

/* A durable write that is missing has been rewound, so it orders the writes as a barrier does. */
static uint64_t fence_of(const struct change *change)
{
    return min_u64(change->fenced, change->durable_tick);
}

/* Where several versions match, as zeroes do, the engine gets the benefit of the doubt. */
static void note_order(struct order *order, const struct history *history, uint64_t sector,
                       const struct version *match, struct search *search)
{
    const struct change *earliest = match->change;
    uint64_t last_end = earliest->end;
    while ((match = next_match(search))) {
        earliest = match->change;
        last_end = max_u64(last_end, earliest->end);
    }
    if (earliest->begin > order->present->begin) {
        order->present = earliest;
        order->present_sector = sector;
    }
    for (const struct version *version = history->newest[sector];
         version && version->change->begin > last_end; version = version->older) {
        if (!order->missing || fence_of(version->change) < fence_of(order->missing)) {
            order->missing = version->change;
            order->missing_sector = sector;
        }
    }
}

bool history_allows_disk(const struct history *history, const struct sector *disk,
                         uint64_t rewound_to, const struct sector **found, struct dcd_error *why)
{
    struct order order = {.present = &origin};
    for (uint64_t sector = 0; sector < history->sectors; sector++) {
        struct search search = {
            history->newest[sector], &disk[sector], {NEVER, true, rewound_to}, NULL};
        const struct version *match = next_match(&search);
        if (!match)
            return explain(history, sector, &search, why);
        if (found)
            found[sector] = match->content;
        if (history->ordered || rewound_to)
            note_order(&order, history, sector, match, &search);
    }
    if (order.missing && fence_of(order.missing) < order.present->begin)
        return FAIL(why, false,
                    "order is broken: sector %" PRIu64 " holds write %" PRIu64
                    ", but sector %" PRIu64 " lacks write %" PRIu64 " from before a barrier",
                    order.present_sector, order.present->begin, order.missing_sector,
                    order.missing->begin);
    return true;
}
