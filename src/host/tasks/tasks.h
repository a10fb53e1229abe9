/*
 * Tasks: requests that share a thread, each on a fiber. A task must never block that thread for
 * long. It parks, puts its I/O into the ring of the thread's owner, or has a helper thread do it.
 */
#ifndef DCD_HOST_TASKS_TASKS_H
#define DCD_HOST_TASKS_TASKS_H

#include "base/device.h"
#include "dcd.h"

/* For the thread's owner, as dcd.h describes them. Destroy even if creation fails. */

/* `in_pause` runs on a task of the queue's own, after task_ask_for_pause. */
int tasks_create(struct io_uring *ring, unsigned depth, dcd_task_fn *in_pause, void *argument,
                 struct dcd_queue **created);
/*
 * Each role has its own, so that a device that stalls does not hold up another. A device that is
 * put in later gets what it lacks at its first call.
 */
int tasks_add_helpers(struct dcd_queue *queue, enum role role, bool needs_threads);
void tasks_destroy(struct dcd_queue *queue);

int tasks_add(struct dcd_queue *queue, dcd_task_fn *run, void *argument);
void tasks_complete(struct dcd_queue *queue, uint64_t user_data, int32_t result);
unsigned tasks_run(struct dcd_queue *queue);

/* For any thread. */

struct task;

/* NULL unless the caller runs on a task. */
struct task *task_current(void);
/* Ends the task's present task_park, or the one that it is about to begin. */
void task_wake(struct task *task);
/* Whether the caller is a task, and another is ready to run. */
bool task_has_rivals(void);
/* Starts `in_pause` once no task is ready. Gives false if the caller is no task. */
bool task_ask_for_pause(void);

/* For a task that holds no mutex. */

/* Returns when woken, at `deadline` (which may be NEVER), or for no reason. */
void task_park(uint64_t deadline);
/* Returns once the tasks that are ready have had a turn. */
void task_give_way(void);

#define MOST_TRANSFERS 32U

struct transfer {
    void *buffer;
    uint64_t offset;
    unsigned bytes;
    bool writes;
    bool is_durable; /* a write with RWF_DSYNC */
    int result;      /* as the ring gives it; -EAGAIN if the ring had no room */
};

/* Returns when the kernel has answered them all. */
void task_transfer(int fd, struct transfer *transfers, unsigned count);

/*
 * These make a call that may block: for a task on one of the device's helpers, and otherwise on the
 * caller's thread. The call must never wait for a task, whose own may be queued behind it.
 */

typedef void finish_fn(struct device *, struct io_batch *);
typedef int extent_fn(struct device *, uint64_t offset, uint64_t bytes, uint64_t *length,
                      unsigned *kind);

/*
 * A flush holds a turn that the destager needs, so it must not queue behind slow requests. It has a
 * helper of its own, and one is enough since a device's flushes go one at a time.
 */
enum lane {
    LANE_USUAL,
    LANE_FLUSH
};

static inline enum lane lane_of(const struct io_batch *batch)
{
    return batch->then_flush ? LANE_FLUSH : LANE_USUAL;
}

void aside_run(const struct device *device, enum lane lane, void (*run)(void *), void *argument);
int aside_call(int (*call)(struct device *), struct device *device);
void aside_finish(finish_fn *finish, struct device *device, struct io_batch *batch);
int aside_extent(extent_fn *extent, struct device *device, uint64_t offset, uint64_t bytes,
                 uint64_t *length, unsigned *kind);

#endif
