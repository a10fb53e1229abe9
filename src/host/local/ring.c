/*
 * Batches through io_uring. A batch borrows a whole ring, so the thread that submits also reaps,
 * and liburing needs no lock.
 */
#include <errno.h>
#include <liburing.h>
#include <stdlib.h>
#include <unistd.h>

#include "host/local/internal.h"
#include "os/resident.h"

#define RING_DEPTH 32
#define UNPREPARED_RINGS 2 /* enough for the one thread that recovers or checks */
#define PAUSE_MICROSECONDS 1000
#define FLUSH_TAG RING_DEPTH /* a piece's tag is its slot */

struct ring {
    struct io_uring uring;
    struct local *local;
    bool broken; /* it holds entries that the kernel would not take, so it must never submit */

    struct cursor cursor;
    struct piece pieces[RING_DEPTH];
    unsigned free_slots[RING_DEPTH], free_count;
    unsigned queued[RING_DEPTH + 1], queued_count; /* tags not yet submitted, in order */
    unsigned in_flight;
};

int local_check_uring(void)
{
    struct io_uring uring;
    int result = io_uring_queue_init(1, &uring, 0);
    if (result)
        return result;
    struct io_uring_probe *probe = io_uring_get_probe_ring(&uring);
    if (!probe || !io_uring_opcode_supported(probe, IORING_OP_WRITE))
        result = -ENOSYS;
    io_uring_free_probe(probe);
    io_uring_queue_exit(&uring);
    return result;
}

static bool ring_init(struct ring *ring)
{
#ifdef IORING_SETUP_COOP_TASKRUN
    /* Completions need not interrupt a thread that will come for them anyway. Linux 5.19. */
    if (io_uring_queue_init(RING_DEPTH, &ring->uring, IORING_SETUP_COOP_TASKRUN) == 0)
        return true;
#endif
    return io_uring_queue_init(RING_DEPTH, &ring->uring, 0) == 0;
}

static bool ring_add(struct local *local)
{
    struct ring *ring = calloc(1, sizeof *ring);
    if (!ring || !ring_init(ring)) {
        free(ring);
        return false;
    }
    make_resident(ring, sizeof *ring);
    ring->local = local;
    for (; ring->free_count < RING_DEPTH; ring->free_count++)
        ring->free_slots[ring->free_count] = RING_DEPTH - 1 - ring->free_count;
    pool_add(&local->rings, ring);
    return true;
}

/* The limit on locked memory may allow fewer rings. With none, batches use plain calls. */
void rings_make(struct local *local, unsigned count)
{
    local->rings_made = true;
    while (local->ring_use != RING_NEVER && local->rings.count < count)
        if (!ring_add(local))
            return;
}

void rings_free(struct local *local)
{
    for (struct ring *ring; (ring = pool_remove(&local->rings));) {
        io_uring_queue_exit(&ring->uring);
        free(ring);
    }
    local->rings_made = false;
}

struct ring *ring_take(struct local *local, struct io_batch *batch, enum take_mode mode)
{
    if (!local->rings_made && !atomic_exchange(&local->rings_made, true))
        rings_make(local, UNPREPARED_RINGS);
    struct ring *ring = pool_take(&local->rings, mode);
    if (ring)
        ring->cursor = (struct cursor){.batch = batch};
    return ring;
}

static void complete(struct ring *ring, unsigned tag, int result)
{
    if (tag == FLUSH_TAG) {
        ring->cursor.batch->flush_result =
            worth_repeating(result) ? local_sync(ring->local) : result;
        return;
    }
    piece_complete(ring->local, &ring->pieces[tag], result);
    ring->free_slots[ring->free_count++] = tag;
}

