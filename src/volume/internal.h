/* The volume's state, for its own files. */
#ifndef DCD_VOLUME_INTERNAL_H
#define DCD_VOLUME_INTERNAL_H

#include "volume/streams.h"
#include "volume/volume.h"

/* What has to be durable: the log up to here, and this many writes around it. */
struct coverage {
    uint64_t log_end, bypassed;
};

struct detour {
    uint64_t waits;        /* long ones for bypassed writes, in a row */
    uint64_t until;        /* when commits will have paused */
    bool has_small_writes; /* since the last flush */
    /* With flush=always. */
    unsigned large_writes;  /* under way */
    uint64_t overlap_until; /* when they will have been alone for a while */
};

struct volume {
    struct context *context;
    struct backing *backing;
    struct cache *cache; /* these three are all NULL, or none */
    struct destager *destager;
    struct readcache *readcache;

    bool gate_closed;
    struct range_locks locks; /* of changes that go around the log, or to part of a sector */
    struct coverage barrier;  /* with flush=ordered: durable before any later write may be */
    uint64_t barrier_since;   /* when it first left bypassed writes unflushed, or NEVER */
    struct detour detour;
    struct streams write_streams, read_streams;
};

/* A write, zero or trim on its way. */
struct change {
    struct volume *volume;
    struct stall stall;
    struct range_lock lock;
    bool has_lock;
    bool fua; /* it is flushed before it is answered */
    struct coverage coverage;
    struct cache_write write; /* the one that is being logged */
    uint64_t absorbed_sectors;
};

static inline bool find_dirty(struct volume *volume, uint64_t first, uint64_t end,
                              struct dirty_run *run)
{
    return volume->cache && cache_find_dirty(volume->cache, first, end, run);
}

static inline uint64_t block_sectors(const struct volume *volume)
{
    return backing_state(volume->backing).block_sectors;
}

/* request.c */
/* These two take and release the mutex. The second gives the result as the client should see it. */
ANALYSED(acquire_capability(right_to_wait)) uint64_t request_begin(struct volume *volume);
ANALYSED(release_capability(right_to_wait))
int request_end(struct volume *volume, uint64_t start, struct histogram *latency, int result);

/* A range of bytes as part of a sector, whole sectors, and part of a sector. Any may be empty. */
struct split {
    uint64_t head_bytes, tail_bytes;
    uint64_t first, end;
};

struct split split_range(uint64_t bytes, uint64_t offset);

/* change.c */
struct change change_begin(struct volume *volume, unsigned flags);
/* Locks the blocks of the data disk that the sectors lie in. */
WAITS void change_lock(struct change *change, uint64_t first, uint64_t end);
void change_unlock(struct change *change);
/* Logs a block or a zero range, once there is room. */
WAITS int change_log(struct change *change, struct entry entry, const void *block);
/* Sends a request straight to the data disk. The range is locked, and none of it is dirty. */
WAITS int change_bypass(struct change *change, struct io_request request);
/* In writethrough mode, waits until what had to pass through the log is destaged. */
WAITS int change_see_through(struct change *change, uint64_t first, uint64_t end);
/* Honours `fua` and counts the change. */
WAITS int change_finish(struct change *change, int result);

/* cacheless.c */
/* Whether there is no cache, or only one that has failed and been given up. */
bool is_cacheless(const struct volume *volume);
/* Whether every change goes straight to the data disk. */
bool writes_through(const struct volume *volume);
bool avoids_log(const struct volume *volume, uint64_t first, uint64_t end);
/* Whether a change that has failed with the cache can be made again without it. */
WAITS bool may_repeat_cacheless(struct volume *volume, int result, bool was_cacheless);
/* As backing_bypass. It gives -ECANCELED while the cache has failed and is not given up. */
WAITS int bypass_if_safe(struct change *change, struct io_request *request);

/* detour.c */
/* Whether what would go around the log should now go through it. */
bool detour_is_open(const struct volume *volume);
/* A commit that began at `start` has ended. */
void detour_note_commit(struct volume *volume, uint64_t start, bool covered_bypass);
/* These two surround a write that is large enough to go around the log. */
void detour_begin_large(struct volume *volume);
void detour_end_large(struct volume *volume, const struct change *change, uint64_t start);

/* write.c: writes less than a sector; NULL writes zeroes. */
WAITS int write_within_sector(struct change *change, const uint8_t *data, uint64_t bytes,
                              uint64_t offset);

/* flush.c */
WAITS int flush_durably(struct volume *volume, struct coverage coverage);
/* The same; but with flush=ordered, it only sets a barrier after all earlier writes. */
WAITS int flush_as_asked(struct volume *volume, struct coverage coverage);
/* A write or a flush has come, at `start`. */
void flush_note_request(struct volume *volume, bool is_flush, uint64_t start);

/* read.c: for the volume's own use. Adds one to `*hits` if the cache had it. */
WAITS int read_sector(struct volume *volume, uint8_t *buffer, uint64_t sector, uint64_t *hits);

#endif
