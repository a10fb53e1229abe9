/* The engine's parts, for its own files. base/context.h explains the lock. */
#ifndef DCD_ENGINE_INTERNAL_H
#define DCD_ENGINE_INTERNAL_H

#include "destage/destager.h"
#include "engine/engine.h"
#include "engine/forecast.h"
#include "engine/readahead.h"
#include "log/recover.h"
#include "policy/ghosts.h"
#include "policy/streams.h"

#define WORKER_COUNT 4
#define STAMP_COUNT 1024U

/* Sectors that one request has to itself while it writes around the log or patches a sector. */
struct claim {
    uint64_t first, end;
    struct claim *next;
};

/* With flush=ordered: what must be durable before any later write may become so. */
struct barrier {
    uint64_t log_end;
    uint64_t bypassed;
    uint64_t since; /* when it first left bypassed writes unflushed, or NEVER */
};

struct engine {
    struct context context;
    struct log log;
    struct index index;
    struct home home;
    struct reclaimer reclaimer;
    struct destager destager;
    struct readahead readahead;

    /* Fixed once open. */
    unsigned flags;
    uint64_t size;
    struct log_damage damage;
    bool superblock_damaged, stopped_normally;
    enum identity identity;
    bool other_disk, disk_known;
    enum note_kind note; /* of the last run */
    struct thread *workers[WORKER_COUNT];
    bool started;

    struct claim *claims;
    struct barrier barrier;
    struct forecast forecast;
    uint64_t early_end; /* the committer is to commit this far, for a flush that is expected */
    struct streams write_streams, read_streams;
    struct ghosts ghosts;
    /* For each part of the data disk, by hash: the count of its writes at the last one there. */
    uint64_t stamps[STAMP_COUNT];
    uint64_t home_writes;

    uint64_t oldest_dirty, oldest_dirty_until; /* kept for status */
};

/* A write, zero or trim on its way. */
struct change {
    struct engine *engine;
    struct stall stall;
    struct claim claim;
    bool has_claim;
    bool fua;          /* a hint, for the log's gap */
    uint64_t log_end;  /* a commit to here covers it */
    uint64_t bypassed; /* and so does a flush of this many bypassed writes */
    uint64_t absorbed_sectors;
};

static inline bool engine_is_read_only(const struct engine *engine)
{
    return engine->flags & (ENGINE_INSPECT | ENGINE_READ_ONLY);
}

/* While it is being opened: whether another server has answered this disk's clients before. */
static inline bool engine_is_successor(const struct engine *engine)
{
    return handover_has(engine->log.handover, HANDOVER_SERVED);
}

/* request.c: the checks need no lock, and the next two take and release it. */
int request_check(const struct engine *engine, uint64_t bytes, uint64_t offset, uint64_t most);
int request_check_change(const struct engine *engine, uint64_t bytes, uint64_t offset,
                         uint64_t most);
uint64_t request_begin(struct engine *engine);
/* Gives the result as the client should see it. `latency` may be NULL. */
int request_end(struct engine *engine, uint64_t start, struct histogram *latency, int result);

/* A range of bytes as a part of a sector, whole sectors, and a part of a sector. Any may be empty.
 */
struct split {
    uint64_t head_bytes, tail_bytes;
    uint64_t first, end;
};

struct split split_range(uint64_t bytes, uint64_t offset);

/* change.c */
bool claims_overlap(const struct engine *engine, uint64_t first, uint64_t end);
/* Waits. Claims the blocks of the data disk that the sectors lie in. */
void change_claim(struct change *change, uint64_t first, uint64_t end);
void change_release(struct change *change);
/* Whether every change goes straight to the data disk. */
bool engine_writes_through(const struct engine *engine);
/* Waits. After a failure: gives 0 if the log has failed, once the disk can do without it. */
int engine_await_rescue(struct engine *engine);
/* Waits. Logs a block or a zero range, once there is room. */
int change_log(struct change *change, const struct entry *entry, const void *block);
/* Waits. Sends a request straight to the data disk. The range is claimed, and none of it held. */
int change_bypass(struct change *change, struct io_request request);
/* Waits. In writethrough mode, sees home what had to pass through the log. */
int change_see_home(struct change *change, uint64_t first, uint64_t end);
/* Waits. Whether a change that has failed with the cache can be made again without it. */
bool change_may_repeat(struct change *change, int result, bool was_cacheless);
/* Waits. Honours DCD_FUA and counts the change. */
int change_finish(struct change *change, unsigned flags, int result);

