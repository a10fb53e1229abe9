/* Clusters of the data disk, read ahead of streams and freed behind them. They never enter the log.
 */
#ifndef DCD_ENGINE_READAHEAD_H
#define DCD_ENGINE_READAHEAD_H

#include "destage/home.h"

#define CLUSTER_COUNT 8U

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

struct readahead {
    struct home *home;
    uint64_t cluster_sectors;
    uint8_t *memory;
    struct cluster clusters[CLUSTER_COUNT];
    unsigned in_use;
};

uint64_t readahead_memory_needed(const struct geometry *geometry);
int readahead_init(struct readahead *readahead, struct home *home);
void readahead_destroy(struct readahead *readahead);
/* The thread that loads clusters. Called without the lock. */
void readahead_run(void *argument);

/* A stream is reading these sectors. */
void readahead_follow(struct readahead *readahead, uint64_t first, uint64_t end);
/* Waits for a cluster on its way. Copies what it can from `first` on, and gives where it stopped.
 */
uint64_t readahead_take(struct readahead *readahead, uint8_t *buffer, uint64_t first, uint64_t end);
void readahead_spoil(struct readahead *readahead, uint64_t first, uint64_t end);

#endif
