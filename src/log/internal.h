/* The log's state, for its own files. */
#ifndef DCD_LOG_INTERNAL_H
#define DCD_LOG_INTERNAL_H

#include "base/turn.h"
#include "log/gap.h"
#include "log/log.h"

/* The gap before the first record of a write. */
struct placement {
    struct gap_aim aim;
    uint64_t at;
    bool tuned;
};

/* A write of records on its way. */
struct record_write {
    struct placement placement;
    uint64_t last_end, from, end;
    uint64_t start;
};

struct spacing {
    struct gap_tuner *tuner; /* NULL unless the gap is being tuned */
    uint32_t fixed_blocks;
    bool gap_due;                 /* a client waited for the last commit, and may do so again */
    struct placement placement;   /* of the record at `unwritten_from` */
    uint64_t committed_at;        /* when the last commit ended */
    uint64_t batches_ended;       /* by then */
    uint64_t recent_gaps;         /* a decaying sum */
    const uint64_t *dirty_blocks; /* what the tail will have to copy */
};

/* Copies of durable blocks that lie between gaps, oldest first. */
struct pack_queue {
    uint8_t *blocks;
    uint64_t *positions;
    uint64_t capacity, oldest, count;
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
    uint64_t tail, summarised; /* as both superblocks have them */
    uint64_t durable, written, head;
    uint64_t buffered_from;  /* where this run began */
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
    struct spacing spacing;
    struct pack_queue to_pack;
    struct grouping grouping;
};

/* Follows every change of a position. */
static inline void log_assert_order(const struct log *log)
{
    assert(log->context->is_locked);
    assert(log->tail <= log->summarised && log->summarised <= log->durable);
    assert(log->durable <= log->written && log->written <= log->head);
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
/* Only the I/O, for sealed records. */
WAITS int log_write_buffered(struct log *log, uint64_t from, uint64_t end, bool flush);

/* checkpoint.c */
struct frame *log_summary(const struct log *log, uint64_t position);
uint8_t *log_summary_bytes(const struct log *log, uint64_t position);
void log_begin_summary(struct log *log, uint64_t position, uint64_t previous);

/* recover.c: whether a record's blocks match their checksums. `segment` has its segment's bytes. */
bool record_is_whole(const struct geometry *geometry, const uint8_t *segment,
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
/* For a record that is about to be opened. */
struct placement spacing_choose(const struct log *log, bool at_once);
/* Whether the unwritten records begin just behind the disk's head. */
bool spacing_awaits_rotation(const struct log *log);
/* These two surround a write of records. The second is due only if that has committed them. */
struct record_write spacing_begin(struct log *log, uint64_t from, uint64_t end, uint64_t start,
                                  bool for_client);
void spacing_committed(struct log *log, const struct record_write *write, uint64_t now);
/* In blocks, of recent commits. */
uint64_t spacing_mean_gap(const struct log *log);

/* packing.c */
void packing_note_commit(struct log *log, uint64_t from, uint64_t end);

#endif
