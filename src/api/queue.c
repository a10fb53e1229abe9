/* A queue of tasks, with helper threads that suit the disk's devices. */
#include <errno.h>
#include <string.h>

#include "api/disk.h"
#include "base/error.h"
#include "host/tasks/tasks.h"

static void use_pause(void *engine)
{
    engine_use_pause(engine);
}

int dcd_queue_open(struct dcd *disk, struct io_uring *ring, unsigned depth,
                   struct dcd_queue **queue, struct dcd_error *error)
{
    *queue = NULL;
    if (!disk->started)
        return FAIL(error, -EINVAL,
                    "the disk is not started; call dcd_start before dcd_queue_open");
    if (depth == 0 || depth > DCD_MAX_QUEUE_DEPTH)
        return FAIL(error, -EINVAL, "a queue cannot have a depth of %u; give 1 to %u", depth,
                    DCD_MAX_QUEUE_DEPTH);

    struct dcd_queue *opened;
    int result = tasks_create(ring, depth, use_pause, disk->engine, &opened);
    for (enum role role = 0; role < ROLE_COUNT && !result; role++)
        if (disk->first_devices[role].exists)
            result = tasks_add_helpers(opened, role, disk->first_devices[role].needs_threads);
    if (result) {
        tasks_destroy(opened);
        return FAIL(error, result,
                    "cannot make a queue: %s; raise the limits on memory, threads and open files",
                    strerror(-result));
    }
    *queue = opened;
    return 0;
}

int dcd_queue_add(struct dcd_queue *queue, dcd_task_fn *task, void *argument)
{
    return tasks_add(queue, task, argument);
}

void dcd_queue_complete(struct dcd_queue *queue, uint64_t user_data, int32_t result)
{
    tasks_complete(queue, user_data, result);
}

unsigned dcd_queue_run(struct dcd_queue *queue)
{
    return tasks_run(queue);
}

void dcd_queue_close(struct dcd_queue *queue)
{
    tasks_destroy(queue);
}
