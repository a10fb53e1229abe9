/* What wakes a task from outside its thread: another thread, or its deadline. */
#include <assert.h>
#include <errno.h>
#include <sys/eventfd.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "host/tasks/internal.h"

int bells_open(struct dcd_queue *queue)
{
    pthread_mutex_init(&queue->inbox_lock, NULL);
    TAILQ_INIT(&queue->inbox);
    queue->timer_at = NEVER;
    queue->bells[BELL_INBOX] = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    int result = queue->bells[BELL_INBOX] < 0 ? -errno : 0;
    queue->bells[BELL_TIMER] = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC);
    return queue->bells[BELL_TIMER] < 0 ? -errno : result;
}

void bells_close(struct dcd_queue *queue)
{
    for (enum bell bell = 0; bell < BELL_COUNT; bell++)
        if (queue->bells[bell] >= 0)
            close(queue->bells[bell]);
    pthread_mutex_destroy(&queue->inbox_lock);
}

void bells_post(struct task *task)
{
    struct dcd_queue *queue = task->queue;
    pthread_mutex_lock(&queue->inbox_lock);
    bool is_first = TAILQ_EMPTY(&queue->inbox);
    if (!task->is_in_inbox)
        TAILQ_INSERT_TAIL(&queue->inbox, task, in_inbox);
    task->is_in_inbox = true;
    pthread_mutex_unlock(&queue->inbox_lock);

    int result = is_first ? eventfd_write(queue->bells[BELL_INBOX], 1) : 0;
    assert(result == 0); /* only a counter near 2^64 refuses */
}

static void empty_inbox(struct dcd_queue *queue)
{
    eventfd_t rings;
    (void)eventfd_read(queue->bells[BELL_INBOX], &rings); /* it fails if there were none */
    pthread_mutex_lock(&queue->inbox_lock);
    for (struct task *task; (task = TAILQ_FIRST(&queue->inbox));) {
        TAILQ_REMOVE(&queue->inbox, task, in_inbox);
        task->is_in_inbox = false;
        task_resume(task);
    }
    pthread_mutex_unlock(&queue->inbox_lock);
}

/* This also silences a timer that has rung. */
static void set_timer(struct dcd_queue *queue, uint64_t deadline)
{
    struct itimerspec setting = {0}; /* a time of 0 stops it */
    if (deadline != NEVER)
        setting.it_value = clock_timespec(max_u64(deadline, 1));
    int result = timerfd_settime(queue->bells[BELL_TIMER], TFD_TIMER_ABSTIME, &setting, NULL);
    assert(result == 0);
    queue->timer_at = deadline;
}

void bells_ring_by(struct dcd_queue *queue, uint64_t deadline)
{
    if (deadline < queue->timer_at)
        set_timer(queue, deadline);
}

static void resume_those_due(struct dcd_queue *queue)
{
    uint64_t now = clock_now();
    uint64_t next = NEVER;
    for (struct task *task = queue->tasks; task < queue->tasks + queue->count; task++) {
        if (task->deadline <= now)
            task_resume(task);
        if (task->is_parked)
            next = min_u64(next, task->deadline);
    }
    set_timer(queue, next);
}

void bells_answer(struct dcd_queue *queue, enum bell bell)
{
    if (bell == BELL_INBOX)
        empty_inbox(queue);
    else
        resume_those_due(queue);
}