/* write.c: waits. Writes less than a sector; NULL writes zeroes. */
int write_within_sector(struct change *change, const uint8_t *data, uint64_t bytes,
                        uint64_t offset);

/* flush.c */
/* Waits. Makes these durable; with flush=ordered, only sets a barrier after all earlier writes. */
int flush_as_asked(struct engine *engine, uint64_t log_end, uint64_t bypassed);
/* Waits. */
int flush_durably(struct engine *engine, uint64_t log_end, uint64_t bypassed);
/* A write or a flush has come, at `start`. */
void flush_note_request(struct engine *engine, bool is_flush, uint64_t start);
/* A write that reaches to `log_end` is being answered without a commit. */
void flush_anticipate(struct engine *engine, uint64_t log_end);
/* Waits. The log's `before_write`. */
int flush_before_log_write(void *argument);
/* The committer's thread. Called without the lock. */
void committer_run(void *argument);

/* read.c */
enum read_purpose {
    READ_RANDOM,
    READ_STREAM,
    READ_PREFETCH,
    READ_INTERNAL
};
/* Waits. Adds the sectors that came from the cache to `*hits`. */
int read_sectors(struct engine *engine, uint8_t *buffer, uint64_t first, uint64_t end,
                 enum read_purpose purpose, uint64_t *hits);

/* admit.c */
/* The data disk's `on_write`. */
void admit_note_write(void *argument, uint64_t first, uint64_t end);
/* Offers the read cache what was read when `home_writes` had this value. A prefetch waits. */
void admit_sectors(struct engine *engine, const uint8_t *data, uint64_t first, uint64_t end,
                   uint64_t home_writes, enum read_purpose purpose);
void admit_note_hit(struct engine *engine, uint32_t id);

/* warm.c: both wait. */
void warm_load(struct engine *engine);
int warm_store(struct engine *engine);

/* create.c */
int choose_geometry(const struct engine_setup *setup, struct geometry *geometry,
                    struct dcd_error *error);

/* pairing.c */
/* Before the log is read: looks for a note of the cache's failure. */
int pairing_read_note(const struct engine_setup *setup, const struct superblock *super,
                      enum note_kind *kind, struct dcd_error *error);
/* Waits. Finds out which data disk this is. */
int pairing_examine(struct engine *engine, struct dcd_error *error);
/* Waits. The same before the log is read. Refuses any disk but the last server's. */
int pairing_examine_as_successor(struct engine *engine, struct dcd_error *error);
/* Refuses a data disk that does not match, unless nothing is dirty. */
int pairing_check(const struct engine *engine, struct dcd_error *error);
/* Waits. The new run is on record: gives the warnings that are due, and removes the note. */
void pairing_conclude(struct engine *engine);

/* open.c */
/* Called without the lock. */
void engine_free(struct engine *engine);

static inline int observe_progress(const struct observer *observer, uint64_t done, uint64_t total)
{
    return observer && observer->progress
               ? observer->progress(observer->progress_context, done, total)
               : 0;
}

/* status.c: both wait, since an observer may print, which must not hold up requests. */
void observe_damage(struct context *context, const struct observer *observer, uint64_t offset,
                    uint64_t bytes, const char *cause);
/* Names the held sectors in these states, a bit for each. Gives the number of runs. */
uint64_t observe_slots(struct engine *engine, const struct observer *observer, unsigned states,
                       const char *cause);

#endif
