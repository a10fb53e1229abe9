/* A queue's state. It belongs to the queue's thread, except where a lock is named. */
#ifndef DCD_HOST_TASKS_INTERNAL_H
#define DCD_HOST_TASKS_INTERNAL_H

#include <pthread.h>

#include "base/tail_queue.h"
#include "host/tasks/tasks.h"

struct task {
    struct dcd_queue *queue;
    struct fiber *fiber;
    dcd_task_fn *run;
    void *argument;
    TAILQ_ENTRY(task) in_ready;
    struct task *next_spare;

    bool is_parked;
    uint64_t deadline; /* while it is */
    struct transfer *transfers;
    unsigned unanswered;

    bool is_in_inbox; /* `inbox_lock` guards these two */
    TAILQ_ENTRY(task) in_inbox;
};

TAILQ_HEAD(task_list, task);

/* The ring watches these descriptors, so that the thread has only the ring to wait for. */
enum bell {
    BELL_INBOX,
    BELL_TIMER,
    BELL_COUNT
};

struct dcd_queue {
    struct io_uring *ring;
    struct task_list ready;
    struct task *spare; /* a stack, so that a light load keeps to a few warm ones */
    unsigned count, unfinished;
    bool is_pause_wanted, is_pause_in_use;

    int bells[BELL_COUNT];
    bool is_watched[BELL_COUNT];
    uint64_t timer_at;

    pthread_mutex_t inbox_lock;
    struct task_list inbox; /* woken by other threads */

    struct helpers *helpers; /* a list, with an item for each lane of each device */
    struct task tasks[];     /* the first is for pauses */
};

/* tasks.c: wakes a task from its own thread. */
void task_resume(struct task *task);

/* bells.c. Close even if opening fails. */
int bells_open(struct dcd_queue *queue);
void bells_close(struct dcd_queue *queue);
/* Wakes a task from another thread. */
void bells_post(struct task *task);
void bells_ring_by(struct dcd_queue *queue, uint64_t deadline);
void bells_answer(struct dcd_queue *queue, enum bell bell);

/* ring.c */
/* Makes the kernel ready for as many transfers as the tasks can ask for. */
void ring_prepare(const struct dcd_queue *queue);
void ring_watch_bells(struct dcd_queue *queue);

/* helpers.c */
void helpers_stop(struct dcd_queue *queue);

#endif
