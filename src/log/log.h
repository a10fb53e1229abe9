/*
 * The ring of records on the cache device. The log knows positions and entries, not what is live.
 *
 *     tail <= summarised <= durable <= written <= head
 */
#ifndef DCD_LOG_LOG_H
#define DCD_LOG_LOG_H

#include "base/context.h"
#include "format/format.h"
#include "handover/handover.h"
#include "log/gap.h"
#include "log/strays.h"

/* Who appends, which decides how much of the free space it may take. */
enum appender {
    APPEND_FILL,
    APPEND_CLIENT,
    APPEND_FUA, /* a client that will commit at once */
    APPEND_PACK,
    APPEND_MARK,
    APPEND_COPY,
    APPENDER_COUNT
};

/* The gap before the first record of a write. */
struct placement {
    struct gap_aim aim;
    uint64_t at;
    bool tuned;
};

/* A write of records on its way. */
struct passage {
    struct placement placement;
    uint64_t last_end, from, end;
    uint64_t start;
};

struct spacing {
    struct gap_tuner *tuner; /* NULL unless the gap is being tuned */
    uint32_t fixed_blocks;
    bool gap_due;                /* a client waited for the last commit, and may do so again */
    struct placement placement;  /* of the record at `unwritten_from` */
    uint64_t committed_at;       /* when the last commit ended */
    uint64_t batches_ended;      /* by then */
    uint64_t distrusted_until;   /* the times of commits that began before this say nothing */
    uint64_t recent_gaps;        /* a decaying sum */
    struct strays strays;        /* all durable */
    const uint64_t *held_blocks; /* what the tail will have to copy, or NULL if unknown */
};

struct gathering {
    uint64_t appended; /* clients' entries, since the start */
    uint64_t taken;    /* by writes of records */
    uint64_t awaited;  /* by the next commit, or 0 */
    uint64_t back_off, waits_to_skip;
};

/* The clients' entries in one write of records. */
struct group {
    uint64_t size;
    uint64_t appended_at_start;
};

struct log {
    /* Fixed once open. */
    struct context *context;
    struct device *device;
    struct handover *handover; /* which then holds the buffer; or NULL */
    struct geometry geometry;
    uint64_t floor_blocks[APPENDER_COUNT]; /* free space that each appender must leave */
    uint64_t step_blocks;                  /* reclaimed at a time */
    uint64_t free_target_blocks;           /* reclaiming starts below this */
    uint64_t live_limit_blocks;            /* what may be live while copying stays cheap */
    uint8_t *buffer;                       /* the newest segments: position p is at p % blocks */
    uint64_t buffer_blocks;
    uint8_t *summary_bytes;  /* those of the span, encoded */
    struct frame *summaries; /* their heads */
    uint8_t *super_bytes;
    bool rotates;
    /* Waits. Runs before each write of records, and can fail it. */
    int (*before_write)(void *);
    void *before_write_argument;

    struct superblock super; /* as the next checkpoint will store it */
    unsigned first_copy;     /* the copy to write first */

    uint64_t tail, summarised; /* as both superblocks have them */
    uint64_t durable, written, head;
    uint64_t buffered_from;  /* where this run began */
    uint64_t unwritten_from; /* the first record not yet handed to the device, or NO_RECORD */
    struct frame record;     /* the last record */
    bool record_open;
    uint64_t last_durable_record;

    uint64_t client_end;      /* a commit to here covers every client's write */
    uint64_t useful_end;      /* beyond here lie only tail copies */
    uint64_t unflushed_since; /* of the oldest client's write that no commit has taken, or NEVER */
    uint64_t unwritten_fills;
    uint64_t commit_time; /* a recent mean */
    bool *copies;         /* for each block of the span: it repeats one that is durable */
    bool writing, checkpointing, storing, flushing;
    bool committer_asleep;
    bool failed;        /* for good: after a failed flush, nobody knows what the device holds */
    bool device_failed; /* that is why, rather than log_halt */

    uint64_t discarded;       /* the free space before this position needs no discard */
    uint64_t discarding_from; /* or NEVER */
    uint64_t discard_at;      /* the earliest for the next one beside clients */

    uint64_t batches_begun, batches_ended; /* on the device */
    struct spacing spacing;
    struct gathering gathering;
};

/* log.c */
uint64_t log_buffer_blocks(const struct geometry *geometry);
uint64_t log_memory_needed(const struct geometry *geometry);
/* After a failed init, destroy is still due. `handover` is NULL, or has room for the buffer. */
int log_init(struct log *log, struct context *context, struct device *device,
             const struct superblock *super, struct handover *handover);
void log_destroy(struct log *log);
/* Waits. Finds out whether the device rotates, and chooses the gap. */
int log_measure_device(struct log *log);
/* Takes no more records, through no fault of the device. */
void log_halt(struct log *log);
/* Waits. */
int log_run(struct log *log, struct io_batch *batch);
/* Waits. Tries a few times. */
int log_read(struct log *log, void *buffer, uint64_t bytes, uint64_t offset);
/* Waits. Tries the writes a few times and the flush once, and fails the log if that is in vain. */
int log_write(struct log *log, struct io_request *requests, size_t count, bool flush);

static inline uint64_t log_free_blocks(const struct log *log)
{
    return log->tail + log->geometry.ring_blocks - log->head;
}

