/* The tracks of the data disk that have dirty data: a table of fixed size, kept in disk order. */
#ifndef DCD_BASE_TRACKS_H
#define DCD_BASE_TRACKS_H

#include "base/context.h"
#include "base/treap.h"

/* A place in the table, from 1 to its capacity. It stays the same while the track is there. */
typedef uint32_t track_id;
#define NO_TRACK 0U

#define TRACK_ZONES 32U

struct track {
    uint64_t number;          /* its first sector, divided by the sectors in a track */
    struct treap_links links; /* the table's own */
    uint32_t dirty;           /* blocks that the log owes to the data disk */
    uint32_t ready;           /* those of them that wait to be picked */
    uint32_t zones;           /* a bit for each part of the track in which one may start */
    uint32_t since : 31;      /* when it became dirty, in seconds from the start */
    uint32_t owed : 1;        /* the sweep that is under way must take it */
};

struct tracks {
    struct track *table; /* indexed by track_id */
    uint32_t capacity;
    uint32_t count;
    struct treap order;
    track_id free_list, never_used, last_found;
};

int tracks_init(struct tracks *tracks, struct context *context, uint32_t capacity);
void tracks_clear(struct tracks *tracks);

track_id tracks_find(struct tracks *tracks, uint64_t number);
/* Adds a track that is not there, its other fields zero. Gives NO_TRACK if the table is full. */
track_id tracks_add(struct tracks *tracks, uint64_t number);
void tracks_remove(struct tracks *tracks, track_id id);
track_id tracks_at_or_after(const struct tracks *tracks, uint64_t number);

#endif
