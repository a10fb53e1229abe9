/* What the files of the local device share. */
#ifndef DCD_HOST_LOCAL_INTERNAL_H
#define DCD_HOST_LOCAL_INTERNAL_H

#include <errno.h>
#include <stdatomic.h>

#include "host/local/local.h"
#include "host/local/pool.h"
#include "host/probe/probe.h"
#include "host/tasks/tasks.h"

/* Which batches go through a ring. The others use plain calls. */
enum ring_use {
    RING_NEVER,
    RING_FOR_MANY, /* those with several requests that can overlap */
    RING_IF_FREE,
    RING_ALWAYS
};

/* How a task reads and writes. */
enum task_way {
    TASK_BY_RING, /* that of its thread */
    TASK_BY_CALL,
    TASK_BY_HELPER
};

/* Why I/O goes through the page cache. A file in tmpfs lives there, so it does not count. */
enum buffering {
    NOT_BUFFERED,
    BUFFERED_BY_REFUSAL,
    BUFFERED_BY_BOUNDS
};

/* Aligned buffers, for callers' buffers and ranges that O_DIRECT would refuse. */
struct bounce {
    struct pool pool;
    uint64_t buffer_bytes;
};

struct local {
    struct device device;
    char name[REGION_NAME_BYTES];
    int fd;
    uint64_t base; /* the region's offset */
    struct place bottom;
    uint32_t memory_alignment;
    bool in_memory, misaligned;
    bool flushes_at_once; /* the kernel answers a flush without asking a device */
    bool lacks_fua;       /* so the kernel makes a write durable by a flush after it */
    enum buffering buffering;
    enum ring_use ring_use;
    enum task_way task_way;

    struct pool rings;
    atomic_bool rings_made;
    struct bounce small, large;
    void *bounce_memory;
    atomic_uint unsupported_zeroing; /* a bit for each method that the kernel has refused */

    /* Batches that have left something to flush, and how many of them a flush has covered. */
    atomic_uint_fast64_t changes, changes_flushed;
    struct shared_flushes *shared_flushes; /* with any other role on the same disk */
    uint64_t flush_failures_seen;
};

/* As much of a read or write as one system call can do. */
struct piece {
    struct io_request *request;
    uint64_t offset, bytes; /* of the call; the offset counts from the file's start */
    char *buffer;
    struct bounce *bounce; /* where `buffer` is from; NULL if it is the caller's own */
    char *wanted;          /* the caller's bytes, which lie `skip` into a bounce buffer */
    uint64_t skip, wanted_bytes;
};

/* How far a batch has been cut into pieces. */
struct cursor {
    struct io_batch *batch;
    size_t index;
    uint64_t done_bytes;
};

/* piece.c */
/* Moves to the next bytes to read or write, and gives false if there are none. */
bool cursor_has_more(const struct local *local, struct cursor *cursor);
/* Call after cursor_has_more. Gives false if no bounce buffer is to be had in that mode. */
bool piece_cut(struct local *local, struct cursor *cursor, enum take_mode mode,
               struct piece *piece);
/* Does with plain calls what is left after the first `done_bytes`. */
int piece_transfer(const struct local *local, const struct piece *piece, uint64_t done_bytes);
void piece_end(const struct piece *piece, int result);
/* Ends a piece for which a ring gave `result`. What that left undone is done with plain calls. */
void piece_complete(const struct local *local, const struct piece *piece, int result);
/* Does the batch's reads and writes from the cursor on, and then its flush. */
void finish_plainly(struct local *local, struct cursor *cursor);
int local_sync(const struct local *local);

/* flush.c */
/* These two surround every flush of a batch. The second gives the result to report. */
void flush_turn_begin(struct local *local);
int flush_turn_end(struct local *local, int result);
/* local_sync, in its turn. */
int local_flush(struct local *local);
/* Gives false if there is no memory. */
bool flushes_init(struct local *local);
void flushes_leave(struct local *local);
bool flushes_are_shared(const struct local *local);

/* ring.c */
struct ring;
/* Makes rings until there are `count`. No batch is running, unless there are none yet. */
void rings_make(struct local *local, unsigned count);
void rings_free(struct local *local);
/* Gives NULL if there is none to be had in that mode. */
struct ring *ring_take(struct local *local, struct io_batch *batch, enum take_mode mode);
/* Submits what it can without waiting. */
void ring_start(struct ring *ring);
/* Does the batch's reads and writes, then its flush, and gives the ring back. */
void ring_finish(struct ring *ring);

/* task_batch.c */
/* Does the reads and writes of a batch, and then its flush, while the task's thread goes on. */
void finish_on_task(struct local *local, struct io_batch *batch);

/* space.c */
/* Does any request that moves no data. */
int local_clear(struct local *local, const struct io_request *request);
int local_extent(struct device *device, uint64_t offset, uint64_t bytes, uint64_t *length,
                 unsigned *kind);

/* traits.c */
/* Learns what the region can do, and turns on O_DIRECT where that is allowed. */
void local_learn_traits(struct local *local, const struct region *region, enum io_method method);

/* A request may run past an unaligned end of the region. */
static inline uint64_t bytes_inside(const struct local *local, const struct io_request *request)
{
    uint64_t size = local->device.size;
    return min_u64(request->bytes, size - min_u64(request->offset, size));
}

static inline bool moves_data(const struct io_request *request)
{
    return request->kind == IO_READ || request->kind == IO_WRITE;
}

static inline bool worth_repeating(int result)
{
    return result == -EAGAIN || result == -EINTR || result == -ECANCELED;
}

/* Whether a flush is asked for and every request so far has succeeded. */
static inline bool flush_is_due(const struct io_batch *batch)
{
    const struct io_batch requests = {.requests = batch->requests, .count = batch->count};
    return batch->then_flush && io_batch_result(&requests) == 0;
}

#endif
