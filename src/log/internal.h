/* The log's state, for its own files. */
#ifndef DCD_LOG_INTERNAL_H
#define DCD_LOG_INTERNAL_H

#include "base/turn.h"
#include "log/gap.h"
#include "log/log.h"

/* The gap before the first record of a write. */
struct placement {
    struct gap_aim aim;
    struct gap_tuner *tuner; /* that gave it, or NULL */
    uint64_t at;             /* when it was chosen */
    bool is_chosen;
};

/* Free space ahead of the head, in which a commit may lie anywhere. These are all positions. */
struct parking {
    bool *taken;         /* for each of its blocks; NULL if this run does not park */
    uint64_t start, end; /* `start` is NEVER while nothing is parked */
    uint64_t first;      /* the oldest record that is parked */
};

/* What recovery has found parked: position p is at p % buffer_blocks, unless a later one is. */
struct salvage {
    uint8_t *blocks;
    uint64_t *positions; /* NULL if there is nothing to look for */
    uint64_t newest;     /* no record lies after this position, parked or not */
};

/* A write of records on its way. */
struct record_write {
    uint64_t from, end;
    uint64_t place; /* where `from` goes: there, unless it is parked */
    struct placement placement;
    uint64_t start;
    bool follows; /* it lies a gap after the last commit */
};

struct spacing {
    struct gap_tuner
        *tuners[2]; /* after short pauses and long ones; or NULL, if the gap is fixed */
    uint32_t fixed_blocks;
    bool gap_due;               /* a client waited for the last commit, and may do so again */
    struct placement placement; /* of the record at `unwritten_from` */
    uint64_t committed_at;      /* when the last commit ended */
    uint64_t committed_to;      /* and where */
    uint64_t batches_ended;     /* by then */
    uint64_t recent_gaps, recent_blocks; /* decaying sums */
    const uint64_t *dirty_from;
};

struct grouping {
    uint64_t appended;                /* clients' entries, since the start */
    uint64_t taken;                   /* by writes of records */
    uint64_t awaited;                 /* by the next commit, or 0 */
    uint64_t size, appended_at_start; /* of the write that is under way */
    uint64_t back_off, waits_to_skip;
};

/* Fields that log.h also has are explained there. */
struct log {
    /* Fixed once open. */
    struct context *context;
    struct device *device;
    struct handover *handover; /* which then holds the buffer; or NULL */
    struct geometry geometry;
    struct log_limits limits;
    uint64_t floor_blocks[APPENDER_COUNT]; /* free space that each appender must leave */
    uint8_t *buffer;                       /* the newest segments: position p is at p % blocks */
    uint64_t buffer_blocks;
    uint8_t *summary_bytes;  /* those of the span, encoded */
    struct frame *summaries; /* their heads */
    uint8_t *super_bytes;
    unsigned first_copy; /* of the superblock: the one to write first */
    bool rotates;
    int (*before_write)(void *);
    void *before_write_argument;

    struct superblock super;
    uint64_t tail, summarised;       /* as both superblocks have them */
    uint64_t durable, written, head; /* what is durable but not written is parked */
    uint64_t buffered_from;          /* where this run began */
    uint64_t unwritten_from; /* the first record not yet handed to the device, or NO_RECORD */
    struct frame record;     /* the last record */
    bool record_open;
    uint64_t last_durable_record;

    uint64_t client_end, unflushed_since, commit_time;
    uint64_t unwritten_fills;
    bool *copies; /* for each block of the span: it repeats one that is durable */
    struct turn checkpointing, writing, storing, flushing;
    bool committer_asleep;
    bool halted, device_failed;

    uint64_t discarded;       /* the free space before this position needs no discard */
    uint64_t discarding_from; /* or NEVER */
    uint64_t discard_at;      /* the earliest for the next one beside clients */

    uint64_t batches_begun, batches_ended; /* on the device */
    uint64_t run_end;                      /* the offset at which the last long read ended */
    struct spindle spindle;
    struct spacing spacing;
    struct parking parking;
    struct salvage salvage;
    struct grouping grouping;
};

static inline bool parking_is_used(const struct log *log)
{
    return log->parking.start != NEVER;
}

/* All before this is durable in its own place. */
static inline uint64_t log_settled(const struct log *log)
{
    return min_u64(log->durable, log->written);
}