static void prepare(struct ring *ring, unsigned tag)
{
    struct io_uring_sqe *entry = io_uring_get_sqe(&ring->uring);
    int fd = ring->local->fd;

    if (tag == FLUSH_TAG) {
        io_uring_prep_fsync(entry, fd, IORING_FSYNC_DATASYNC);
    } else {
        const struct piece *piece = &ring->pieces[tag];
        if (piece->request->kind == IO_READ)
            io_uring_prep_read(entry, fd, piece->buffer, (unsigned)piece->bytes, piece->offset);
        else
            io_uring_prep_write(entry, fd, piece->buffer, (unsigned)piece->bytes, piece->offset);
    }
    entry->user_data = tag;
}

/* Submits what is queued; with `then_wait`, the same system call waits for a completion. */
static void submit(struct ring *ring, bool then_wait)
{
    unsigned sent = 0;
    for (unsigned i = 0; i < ring->queued_count && !ring->broken; i++)
        prepare(ring, ring->queued[i]);
    while (sent < ring->queued_count && !ring->broken) {
        int result = io_uring_submit_and_wait(&ring->uring, then_wait);
        if (result > 0)
            sent += (unsigned)result;
        else if (result != -EINTR)
            ring->broken = true;
    }
    ring->in_flight += sent;
    for (; sent < ring->queued_count; sent++)
        complete(ring, ring->queued[sent], -EAGAIN);
    ring->queued_count = 0;
}

/* The kernel owns the buffers until it answers, so not even a failed wait may end this early. */
static void reap(struct ring *ring)
{
    struct io_uring_cqe *completion;
    int result;

    if (ring->in_flight == 0)
        return;
    while ((result = io_uring_wait_cqe(&ring->uring, &completion)))
        if (result != -EINTR)
            usleep(PAUSE_MICROSECONDS);
    do {
        unsigned tag = (unsigned)completion->user_data;
        result = completion->res;
        io_uring_cqe_seen(&ring->uring, completion);
        ring->in_flight--;
        complete(ring, tag, result);
    } while (ring->in_flight > 0 && io_uring_peek_cqe(&ring->uring, &completion) == 0);
}

static void queue_pieces(struct ring *ring, bool may_wait)
{
    while (ring->free_count > 0 && cursor_has_more(ring->local, &ring->cursor)) {
        /* A batch waits for a bounce buffer only while it holds none. */
        enum take_mode mode = ring->free_count == RING_DEPTH ? TAKE_WAITING : TAKE_FREE;
        unsigned slot = ring->free_slots[ring->free_count - 1];
        if (!piece_cut(ring->local, &ring->cursor, may_wait ? mode : TAKE_SPARE,
                       &ring->pieces[slot]))
            return;
        ring->free_count--;
        ring->queued[ring->queued_count++] = slot;
    }
}

void ring_start(struct ring *ring)
{
    queue_pieces(ring, false);
    submit(ring, false);
}

/* io_uring hands every flush to a worker thread, which costs a commit two more wake-ups. */
static void flush(struct ring *ring)
{
    struct io_batch *batch = ring->cursor.batch;
    if (ring->local->ring_use != RING_ALWAYS) {
        batch->flush_result = local_flush(ring->local);
        return;
    }
    flush_turn_begin(ring->local);
    ring->queued[ring->queued_count++] = FLUSH_TAG;
    submit(ring, true);
    reap(ring);
    batch->flush_result = flush_turn_end(ring->local, batch->flush_result);
}

static void mend(struct ring *ring)
{
    struct io_uring old = ring->uring;
    if (ring_init(ring)) {
        io_uring_queue_exit(&old);
        ring->broken = false;
    } else {
        ring->uring = old;
    }
}

void ring_finish(struct ring *ring)
{
    while (ring->in_flight > 0 || cursor_has_more(ring->local, &ring->cursor)) {
        queue_pieces(ring, true);
        submit(ring, true);
        reap(ring);
    }
    if (flush_is_due(ring->cursor.batch))
        flush(ring);
    if (ring->broken)
        mend(ring);
    pool_give(&ring->local->rings, ring);
}
