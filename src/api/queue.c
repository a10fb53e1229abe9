/* A queue of tasks, with helper threads that suit the disk's devices. */
#include <errno.h>
#include <string.h>

#include "api/disk.h"
#include "base/error.h"
#include "host/tasks/tasks.h"

/* For zeroing and discards; and for a device whose every request needs a thread. */
#define FEW_HELPERS 3U
#define MANY_HELPERS 16U

static int add_helpers(struct dcd_queue *queue, const struct platform *platform,
                       const struct device *device)
{
    if (device == &platform->absent_cache)
        return 0;
    bool needs_many = device->ops->reconnect || local_needs_helpers(device);
    return tasks_add_helpers(queue, device, needs_many ? MANY_HELPERS : FEW_HELPERS);
}

static void use_pause(void *engine)
{
    engine_use_pause(engine);
}

int dcd_queue_open(struct dcd *disk, struct io_uring *ring, unsigned depth,
                   struct dcd_queue **queue, struct dcd_error *error)
{
    const struct platform *platform = &disk->platform;
    *queue = NULL;
    if (!disk->started)
        return FAIL(error, -EINVAL,
                    "the disk is not started; call dcd_start before dcd_queue_open");
    if (depth == 0 || depth > DCD_MAX_QUEUE_DEPTH)
        return FAIL(error, -EINVAL, "a queue cannot have a depth of %u; give 1 to %u", depth,
                    DCD_MAX_QUEUE_DEPTH);

    struct dcd_queue *opened;
    int result = tasks_create(ring, depth, use_pause, disk->engine, &opened);
    if (!result)
        result = add_helpers(opened, platform, platform->setup.cache);
    if (!result)
        result = add_helpers(opened, platform, platform->setup.data);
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