/* Follows every change of a position. */
static inline void log_assert_order(const struct log *log)
{
    assert(log->context->is_locked);
    assert(log->tail <= log->summarised && log->summarised <= log_settled(log));
    assert(log->durable <= (parking_is_used(log) ? log->head : log->written));
    assert(log->written <= log->head);
    assert(log->head <= log->parking.start);
    assert(log->head - log->tail <= log->geometry.ring_blocks);
}

static inline uint32_t log_slot(const struct log *log, uint64_t position)
{
    return geometry_slot(&log->geometry, position);
}

static inline uint64_t log_segment_start(const struct log *log, uint64_t position)
{
    return geometry_segment_start(&log->geometry, position);
}

static inline uint8_t *log_buffered(const struct log *log, uint64_t position)
{
    return log->buffer + position % log->buffer_blocks * BLOCK_BYTES;
}

static inline uint64_t log_span_blocks(const struct geometry *geometry)
{
    return (uint64_t)geometry->span_segments * geometry->segment_blocks;
}

/* failure.c */
/* Takes no more records, through no fault of the device. */
void log_halt(struct log *log);
/* Tries the writes a few times and the flush once, and fails the log if that is in vain. */
WAITS int log_write(struct log *log, struct io_request *requests, size_t count, bool flush);

/* append.c */
void log_seal(struct log *log);

/* commit.c */
/* Hands all records to the device, without a flush. */
WAITS int log_write_out(struct log *log);
bool log_wants_writing(const struct log *log);
/* Makes all records durable in their own places. */
WAITS int log_settle(struct log *log);
/* Only the I/O, for sealed records. `from` goes to the position `place`. */
WAITS int log_write_buffered(struct log *log, uint64_t from, uint64_t end, uint64_t place,
                             bool flush);

/* checkpoint.c */
struct frame *log_summary(const struct log *log, uint64_t position);
uint8_t *log_summary_bytes(const struct log *log, uint64_t position);
void log_begin_summary(struct log *log, uint64_t position, uint64_t previous);

/* log.c: reads what it can, and leaves zeroes elsewhere. Says whether it could read all. */
WAITS bool log_read_around_faults(struct log *log, uint8_t *buffer, uint64_t bytes,
                                  uint64_t offset);
/* The same for the segment that begins at `position`. */
WAITS bool log_read_segment(struct log *log, uint8_t *buffer, uint64_t position);

/* recover.c: whether a record's blocks match their checksums. `segment` has its segment's bytes. */
bool record_is_whole(const struct superblock *super, const uint8_t *segment,
                     const struct frame *header);

/* takeover.c */
/* Invariant 18: tells a successor of the last record, and of how far the log is written. */
void log_publish(struct log *log);
/* The same when a run begins, before a superblock has its identity. */
void log_publish_run(struct log *log, uint64_t former_run);

/* group.c */
/* For the leader of a write, before it seals the records. */
WAITS void group_form(struct log *log, bool for_client);
/* Due only after a client's commit: no other releases writers. */
void group_committed(struct log *log);

/* spacing.c */
/* The gap to leave in the log, for a record that is about to be opened. */
struct placement spacing_choose(const struct log *log, bool at_once);
/* Whether a commit that began now would lie just behind the disk's head. */
bool spacing_awaits_rotation(const struct log *log);
/* Decides where the sealed records go. Only a client's commit is parked. */
struct record_write spacing_plan(struct log *log, uint64_t start, bool for_client);
void spacing_committed(struct log *log, const struct record_write *write, uint64_t now);
/* In blocks, of recent commits. */
uint64_t spacing_mean_gap(const struct log *log);

/* parking.c */
/* How far beyond the head it may reach. */
uint64_t parking_reach(const struct geometry *geometry);
/* Takes room for the unwritten records, at `wanted` or soon after if it can. Gives NEVER if they
 * should go to their own places. */
uint64_t parking_take(struct log *log, uint64_t wanted);
/* All that was parked is now durable in its place. */
void parking_clear(struct log *log);

/* salvage.c */
/* Before recovery, after a crash: finds the parked records. */
WAITS int salvage_search(struct log *log, struct log_damage *damage);
/* The block that belongs at this position, or NULL if none was found. */
const uint8_t *salvage_block(const struct log *log, uint64_t position);
/* Writes them to their places, and forgets them. */
WAITS int salvage_settle(struct log *log, const struct log_damage *damage);

#endif
