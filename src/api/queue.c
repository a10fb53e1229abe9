/* Many requests on one thread. Each runs to its end before the next begins. */
#include <errno.h>
#include <stdlib.h>

#include "base/error.h"

struct dcd_queue {
    unsigned depth, count;
    struct {
        dcd_task_fn *run;
        void *argument;
    } tasks[];
};

int dcd_queue_open(struct dcd *disk, struct io_uring *ring, unsigned depth,
                   struct dcd_queue **queue, struct dcd_error *error)
{
    (void)disk;
    (void)ring;
    *queue = calloc(1, sizeof **queue + depth * sizeof(*queue)->tasks[0]);
    if (!*queue)
        return FAIL(error, -ENOMEM, "out of memory for a queue; free some and try again");
    (*queue)->depth = depth;
    return 0;
}

int dcd_queue_add(struct dcd_queue *queue, dcd_task_fn *task, void *argument)
{
    if (queue->count == queue->depth)
        return -EBUSY;
    queue->tasks[queue->count].run = task;
    queue->tasks[queue->count++].argument = argument;
    return 0;
}

void dcd_queue_complete(struct dcd_queue *queue, uint64_t user_data, int32_t result)
{
    (void)queue;
    (void)user_data;
    (void)result;
}

unsigned dcd_queue_run(struct dcd_queue *queue)
{
    for (unsigned i = 0; i < queue->count; i++)
        queue->tasks[i].run(queue->tasks[i].argument);
    queue->count = 0;
    return 0;
}

void dcd_queue_close(struct dcd_queue *queue)
{
    free(queue);
}
