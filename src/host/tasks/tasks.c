/* Which task runs next. */
#include <assert.h>
#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "host/tasks/internal.h"
#include "os/fiber.h"
#include "os/resident.h"
#include "os/threads.h"

/* In a plugin, a thread's first use of `current` allocates memory. So only a queue makes it. */
static atomic_bool are_queues_used;
static _Thread_local struct task *current;

struct task *task_current(void)
{
    return atomic_load_explicit(&are_queues_used, memory_order_relaxed) ? current : NULL;
}

static void make_spare(struct task *task)
{
    struct dcd_queue *queue = task->queue;
    if (task == queue->tasks) {
        queue->is_pause_in_use = false;
        return;
    }
    task->next_spare = queue->spare;
    queue->spare = task;
}

static void start(struct task *task)
{
    task->queue->unfinished++;
    TAILQ_INSERT_TAIL(&task->queue->ready, task, in_ready);
}

static void serve(void *argument)
{
    struct task *task = argument;
    for (;;) {
        task->run(task->argument);
        task->queue->unfinished--;
        make_spare(task);
        fiber_leave(task->fiber);
    }
}

static int task_init(struct task *task, struct dcd_queue *queue)
{
    task->queue = queue;
    task->fiber = fiber_create();
    if (!task->fiber)
        return -ENOMEM;
    fiber_make_resident(task->fiber, RESIDENT_STACK_BYTES);
    fiber_prepare(task->fiber, serve, task);
    make_spare(task);
    return 0;
}

int tasks_create(struct io_uring *ring, unsigned depth, dcd_task_fn *in_pause, void *argument,
                 struct dcd_queue **created)
{
    size_t bytes = sizeof **created + (1 + depth) * sizeof(struct task);
    struct dcd_queue *queue = *created = calloc(1, bytes);
    if (!queue)
        return -ENOMEM;
    make_resident(queue, bytes);
    queue->ring = ring;
    queue->count = 1 + depth;
    queue->tasks[0] = (struct task){.run = in_pause, .argument = argument};
    TAILQ_INIT(&queue->ready);
    are_queues_used = true;
    ring_prepare(queue);

    int result = bells_open(queue);
    for (unsigned i = 0; i < queue->count && !result; i++)
        result = task_init(&queue->tasks[i], queue);
    return result;
}

void tasks_destroy(struct dcd_queue *queue)
{
    if (!queue)
        return;
    assert(queue->unfinished == 0);
    helpers_stop(queue);
    bells_close(queue);
    for (unsigned i = 0; i < queue->count; i++)
        fiber_destroy(queue->tasks[i].fiber);
    free(queue);
}

int tasks_add(struct dcd_queue *queue, dcd_task_fn *run, void *argument)
{
    struct task *task = queue->spare;
    if (!task)
        return -EBUSY;
    queue->spare = task->next_spare;
    task->run = run;
    task->argument = argument;
    start(task);
    return 0;
}

/* Gives NULL if none can run. */
static struct task *next_task(struct dcd_queue *queue)
{
    if (TAILQ_EMPTY(&queue->ready) && queue->is_pause_wanted && !queue->is_pause_in_use) {
        queue->is_pause_wanted = false;
        queue->is_pause_in_use = true;
        start(&queue->tasks[0]);
    }
    return TAILQ_FIRST(&queue->ready);
}

unsigned tasks_run(struct dcd_queue *queue)
{
    assert(!current);
    for (struct task *task; (task = next_task(queue));) {
        TAILQ_REMOVE(&queue->ready, task, in_ready);
        current = task;
        fiber_enter(task->fiber);
    }
    current = NULL;
    if (queue->unfinished > 0)
        ring_watch_bells(queue);
    return queue->unfinished;
}

void task_resume(struct task *task)
{
    if (task->is_parked)
        TAILQ_INSERT_TAIL(&task->queue->ready, task, in_ready);
    task->is_parked = false;
}

void task_wake(struct task *task)
{
    if (current && current->queue == task->queue)
        task_resume(task);
    else
        bells_post(task);
}

void task_park(uint64_t deadline)
{
    struct task *task = current;
    task->is_parked = true;
    task->deadline = deadline;
    bells_ring_by(task->queue, deadline);
    fiber_leave(task->fiber);
}

bool task_has_rivals(void)
{
    const struct task *task = task_current();
    return task && !TAILQ_EMPTY(&task->queue->ready);
}

bool task_ask_for_pause(void)
{
    struct task *task = task_current();
    if (task)
        task->queue->is_pause_wanted = true;
    return task;
}

void task_give_way(void)
{
    struct task *task = current;
    TAILQ_INSERT_TAIL(&task->queue->ready, task, in_ready);
    fiber_leave(task->fiber);
}
