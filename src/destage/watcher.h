/*
 * Keeps the fingerprint sharp while the disk is served, in rounds on the destager's thread. A round
 * takes up new partitions and learned places, reads what they hold, and stores the result. It reads
 * little, and never wakes the data disk.
 */
#ifndef DCD_DESTAGE_WATCHER_H
#define DCD_DESTAGE_WATCHER_H

#include "destage/places.h"
#include "destage/watch.h"

#define ROUND_READS 16U

/* A read on its way, of a listed sector or else of a whole place. */
struct reading {
    struct place_of_use place;
    enum watch_rank rank;
    bool spoiled; /* by a write */
};

struct watcher {
    struct places places;
    uint64_t wanted_at;     /* or NEVER */
    uint64_t busy_round_at; /* the earliest for a round among clients' requests */
    bool working;

    uint64_t awake_until; /* the data disk is, as far as dcd can tell */
    uint64_t refill_at;
    unsigned reads_left;

    struct survey survey;
    bool table_changed, headers_changed; /* since it was made */
    bool headers_unlisted;
    uint64_t survey_at, survey_delay;

    struct reading readings[ROUND_READS];
    size_t reading_count;
    uint8_t *bytes; /* a block for each */
};

void watcher_init(struct home *home);
/* When the next round is due, or NEVER. */
uint64_t watcher_due_at(const struct home *home, uint64_t last_request_at);
/* Waits. */
void watcher_round(struct home *home);
/* Waits. The last rounds, once all else has stopped. They read only if the cache `keeps` data. */
void watcher_finish(struct home *home, bool keeps);

void watcher_want_round(struct home *home);
/* The data disk is being used, or is about to be. */
void watcher_note_access(struct home *home);
/* A client's block has been logged. */
void watcher_note_logged(struct home *home, const struct entry *entry, const void *block);
/* A write has changed a listed sector. */
void watcher_note_change(struct home *home, const struct watch *watch);
/* Any write has ended, to these sectors. */
void watcher_spoil(struct home *home, uint64_t first, uint64_t end);

#endif
