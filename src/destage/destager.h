/*
 * Moves dirty data home. One thread does it, one batch at a time:
 *
 *     gather -> commit -> stage -> write, in bursts -> flush -> mark -> commit -> clean
 */
#ifndef DCD_DESTAGE_DESTAGER_H
#define DCD_DESTAGE_DESTAGER_H

#include "base/notebook.h"
#include "destage/home.h"
#include "destage/reclaim.h"

#define BURST_BLOCKS 256U
#define BURST_REQUESTS 64U
/* After so many misses in a row a device is taken for dead, and gets only a few probes. */
#define OUTAGE_MISSES 32U

enum pick_outcome {
    PICK_WAITING,
    PICK_STAGED,
    PICK_WRITTEN,
    PICK_MOVED,   /* by the keeper, while it was being read */
    PICK_FAILED,  /* by the data disk */
    PICK_UNREAD,  /* by the cache */
    PICK_WITHHELD /* no device is at fault: it is out of date, or may not go home uncommitted */
};

enum culprit {
    CULPRIT_DATA_DISK,
    CULPRIT_CACHE,
    CULPRIT_NONE /* the log's failure forbids it */
};

/* A slot as it was when picked. It is found again by its sector, since the keeper may move it. */
struct pick {
    uint64_t sector;
    uint64_t position;
    uint32_t checksum;
    uint32_t stage; /* its block in the staging buffer */
    uint8_t mask;
    uint8_t outcome;
};

/* The picks before `settled` are done with; those before `written` await a flush. */
struct batch {
    struct pick *picks;
    uint32_t capacity, count;
    uint32_t staged, written, settled;
    uint32_t since; /* of its oldest track */
    bool owed;      /* to a sweep, which wants a block even if it is overwritten meanwhile */
    bool urgent;    /* it goes on to its end, whatever the clients do */
    uint64_t mishaps, first_write_at;
};

/* One run of a pick's sectors, on its way into a request. */
struct piece {
    uint64_t sector;
    uint32_t pick;
    uint8_t first, count;
};

/* One pass in disk order over the tracks and ranges that are owed: for a drain, a retry or their
 * age.
 */
struct sweep {
    bool running;
    bool missed; /* something was refused in this pass */
    bool probes; /* it retries only a little of what was refused */
    uint64_t sector;
    uint64_t position, end_position; /* a large rotating cache is first read in log order */
    uint64_t serves;                 /* the last drain that it answers, or 0 */
    unsigned passes;
    uint64_t retried_bytes;   /* refused before this pass */
    struct patience patience; /* for room for the last marks */
};

struct destager {
    /* Fixed once open. */
    struct context *context;
    struct log *log;
    struct index *index;
    struct home *home;
    struct reclaimer *reclaimer;
    struct notebook *notebook; /* or NULL */
    uint8_t *staging;
    struct run_buffer burst;
    struct piece *pieces;
    struct block_read *reads;
    uint32_t *marks; /* slots that are home, `batch.capacity` at most */

    struct batch batch;
    uint32_t mark_count;
    bool cleaned_unmarked; /* the cache has failed, and still calls some clean data dirty */
    uint64_t dirty_from;   /* the position of the first write since nothing was dirty */
    bool note_tried, rescue_failed, rescue_ended;

    unsigned requests_running; /* of clients */
    uint64_t last_request_at;
    bool pressed, wear_pressed, tracks_pressed, ranges_pressed;
    bool ranges_next; /* they take turns with blocks */
    bool dormant;     /* asleep with nothing to take */
    unsigned waiting_for_clean;

    struct sweep sweep;
    uint64_t drains_asked, drains_served;
    unsigned drains_waiting;
    uint64_t drain_failed; /* the last drain that failed */
    uint64_t age_check_at;

    bool has_refused;
    int last_error;
    enum culprit culprit;             /* of that error */
    uint64_t misses;                  /* blocks and ranges refused since one last got home */
    uint32_t probe_slot, probe_range; /* where the next probes are sought */
    uint64_t refused_at, retry_delay;
    uint64_t reconnect_at;

