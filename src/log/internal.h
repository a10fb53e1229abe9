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

enum copy_state {
    COPY_ABSENT,
    COPY_FILLING, /* it gets all that is written, but no superblock */
    COPY_JOINING, /* it has all the rest, and its first superblock is on the way */
    COPY_WHOLE
};

struct copy {
    struct monitor *monitor;
    enum copy_state state;
    uint32_t id;               /* in the superblocks' membership */
    unsigned first_superblock; /* the one to write first */
    struct turn flushing;
};

struct pair {
    struct copy copies[SIDES];
    enum side elder; /* its superblocks are written first */
    struct notebook *notebook;
    uint32_t dropped_id;
    uint64_t drops, drops_recorded, drops_on_data_disk;
    bool returning[SIDES]; /* it was found out of date or unfinished, and is to be filled */
    bool recovers_mirror;  /* the leader was the mirror in the last run */
    bool lagged;           /* the mirror did then */
    bool only_reads;
};

/* How far the mirror has come. It takes its records from the buffer, and parks none. */
struct follower {
    uint64_t lag;
    uint64_t ready, ready_record; /* so far they have been handed to the cache, and the last one */
    uint64_t written, durable, last_durable_record;
    uint64_t owed, owed_since; /* the cache has committed so far; NEVER if a flush has taken that */
    uint64_t flushing_since;   /* `owed_since` of the flush that is under way, or NEVER */
    struct turn writing;
};

/* What a copy that is being filled has yet to get, apart from new writes. These are positions. */
struct fill {
    uint64_t next, end;
    uint64_t next_summary, summaries_end;
};

/* Fields that log.h also has are explained there. */
struct log {
    /* Fixed once open. */
    struct context *context;
    struct handover *handover; /* which then holds the buffer; or NULL */
    uint8_t id[CACHE_ID_BYTES];
    struct geometry geometry;
    struct log_limits limits;
    uint64_t floor_blocks[APPENDER_COUNT]; /* free space that each appender must leave */
    uint8_t *buffer;                       /* the newest segments: position p is at p % blocks */
    uint64_t buffer_blocks;
    uint8_t *summary_bytes;  /* those of the span, encoded */
    struct frame *summaries; /* their heads */
    uint8_t *super_bytes;
    uint8_t
        *scratch; /* for who has the turn to checkpoint: a segment, a unit and a block; or NULL */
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
    uint64_t change_end; /* of the last write or mark: what follows changes no sector's value */
    uint64_t unwritten_fills;
    bool *copies;     /* for each block of the span: it repeats one that is durable */
    uint32_t *proofs; /* for each of them too, once its record is sealed */
    struct turn checkpointing, writing, storing;
    bool committer_asleep;
    bool resumed, halted, device_failed;

    uint64_t discarded;       /* the free space before this position needs no discard */
    uint64_t discarding_from; /* or NEVER */
    uint64_t discard_at;      /* the earliest for the next one beside clients */

    uint64_t batches_begun, batches_ended; /* on the device */
    uint64_t run_end;                      /* the offset at which the last long read ended */
    struct pair pair;
    struct follower follower;
    struct fill fill;
    struct spindle spindle;
    struct spacing spacing;
    struct parking parking;
    struct salvage salvage;
    struct grouping grouping;
};

static inline struct device *log_device(const struct log *log)
{
    return log->context->leader->device;
}

static inline bool copy_is_whole(const struct log *log, enum side side)
{
    return log->pair.copies[side].state == COPY_WHOLE;
}

static inline bool pair_is_whole(const struct log *log)
{
    return copy_is_whole(log, SIDE_CACHE) && copy_is_whole(log, SIDE_MIRROR);
}

static inline enum side leading_side(const struct log *log)
{
    return log->context->leader == &log->context->cache ? SIDE_CACHE : SIDE_MIRROR;
}

/* Whether a client's commit has to wait for the mirror. */
static inline bool mirror_is_awaited(const struct log *log)
{
    return log_has_copy(log, SIDE_MIRROR) &&
           (log->follower.lag == 0 || !copy_is_whole(log, SIDE_CACHE));
}

/* Invariant 34: the buffer keeps all from here on, since a copy has yet to get it. */
static inline uint64_t log_written_to_all(const struct log *log)
{
    return log_has_copy(log, SIDE_MIRROR) ? min_u64(log->written, log->follower.written)
                                          : log->written;
}

static inline bool parking_is_used(const struct log *log)
{
    return log->parking.start != NEVER;
}

/* All before this is durable in its own place. */
static inline uint64_t log_settled(const struct log *log)
{
    return min_u64(log->durable, log->written);
}

void log_divide_space(struct log *log);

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
/*
 * Tries the writes a few times and the flush once. If that is in vain the copy is dropped, or else
 * the log fails. So 0 means only that the log goes on. An absent copy is left alone.
 */
