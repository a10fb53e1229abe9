/* Threads that make the calls which would block a task's own. */
#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "host/tasks/internal.h"
#include "os/threads.h"

/* For zeroing and discards; and for a device whose every request needs a thread. */
#define FEW_HELPERS 3U
#define MANY_HELPERS 16U

/* On the stack of the task that waits for it. */
struct job {
    void (*run)(void *);
    void *argument;
    struct task *task;
    atomic_bool is_done;
    TAILQ_ENTRY(job) in_list;
};

struct helpers {
    struct helpers *next;
    enum role role;
    enum lane lane;
    unsigned wanted;

    pthread_mutex_t lock; /* guards these three */
    pthread_cond_t changed;
    TAILQ_HEAD(, job) jobs;
    bool stopping;

    unsigned count;
    pthread_t threads[];
};

/* Gives NULL when it is time to stop. */
static struct job *take_job(struct helpers *helpers)
{
    struct job *job;
    pthread_mutex_lock(&helpers->lock);
    while (!(job = TAILQ_FIRST(&helpers->jobs)) && !helpers->stopping)
        pthread_cond_wait(&helpers->changed, &helpers->lock);
    if (job)
        TAILQ_REMOVE(&helpers->jobs, job, in_list);
    pthread_mutex_unlock(&helpers->lock);
    return job;
}

static void *help(void *argument)
{
    for (struct job *job; (job = take_job(argument));) {
        struct task *task = job->task; /* the job may be gone once it is done */
        job->run(job->argument);
        job->is_done = true;
        bells_post(task);
    }
    return NULL;
}

static unsigned wanted_for(enum lane lane, bool needs_threads)
{
    if (lane == LANE_FLUSH)
        return 1;
    return needs_threads ? MANY_HELPERS : FEW_HELPERS;
}

static int add_lane(struct dcd_queue *queue, enum role role, enum lane lane, unsigned wanted)
{
    struct helpers *helpers = calloc(1, sizeof *helpers + wanted * sizeof(pthread_t));
    if (!helpers)
        return -ENOMEM;
    helpers->next = queue->helpers;
    helpers->role = role;
    helpers->lane = lane;
    helpers->wanted = wanted;
    pthread_mutex_init(&helpers->lock, NULL);
    pthread_cond_init(&helpers->changed, NULL);
    TAILQ_INIT(&helpers->jobs);
    queue->helpers = helpers;

    for (; helpers->count < min_u64(wanted, queue->count); helpers->count++) {
        int result =
            quiet_thread_start(&helpers->threads[helpers->count], "dcd-helper", help, helpers);
        if (result)
            return result;
    }
    return 0;
}

int tasks_add_helpers(struct dcd_queue *queue, enum role role, bool needs_threads)
{
    int result = add_lane(queue, role, LANE_USUAL, wanted_for(LANE_USUAL, needs_threads));
    return result ? result
                  : add_lane(queue, role, LANE_FLUSH, wanted_for(LANE_FLUSH, needs_threads));
}

void helpers_stop(struct dcd_queue *queue)
{
    for (struct helpers *helpers; (helpers = queue->helpers);) {
        pthread_mutex_lock(&helpers->lock);
        helpers->stopping = true;
        pthread_cond_broadcast(&helpers->changed);
        pthread_mutex_unlock(&helpers->lock);
        for (unsigned i = 0; i < helpers->count; i++)
            pthread_join(helpers->threads[i], NULL);
        pthread_cond_destroy(&helpers->changed);
        pthread_mutex_destroy(&helpers->lock);
        queue->helpers = helpers->next;
        free(helpers);
    }
}

static struct helpers *find_lane(const struct dcd_queue *queue, enum role role, enum lane lane)
{
    struct helpers *helpers = queue->helpers;
    while (helpers && (helpers->role != role || helpers->lane != lane))
        helpers = helpers->next;
    return helpers;
}

/* Gives NULL if no thread can be had. */
static struct helpers *helpers_for(struct dcd_queue *queue, const struct device *device,
                                   enum lane lane)
{
    unsigned wanted = wanted_for(lane, device->needs_threads);
    struct helpers *helpers = find_lane(queue, device->role, lane);
    /* The device came with a replace. A new lane hides the role's earlier one. */
    if (!helpers || helpers->wanted < wanted) {
        (void)add_lane(queue, device->role, lane, wanted);
        helpers = find_lane(queue, device->role, lane);
    }
    return helpers && helpers->count > 0 ? helpers : NULL;
}

void aside_run(const struct device *device, enum lane lane, void (*run)(void *), void *argument)
{
    struct job job = {.run = run, .argument = argument, .task = task_current()};
    struct helpers *helpers = job.task ? helpers_for(job.task->queue, device, lane) : NULL;
    if (!helpers) {
        run(argument);
        return;
    }
    pthread_mutex_lock(&helpers->lock);
    TAILQ_INSERT_TAIL(&helpers->jobs, &job, in_list);
    pthread_mutex_unlock(&helpers->lock);
    pthread_cond_signal(&helpers->changed);
    while (!job.is_done)
        task_park(NEVER);
}
