/* What is kept for readers: copies in the cache, and clusters that are read ahead of streams. */
#ifndef DCD_READCACHE_READCACHE_H
#define DCD_READCACHE_READCACHE_H

#include "backing/backing.h"
#include "base/range_lock.h"

struct readcache;

uint64_t readcache_memory_needed(const struct geometry *geometry);
struct readcache *readcache_create(struct context *context, struct cache *cache,
                                   struct backing *backing);
/* The thread that loads clusters. */
void readcache_run(void *argument);
/* The data disk's listener. */
void readcache_note_write(void *argument, uint64_t first, uint64_t end);

/* Sectors of the data disk, as a read has found them. */
struct read_copy {
    const uint8_t *data;
    uint64_t first, end;
    uint64_t version;                /* from before that read */
    const struct range_locks *locks; /* of the writes that may be under way */
};

uint64_t readcache_version(const struct readcache *readcache);
/* Admits what was missed lately too. What a client has `asked` for is admitted in any case. */
WAITS void readcache_offer(struct readcache *readcache, struct read_copy copy, bool asked);

/* A stream is reading these sectors. */
void readcache_follow(struct readcache *readcache, uint64_t first, uint64_t end);
/* Copies what has been read ahead, or is being, from `first` on. Gives where it stopped. */
WAITS uint64_t readcache_take(struct readcache *readcache, uint8_t *buffer, uint64_t first,
                              uint64_t end);

#endif
