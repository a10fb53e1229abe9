/*
 * The sectors that are watched, or are to be, from which the superblock's fingerprint is made.
 *
 * Invariant 8 has two halves. The fingerprint in memory accepts whatever a cut could leave in its
 * sectors, so any checkpoint may store it. And a sector is written only once the stored fingerprint
 * accepts the new value, or leaves the sector out. Every sector of that fingerprint is listed here.
 */
#ifndef DCD_BACKING_WATCH_H
#define DCD_BACKING_WATCH_H

#include "base/context.h"
#include "format/format.h"

#define LEARNED_WATCHES 48U
/* With room for those that are retired, but still in the stored fingerprint. */
#define WATCH_CAPACITY 256U
/* A sector that clients write around the log is watched again once it has rested this long. */
#define WATCH_REST SECOND

/* In the order in which they give way. */
enum watch_rank {
    WATCH_RETIRED,
    WATCH_FORMER, /* left from the last run, or from a partition that is gone */
    WATCH_BUSY,
    WATCH_EARLY,
    WATCH_HEADER
};

struct watch {
    struct watched watched; /* it is in the fingerprint if this has a value */
    enum watch_rank rank;
    uint64_t site; /* where the block that it was learned from starts */

    /* What the last write or read has shown it to hold, if that is `known`. */
    bool known;
    uint32_t value;
    uint64_t epoch, writes; /* the epoch in which that began, and the count of writes after it */

    bool expected;        /* the destager has announced a value, and is yet to write it */
    bool unreadable;      /* since it was last written */
    uint64_t rests_until; /* after a client's write, or else 0 */
};

struct watchlist {
    struct watch table[WATCH_CAPACITY]; /* in the order of the sectors */
    uint32_t count;
    bool weakened; /* the stored fingerprint may refuse what this one accepts */
    bool unstored; /* it differs in any way */
};

struct backing;

struct watch *watch_find(struct backing *backing, uint64_t sector);
/* Lists a sector, or raises its rank. Gives NULL if it is being written, or there is no room. */
struct watch *watch_add(struct backing *backing, uint64_t sector, enum watch_rank rank);
void watch_retire(struct backing *backing, struct watch *watch);
/* A read, begun in this epoch, has shown what it holds. */
void watch_note_value(struct backing *backing, struct watch *watch, uint32_t value, uint64_t epoch);
bool watch_value_is_known(const struct backing *backing, const struct watch *watch);
/* Whether it has to be brought to one value, and may be now. */
bool watch_is_due(const struct backing *backing, const struct watch *watch, bool at_once);
/* Forgets the old values of sectors whose new one is durable: `at_once`, or after their rest. */
void watch_confirm(struct backing *backing, bool at_once);
/* Hands the fingerprint and the label to the cache, for its next store. */
void watch_share(struct backing *backing);
/* Stores the fingerprint if it has changed. */
WAITS void watch_store(struct backing *backing);

/* These are for the holder of the turn to write watched sectors. */

/* Records what the requests will put in watched sectors. */
WAITS void watch_announce(struct backing *backing, const struct io_request *requests, size_t count);
/* They have ended. Says whether the old values should be forgotten before a client is answered. */
bool watch_note_written(struct backing *backing, const struct io_request *requests, size_t count,
                        uint64_t epoch, bool by_client);
WAITS void watch_store_in_turn(struct backing *backing);

#endif