    uint64_t progress;
    uint64_t work_time;                  /* since the last flush */
    uint64_t recent_time, recent_blocks; /* decaying sums */
    uint64_t admit_at;                   /* when the writers have paid for their blocks */
};

/* destager.c: when. */
uint64_t destager_memory_needed(const struct settings *settings, const struct geometry *geometry);
/* After a failed init, destroy is still due. */
int destager_init(struct destager *destager, struct home *home, struct reclaimer *reclaimer);
void destager_destroy(struct destager *destager);
/* The thread. Called without the lock. */
void destager_run(void *argument);
void destager_note_dirty(struct destager *destager);
/* Whether any dirty data could be taken. */
bool destager_has_work(const struct destager *destager);
bool destager_is_busy(const struct destager *destager);

/* sweep.c */
/* When the oldest dirty data came, in seconds from the start; or NEVER. It scans the tracks. */
uint64_t sweep_oldest(const struct destager *destager, bool only_ready);
/* Dirty data that could not be destaged, and is waiting for another try or having one. */
uint64_t sweep_refused_bytes(const struct destager *destager);
/* Starts a sweep if a drain, refused data or old data calls for one. Gives when to ask again. */
uint64_t sweep_consider(struct destager *destager);
/* A damaged block has been read well, and can be destaged after all. */
void sweep_take_back(struct destager *destager, uint32_t id);
/* The pass has found nothing more, or cannot go on. */
void sweep_end(struct destager *destager, bool may_repeat);

/* gather.c: these fill an empty batch. */
void gather_by_policy(struct destager *destager, uint64_t blocks);
void gather_tail(struct destager *destager);
void gather_owed(struct destager *destager);

/* transfer.c */
/* Waits. Makes the gathered batch durable in the log, and puts it in order. */
void transfer_begin(struct destager *destager);
/* Waits. Stages or writes a little more of it. A gentle burst is over sooner. */
void transfer_step(struct destager *destager, bool gentle);

/* zeroing.c */
enum range_choice {
    ANY_RANGES,
    OWED_RANGES,
    TAIL_RANGES
};
/* Waits. Takes some zero ranges home. Says whether there were any. */
bool destage_ranges(struct destager *destager, enum range_choice choice);

/* settle.c */
/* Waits. Flushes what was written, and marks it. */
void settle(struct destager *destager);
/* Waits. Marks all that is home, as far as the log has room, and calls it clean. */
void settle_marks(struct destager *destager);
/* Whether something is home but not marked, for want of room in the log. */
bool settle_lacks_marks(const struct destager *destager);
void settle_note_failure(struct destager *destager, enum culprit culprit, int code);
void settle_note_progress(struct destager *destager, uint64_t bytes);
/* Whether data that a failed commit left in memory may go home all the same. */
bool may_destage_uncommitted(const struct destager *destager, uint64_t position, uint64_t first,
                             uint64_t end);

/* rescue.c: once the log has failed. */
/* Waits. Says whether there was anything to do. */
bool rescue_step(struct destager *destager);
/* Whether writes may go straight to the data disk, since no restart would lay the log over them. */
bool rescue_is_complete(const struct destager *destager);
/* Whether waiting for that would be in vain. */
bool rescue_is_hopeless(const struct destager *destager);

/* throttle.c: the writers' side. */

struct stall {
    struct patience patience;
    uint64_t since; /* when the request first had to wait, if it has */
    bool stalled;
    bool starved; /* of log space, since its last entry went in */
    uint64_t starved_for;
};

/* The time that destaging has lately taken for a block, or 0 if unknown. */
uint64_t throttle_block_time(const struct destager *destager);
/* Waits. Slows a writer that has just added blocks to a nearly full cache. */
void throttle_pace(struct destager *destager, struct stall *stall, uint64_t blocks);
/* Waits a little, for room in the log or else in the tables. Fails after `stall-timeout`. */
int throttle_wait(struct destager *destager, struct stall *stall, bool for_log_space);
/* The writer has got an entry in. */
void throttle_relieve(struct destager *destager, struct stall *stall);
void throttle_finish(struct destager *destager, struct stall *stall);

#endif