WAITS int copy_write(struct log *log, enum side side, struct io_request *requests, size_t count,
                     bool flush);
/* The same on each copy in turn. */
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
WAITS int log_write_buffered(struct log *log, enum side side, uint64_t from, uint64_t end,
                             uint64_t place, bool flush);

/* pair.c */
void pair_init(struct log *log, const struct found_superblock *found);
/* The log goes on with the other copy, which is whole. */
void pair_drop(struct log *log, enum side side);
/* Invariant 37: returns once the copy that is left says so. */
WAITS int pair_record_drops(struct log *log);
/* For the holder of the turn to store: that has been done, up to this count of drops. */
WAITS void pair_note_recorded(struct log *log, uint64_t drops);
/* That side has a copy again. */
void pair_welcome(struct log *log, enum side side);
/* Gives a device that is no copy a superblock of this log, in that state. */
WAITS int pair_stamp(struct log *log, struct device *device, uint32_t id, enum cache_state state,
                     const char *successor);
/* The copy that had this number has been stamped, and so needs no note. */
WAITS void pair_forget(struct log *log, uint32_t id);
struct membership pair_membership(const struct log *log, enum side side);
void pair_describe(const struct log *log, struct engine_status *status);

/* fill.c */
/* How many summaries from there on lie together, and fit the scratch segment. */
uint64_t summaries_in_reach(const struct log *log, uint64_t from, uint64_t end);
/* Begins to fill a copy that was found at the start. If that fails, the log goes on. */
WAITS int pair_take_back(struct log *log, enum side side);

/* follower.c */
/* All before the head is durable on the mirror, or will be once it is filled. */
void follower_reset(struct log *log, uint64_t end, uint64_t last_record);
/* Sealed records may go to the mirror. The cache is about to write them, and perhaps commit. */
void follower_offer(struct log *log, uint64_t end, uint64_t last_record, bool commits);
/* For the holder of its turn: writes all that has been offered. */
WAITS void follower_write(struct log *log, bool flush);
/* Writes what is ready, and flushes even if that is nothing. */
WAITS int follower_flush(struct log *log);
/* Brings the mirror up to `end`, which has been offered. */
WAITS int follower_advance(struct log *log, uint64_t end, bool flush);
/* The same with a flush. If a copy has been dropped instead, that is then on record. */
WAITS int follower_commit(struct log *log, uint64_t end);
/* For the header of the record that is being sealed. */
uint16_t follower_behind(const struct log *log);

/* merge.c */
/* Adds to a segment of the span, as the cache has it, what only the mirror has. */
WAITS bool merge_from_mirror(struct log *log, uint8_t *segment, uint64_t position);
/* After recovery: gives each copy the records of the span that it lacks. */
WAITS int merge_reconcile(struct log *log, bool accepts_loss);

/* mend.c: a block is bad on that side. Looks for it elsewhere, and says whether it was found. */
WAITS bool mend_fetch(struct log *log, enum side bad, struct block_read *read);
/* The same for the holder of the turn to checkpoint. */
WAITS bool mend_find(struct log *log, enum side bad, struct block_read *read);
/* Writes it where it was bad, if the log may write. Says whether it did. */
WAITS bool mend_write(struct log *log, enum side bad, const struct block_read *read);

/* fetch.c: NULL unless the block is in RAM. */
const uint8_t *log_in_memory(const struct log *log, uint64_t position);
/* Reads it from one copy, and gives the result as in a block_read. */
WAITS int copy_fetch(struct log *log, enum side side, const struct block_read *read);

/* measure.c */
WAITS void measure_mirror(struct log *log);

/* checkpoint.c */
struct frame *log_summary(const struct log *log, uint64_t position);
uint8_t *log_summary_bytes(const struct log *log, uint64_t position);
void log_begin_summary(struct log *log, uint64_t position, uint64_t previous);

/* log.c */
/* As log_run and log_read, on either copy. */
WAITS int copy_run(struct log *log, enum side side, struct io_batch *batch);
WAITS int copy_read(struct log *log, enum side side, void *buffer, uint64_t bytes, uint64_t offset);
/* Reads what it can, and leaves zeroes elsewhere. Says whether it could read all. */
WAITS bool copy_read_around_faults(struct log *log, enum side side, uint8_t *buffer, uint64_t bytes,
                                   uint64_t offset);
/* The same for the segment that begins at `position`. */
WAITS bool copy_read_segment(struct log *log, enum side side, uint8_t *buffer, uint64_t position);
/* And from the leader. */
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
/* Lays them over the bytes of the segment that begins at `position`. */
void salvage_overlay(const struct log *log, uint8_t *segment, uint64_t position);
/* Writes them to their places, and forgets them. */
WAITS int salvage_settle(struct log *log, const struct log_damage *damage);

#endif
