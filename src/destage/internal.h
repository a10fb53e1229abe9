/* The destager's state, for its own files. */
#ifndef DCD_DESTAGE_INTERNAL_H
#define DCD_DESTAGE_INTERNAL_H

#include "destage/destage.h"

#define BURST_BLOCKS 256U
#define BURST_REQUESTS 64U
#define MOST_STRETCHES 32U
/* After so many misses in a row a device is taken for dead, and gets only a few probes. */
#define OUTAGE_MISSES 32U

enum pick_outcome {
    PICK_WAITING,
    PICK_STAGED,
    PICK_WRITTEN,
    PICK_MOVED,   /* by the reclaimer, while it was being read */
    PICK_FAILED,  /* by the data disk */
    PICK_UNREAD,  /* by the cache */
    PICK_SKIPPED, /* a client has replaced it */
    PICK_WITHHELD /* the cache's failure forbids writing it, for now */
};

enum culprit {
    CULPRIT_DATA_DISK,
    CULPRIT_CACHE, /* it cannot be read */
    CULPRIT_NONE   /* the data is withheld */
};

/* The picks before `confirmed` are destaged or refused; those before `written` await a flush. */
struct batch {
    struct picks picks;
    uint32_t staged, written, confirmed;
    bool owed;   /* to a sweep, which wants a block even if it is overwritten meanwhile */
    bool urgent; /* it goes on to its end, whatever the clients do */
    uint64_t epoch, first_write_at; /* of the writes that await a flush */
    unsigned steps;                 /* of writing, since then */
};

/* One run of a pick's sectors, on its way into a request. */
struct piece {
    uint64_t sector;
    uint32_t pick;
    uint8_t first, count;
};

/* One pass in disk order over all that is owed: for a drain, a retry or its age. */
struct sweep {
    bool running;
    bool missed;     /* something was refused in this pass */
    bool probes;     /* it retries only a little of what was refused */
    uint64_t serves; /* the last drain that it answers, or 0 */
    unsigned passes, faulty_passes;
    uint64_t retried_bytes;   /* refused before this pass */
    struct stall_timer timer; /* for room for the last marks */
};

/* What has lately not reached the data disk. */
struct refusals {
    bool pending; /* something awaits a retry */
    int last_error;
    enum culprit culprit; /* of that error */
    uint64_t misses;      /* blocks and ranges refused since one was last destaged */
    uint64_t at, retry_delay;
};

enum note_state {
    NOTE_UNTRIED,
    NOTE_NOT_KEPT,
    NOTE_KEPT
};

struct rescue {
    struct notebook *notebook;
    struct handover *handover;
    enum note_state retirement; /* the note that calls the cache out of date */
    bool unwatched;             /* a note says that the fingerprint no longer counts */
    bool failed; /* a note, or the repeat of uncommitted writes, could not be written */
    bool ended;  /* the cache is given up */
};

/* Sectors of a stream that are in the log. */
struct stretch {
    uint64_t first, end;
};

struct destager {
    /* Fixed once open. */
    struct context *context;
    struct cache *cache;
    struct backing *backing;
    bool rotates; /* the cache does */
    uint8_t *staging;
    struct run_buffer burst;
    struct piece *pieces;
    struct block_read *reads;

    struct batch batch;
    struct sweep sweep;
    struct refusals refusals;
    struct rescue rescue;
    struct stretch stretches[MOST_STRETCHES];
    unsigned stretch_count;

    bool pressed, wear_pressed, tracks_pressed, ranges_pressed;
    uint64_t wear_alarms, drops; /* that it has seen */
    bool ranges_next;            /* they alternate with blocks */
    bool stream_next;            /* and so do streams with all else */
    bool dormant;                /* asleep with nothing to take */
    unsigned waiting_for_clean;

    uint64_t drains_asked, drains_served;
    unsigned drains_waiting;
    uint64_t drain_failed; /* the last drain that failed */
    uint64_t age_check_at;
    uint64_t oldest_dirty, oldest_dirty_until; /* kept for the status */

    uint64_t progress;
    uint64_t work_time;                  /* since the last flush */
    uint64_t recent_time, recent_blocks; /* decaying sums */
    uint64_t admit_at;                   /* when the writers have paid for their blocks */
};

static inline bool batch_is_over(const struct batch *batch)
{
    return batch->confirmed == batch->picks.count;
}

/* The time that destaging has lately taken for a block, or 0 if unknown. */
static inline uint64_t block_time(const struct destager *destager)
{
    return destager->recent_blocks ? destager->recent_time / destager->recent_blocks : 0;
}

/* schedule.c: when. */
void schedule_note_dirty(struct destager *destager);
/* Whether any dirty data could be taken. */
bool schedule_has_work(const struct destager *destager);
bool schedule_is_busy(const struct destager *destager);

/* sweep.c */
/* When the oldest dirty data came, in seconds from the start; or NEVER. */
uint64_t sweep_oldest(const struct destager *destager, bool only_ready);
/* Owes what became dirty before `cutoff`, in seconds from the start. */
void sweep_begin(struct destager *destager, uint64_t cutoff);
/* Starts a sweep if a drain, refused data or old data calls for one. */
void sweep_consider(struct destager *destager, struct alarm *alarm);
/* The pass has found nothing more, or cannot go on. */
void sweep_end(struct destager *destager, bool may_repeat);

/* stream.c: takes the oldest stretches. */
void stream_pick(struct destager *destager, struct picks *picks);

/* transfer.c */
/* Makes a new batch durable in the log, and puts it in order. Says whether it has any picks. */
WAITS bool transfer_begin(struct destager *destager);
/* Stages or writes a little more of it. A gentle burst is over sooner. */
WAITS void transfer_step(struct destager *destager, bool gentle);

/* confirm.c */
/* Flushes what was written, and marks it. */
WAITS void confirm_writes(struct destager *destager);
void confirm_note_progress(struct destager *destager, uint64_t bytes);

/* zeroing.c: destages some zero ranges. Says whether there were any. */
WAITS bool zeroing_step(struct destager *destager, enum range_choice choice);

/* retry.c */
/* These two take what has not reached the data disk. `flush_error` may be 0. */
void retry_note_pick(struct destager *destager, const struct pick *pick, int flush_error);
void retry_note_range(struct destager *destager, const struct io_request *request, int flush_error);
uint64_t retry_due_at(const struct destager *destager);
/* As sweep_begin, and owes what was refused too. */
void retry_begin_sweep(struct destager *destager, uint64_t cutoff);
/* A sweep has ended, which may have been one of probes. */
void retry_after_sweep(struct destager *destager, bool probed, bool may_repeat);
/* Dirty data that could not be destaged, and is waiting for another try or having one. */
uint64_t retry_refused_bytes(const struct destager *destager);

/* rescue.c: all for a cache that has failed. */
/* Whether these sectors, whose commit has failed, must stay off the data disk. */
bool rescue_withholds(const struct destager *destager, uint64_t position, uint64_t first,
                      uint64_t end);
/* The same for each pick of a new batch. */
void rescue_withhold_picks(struct destager *destager);
/* Leaves in these picks of the batch only the sectors that no write has replaced. */
void rescue_trim_picks(struct destager *destager, uint32_t from, uint32_t end);
/* Says whether there was anything to do. */
WAITS bool rescue_step(struct destager *destager);

#endif
