/*
 * The model that judges the engine: every version of every sector, and what was promised of it.
 * It knows nothing of the engine but the requests and their replies. Events are ordered by ticks,
 * so of two writes that overlap in time, either may be the later.
 */
#ifndef DCD_TESTS_SIM_HISTORY_H
#define DCD_TESTS_SIM_HISTORY_H

#include "dcd.h"
#include "medium.h"

/* A write, zero or trim. */
struct change {
    uint64_t begin, end; /* ticks; `end` is NEVER until the reply */
    uint64_t fenced;     /* the end of the first barrier that followed it, or NEVER */
    uint64_t due;        /* the time from which it must be durable even if unflushed, or NEVER */
    uint64_t durable_tick, durable_time; /* from when it was known to be; the first may be NEVER */
    bool succeeded, durable;
    struct change *next; /* among those that are not yet durable */
};

/* All zero is a history of no size. */
struct history {
    uint64_t sectors, tick;
    uint64_t time; /* of the latest reply or cut */
    const struct version **newest;
    struct change *unsettled;
    bool ordered; /* barriers were promised, so judge their order */
    struct arena arena;
};

/* Forgets everything. The contents must stay in place, and NULL stands for "anything". */
void history_start(struct history *history, const struct sector **contents, uint64_t sectors);
void history_free(struct history *history);

/*
 * Makes `branch` go on from this moment of `history`. The two share their unsettled changes, so the
 * original may be used again only after history_end_branch, which takes what this gives.
 */
struct change *history_branch(struct history *branch, const struct history *history);
void history_end_branch(struct history *history, struct change *saved);

uint64_t history_tick(struct history *history);
/* The change begins at the latest tick, which is also its name in messages. */
struct change *history_begin(struct history *history);
void history_add(struct history *history, const struct change *change, uint64_t sector,
                 const struct sector *content);
void history_end(struct history *history, struct change *change, bool succeeded);

void history_make_durable(const struct history *history, struct change *change);
/* A flush that began at tick `begin` has made durable all that was answered before. */
void history_flushed(struct history *history, uint64_t begin);
/* The same for a barrier, which also covers `own` if that is not NULL. */
void history_fenced(struct history *history, uint64_t begin, struct change *own);
/* Counts as durable what is due by `now`. */
void history_age(struct history *history, uint64_t now);
/* The same, and nothing else falls due: the server or its cache has stopped. */
void history_stop_clock(struct history *history, uint64_t now);

/* What the sector must hold now, or NULL if it could be more than one thing. */
const struct sector *history_certain(const struct history *history, uint64_t sector);

/* Were all changes to the sector answered before this tick? */
bool history_quiet_since(const struct history *history, uint64_t sector, uint64_t tick);

/* What a reader is owed. */
struct owed {
    uint64_t before;   /* the changes answered before this tick, */
    bool only_durable; /* or just the durable ones among them, */
    uint64_t by_time;  /* and if this is set, just those that were durable before it */
};

bool history_allows(const struct history *history, uint64_t sector, const struct sector *content,
                    struct owed owed, struct dcd_error *why);
/*
 * May a power cut leave this whole disk? Fills `found`, unless it is NULL, with what
 * history_start needs to go on from there. Unless `rewound_to` is 0, it may be the disk as a cut
 * would have left it at any moment since that time (promise 10).
 */
bool history_allows_disk(const struct history *history, const struct sector *disk,
                         uint64_t rewound_to, const struct sector **found, struct dcd_error *why);

#endif