static inline uint32_t log_slot(const struct log *log, uint64_t position)
{
    return (uint32_t)(position % log->geometry.ring_blocks);
}

static inline uint64_t log_position(const struct log *log, uint32_t slot)
{
    uint64_t ring = log->geometry.ring_blocks;
    return log->tail + (slot + ring - log->tail % ring) % ring;
}

static inline uint64_t log_segment_start(const struct log *log, uint64_t position)
{
    return position & ~(uint64_t)(log->geometry.segment_blocks - 1);
}

static inline uint8_t *log_buffered(const struct log *log, uint64_t position)
{
    return log->buffer + position % log->buffer_blocks * BLOCK_BYTES;
}

static inline uint64_t log_span_blocks(const struct geometry *geometry)
{
    return (uint64_t)geometry->span_segments * geometry->segment_blocks;
}

/* For a position that is not yet durable, and so lies in the span. */
static inline bool *log_is_copy(const struct log *log, uint64_t position)
{
    return &log->copies[position % log_span_blocks(&log->geometry)];
}

/* append.c */

/*
 * Adds an entry, and its block if it has one. `*position` is the block's, or else the header's.
 * Gives -EIO if the log has failed, -ENOSPC if the tail must move first, or a code for log_unblock.
 */
int log_append(struct log *log, enum appender appender, struct entry entry, const void *block,
               uint64_t *position);
/* Waits. Removes the obstacle behind a code from log_append, or gives that code back. */
int log_unblock(struct log *log, int code);
void log_seal(struct log *log);

/* commit.c */

/* Waits. Makes durable all that lies before `end`. */
int log_commit(struct log *log, uint64_t end);
/* Waits. The same for a client, whose next write may follow at once. */
int log_commit_for_client(struct log *log, uint64_t end);
/* Waits. Hands all records to the device, without a flush. */
int log_write_out(struct log *log);
bool log_wants_writing(const struct log *log);
/* Waits. Only the I/O, for sealed records. */
int log_write_buffered(struct log *log, uint64_t from, uint64_t end, bool flush);

/* takeover.c */

/* Invariant 18: tells a successor of the last record, and of how far the log is written. */
void log_publish(struct log *log);
/* The same when a run begins, before a superblock has its identity. */
void log_publish_run(struct log *log, uint64_t former_run);

/* gather.c */

void gather_note_append(struct log *log);
/* Waits. For the leader of a write, before it seals the records. */
struct group gather_group(struct log *log, bool for_client);
/* Due only after a client's commit: no other releases writers. */
void gather_committed(struct log *log, struct group group);

/* spacing.c */

/* Waits. After a failed init, destroy is still due. */
int spacing_init(struct log *log);
void spacing_destroy(struct log *log);
/* For a record that is about to be opened. */
struct placement spacing_choose(const struct log *log, bool at_once);
/* Whether the unwritten records begin just behind the disk's head. */
bool spacing_awaits_rotation(const struct log *log);
/* These two surround a write of records. The second is due only if that has committed them. */
struct passage spacing_begin(struct log *log, uint64_t from, uint64_t end, uint64_t start,
                             bool for_client);
void spacing_committed(struct log *log, const struct passage *passage, uint64_t now);
/* The data disk, which may share the cache's head, is busy until then; perhaps NEVER. */
void spacing_distrust_until(struct log *log, uint64_t time);
/* In blocks, of recent commits. */
uint64_t spacing_mean_gap(const struct log *log);
bool spacing_wants_packing(const struct log *log);

/* checkpoint.c */

struct frame *log_summary(const struct log *log, uint64_t position);
uint8_t *log_summary_bytes(const struct log *log, uint64_t position);
void log_begin_summary(struct log *log, uint64_t position, uint64_t previous);
bool log_wants_checkpoint(const struct log *log);
/* Waits. Commits, writes the summaries that are due, and moves the tail up to `tail`. */
int log_checkpoint(struct log *log, uint64_t tail);
/* Waits. Stores `log->super` in both copies. */
int log_store_superblock(struct log *log);
/* Waits. Closes the segment and writes the last checkpoint. With `empty`, the tail goes too. */
int log_stop(struct log *log, enum cache_state state, bool empty);

/* discard.c */

enum discard_pace {
    DISCARD_GENTLY,
    DISCARD_QUICKLY,
    DISCARD_AT_STOP
};

bool log_can_discard(const struct log *log);
/* When a gentle discard is due, or NEVER. */
uint64_t log_discard_due_at(const struct log *log);
/* Waits. Discards a piece of the free space, if one needs it. One thread at a time calls this. */
bool log_discard(struct log *log, enum discard_pace pace);

/* fetch.c */

struct block_read {
    uint64_t position;
    uint32_t checksum;
    int result; /* 0; -EBADMSG, wrong contents; -EIO, unreadable; -ESTALE, the slot was reused */
    uint8_t *buffer;
};

/* Room for reading whole runs, dead blocks and all, which spares a rotating cache its seeks. */
struct run_buffer {
    uint8_t *bytes;
    uint64_t blocks;
};

/* Waits. Reads blocks from the buffer or the device, and verifies them. `runs` may be NULL. */
void log_fetch(struct log *log, struct block_read *reads, size_t count,
               const struct run_buffer *runs);

#endif
