/* The read cache's state, for its own files. */
#ifndef DCD_READCACHE_INTERNAL_H
#define DCD_READCACHE_INTERNAL_H

#include "readcache/ghosts.h"
#include "readcache/readcache.h"

#define CLUSTER_COUNT 8U
#define STAMP_COUNT 1024U

enum cluster_state {
    CLUSTER_FREE,
    CLUSTER_WANTED,
    CLUSTER_LOADING,
    CLUSTER_READY
};

struct cluster {
    enum cluster_state state;
    bool spoiled; /* a write reached the disk while it was loading */
    uint64_t first, end;
    uint64_t used_at;
    uint8_t *bytes;
};

struct readcache {
    struct context *context;
    struct cache *cache;
    struct backing *backing;

    struct ghosts ghosts;
    uint64_t version;             /* counts the data disk's writes */
    uint64_t stamps[STAMP_COUNT]; /* for each part of it, by hash: the version at its last write */

    uint64_t cluster_sectors;
    struct cluster clusters[CLUSTER_COUNT];
    unsigned in_use;
};

/* readahead.c */
void readahead_spoil(struct readcache *readcache, uint64_t first, uint64_t end);

#endif
