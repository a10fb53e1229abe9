/*
 * The queue's entries in its owner's ring. Those for the bells point at no memory, so they may
 * outlast the queue.
 */
#include <assert.h>
#include <errno.h>
#include <liburing.h>
#include <poll.h>
#include <sys/uio.h>
#include <unistd.h>

#include "host/tasks/internal.h"

#define PAUSE_MICROSECONDS 1000

/* An entry's user_data has a bell's number, or after those, that of a task and its transfer. */
static uint64_t transfer_number(const struct task *task, unsigned transfer)
{
    return BELL_COUNT + (uint64_t)(task - task->queue->tasks) * MOST_TRANSFERS + transfer;
}

/*
 * What would block, the kernel passes to workers: by default, four for each processor. Requests to
 * a stalled device must not take them all. Before Linux 5.15 the limit cannot be changed.
 */
void ring_prepare(const struct dcd_queue *queue)
{
    unsigned limits[2] = {0}; /* for files and disks, and for the rest; 0 only asks */
    unsigned wanted = queue->count * MOST_TRANSFERS;
    if (io_uring_register_iowq_max_workers(queue->ring, limits) == 0 && limits[0] < wanted)
        (void)io_uring_register_iowq_max_workers(queue->ring, (unsigned[2]){wanted, 0});
}

/* Gives NULL only if the owner's next wait will not block: it has completions, or will fail too. */
static struct io_uring_sqe *take_entry(struct io_uring *ring)
{
    struct io_uring_sqe *entry;
    while (!(entry = io_uring_get_sqe(ring))) {
        int result = io_uring_submit(ring);
        if (result == -EAGAIN && io_uring_cq_ready(ring) == 0)
            usleep(PAUSE_MICROSECONDS);
        else if (result < 0 && result != -EINTR)
            return NULL;
    }
    return entry;
}

void ring_watch_bells(struct dcd_queue *queue)
{
    for (enum bell bell = 0; bell < BELL_COUNT; bell++) {
        struct io_uring_sqe *entry = queue->is_watched[bell] ? NULL : take_entry(queue->ring);
        if (!entry)
            continue;
        io_uring_prep_poll_add(entry, queue->bells[bell], POLLIN);
        entry->user_data = DCD_QUEUE_TAG | bell;
        queue->is_watched[bell] = true;
    }
}

void task_transfer(int fd, struct transfer *transfers, unsigned count)
{
    struct task *task = task_current();
    assert(count <= MOST_TRANSFERS);
    task->transfers = transfers;
    for (unsigned i = 0; i < count; i++) {
        struct transfer *transfer = &transfers[i];
        struct io_uring_sqe *entry = take_entry(task->queue->ring);
        transfer->result = -EAGAIN;
        if (!entry)
            continue;
        io_uring_prep_rw(transfer->writes ? IORING_OP_WRITE : IORING_OP_READ, entry, fd,
                         transfer->buffer, transfer->bytes, transfer->offset);
        entry->rw_flags = transfer->is_durable ? RWF_DSYNC : 0;
        entry->user_data = DCD_QUEUE_TAG | transfer_number(task, i);
        task->unanswered++;
    }
    while (task->unanswered > 0)
        task_park(NEVER);
}

void tasks_complete(struct dcd_queue *queue, uint64_t user_data, int32_t result)
{
    uint64_t number = user_data ^ DCD_QUEUE_TAG;
    /* If the watch has failed, the bell is answered for nothing, and is watched anew. */
    if (number < BELL_COUNT) {
        queue->is_watched[number] = false;
        bells_answer(queue, (enum bell)number);
        return;
    }
    number -= BELL_COUNT;
    assert(number / MOST_TRANSFERS < queue->count);
    struct task *task = &queue->tasks[number / MOST_TRANSFERS];
    assert(task->unanswered > 0);
    task->transfers[number % MOST_TRANSFERS].result = result;
    if (--task->unanswered == 0)
        task_resume(task);
}
