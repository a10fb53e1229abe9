#include "replay/replay.h"

#include <errno.h>
#include <math.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "base/error.h"
#include "base/human.h"
#include "host/host.h"
#include "options/options.h"

#define REPORT_INTERVAL (100 * MILLISECOND)
#define SIZE_MARGIN 1.10
#define POLICY_MARGIN 1.02
/* The processor's time is only a guess, so smaller differences than this mean nothing. */
#define RESPONSE_FLOOR (100 * MICROSECOND)

struct crew {
    struct study *study;

    pthread_mutex_t mutex; /* guards all below */
    pthread_cond_t worker_ended;
    size_t runs_taken; /* counting the bare disk, which lies before the others */
    unsigned working;
    uint64_t requests_done;
    int failure;
    struct dcd_error *error;
};

struct worker {
    struct crew *crew;
    uint64_t requests_done; /* in its present run */
};

static int note_progress(void *context, uint64_t done, uint64_t total)
{
    struct worker *worker = context;
    struct crew *crew = worker->crew;

    (void)total;
    pthread_mutex_lock(&crew->mutex);
    crew->requests_done += done - worker->requests_done;
    worker->requests_done = done;
    int failure = crew->failure;
    pthread_mutex_unlock(&crew->mutex);
    return failure;
}

static void *work(void *argument)
{
    struct crew *crew = argument;
    struct study *study = crew->study;

    pthread_mutex_lock(&crew->mutex);
    while (!crew->failure && crew->runs_taken <= study->run_count) {
        struct run *run = &study->bare[crew->runs_taken++];
        struct worker worker = {.crew = crew};
        struct dcd_error cause;

        pthread_mutex_unlock(&crew->mutex);
        int result = replay_run(&study->rig, run, note_progress, &worker, &cause);
        pthread_mutex_lock(&crew->mutex);
        crew->requests_done += study->rig.trace->spooled - worker.requests_done;
        if (result && !crew->failure && run->cache_bytes)
            crew->failure = FAIL(crew->error, result, "with policy=%s and a cache of %s: %s",
                                 policy_name(run->settings.policy),
                                 human_bytes(run->cache_bytes).text, cause.message);
        else if (result && !crew->failure)
            crew->failure = FAIL(crew->error, result, "on the bare disk: %s", cause.message);
    }
    crew->working--;
    pthread_cond_signal(&crew->worker_ended);
    pthread_mutex_unlock(&crew->mutex);
    return NULL;
}

/* The caller holds the mutex. */
static void supervise(struct crew *crew, dcd_progress_fn *progress, void *context)
{
    uint64_t total = (crew->study->run_count + 1) * crew->study->rig.trace->spooled;

    while (crew->working) {
        struct timespec until;
        clock_gettime(CLOCK_REALTIME, &until);
        uint64_t nanoseconds = (uint64_t)until.tv_nsec + REPORT_INTERVAL;
        until.tv_sec += (time_t)(nanoseconds / SECOND);
        until.tv_nsec = (long)(nanoseconds % SECOND);
        (void)pthread_cond_timedwait(&crew->worker_ended, &crew->mutex, &until);
        if (!crew->failure && progress && progress(context, crew->requests_done, total))
            crew->failure = FAIL(crew->error, -EINTR, "interrupted");
    }
}

static int plan_runs(struct study *study, struct dcd_error *error)
{
    size_t policies = study->every_policy ? POLICY_COUNT : 1;

    study->run_count = policies * study->size_count;
    study->bare = calloc(study->run_count + 1, sizeof *study->bare);
    if (!study->bare)
        return FAIL(error, -ENOMEM, "out of memory");
    study->runs = study->bare + 1;
    for (size_t i = 0; i < study->run_count; i++) {
        study->runs[i].cache_bytes = study->cache_sizes[i / policies];
        study->runs[i].settings = study->settings;
        if (study->every_policy)
            study->runs[i].settings.policy = (enum policy_kind)(i % policies);
    }
    return 0;
}

/* Gives how many runs to do at once, or a negative errno. */
static int count_workers(const struct study *study, struct dcd_error *error)
{
    const struct run *largest = &study->runs[study->run_count - 1];
    uint64_t needed = replay_memory_needed(&study->rig, largest);
    struct memory_room room = host_memory_room("");

    if (needed > room.bytes)
        return FAIL(error, -ENOMEM,
                    "replaying a cache of %s needs %s of memory, and %s leaves %s. Give a smaller "
                    "cache-size",
                    human_bytes(largest->cache_bytes).text, human_bytes(needed).text, room.limit,
                    human_bytes(room.bytes).text);
    uint64_t fitting = room.bytes / 2 / max_u64(needed, 1);
    return (int)clamp_u64(min_u64(min_u64(study->jobs, fitting), study->run_count + 1), 1,
                          STUDY_MAX_JOBS);
}

int study_run(struct study *study, dcd_progress_fn *progress, void *context,
              struct dcd_error *error)
{
    struct crew crew = {study, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, .error = error};
    pthread_t threads[STUDY_MAX_JOBS] = {0};
    int started = 0;

    int result = plan_runs(study, error);
    int wanted = result ? result : count_workers(study, error);
    if (wanted < 0)
        return wanted;

    pthread_mutex_lock(&crew.mutex);
    while (started < wanted && pthread_create(&threads[started], NULL, work, &crew) == 0)
        started++;
    crew.working = (unsigned)started;
    supervise(&crew, progress, context);
    pthread_mutex_unlock(&crew.mutex);
    for (int i = 0; i < started; i++)
        pthread_join(threads[i], NULL);
    return started ? crew.failure
                   : FAIL(error, -EAGAIN, "cannot start a thread. Check the limit on processes");
}

void study_free(struct study *study)
{
    free(study->bare);
    study->bare = study->runs = NULL;
    study->run_count = 0;
}

static double against_best(const struct study *study, const struct run *run, enum run_figure figure)
{
    uint64_t best = run->figures[figure];
    for (size_t i = 0; i < study->run_count; i++)
        best = min_u64(best, study->runs[i].figures[figure]);
    return (double)(run->figures[figure] + RESPONSE_FLOOR) / (double)(best + RESPONSE_FLOOR);
}

/* 1 for a run that is best at both. */
static double verdict(const struct study *study, const struct run *run)
{
    return sqrt(against_best(study, run, FIGURE_RESPONSE_MEAN) *
                against_best(study, run, FIGURE_DATA_BUSY));
}

static double biased_verdict(const struct study *study, const struct run *run)
{
    bool incumbent = run->settings.policy == study->settings.policy;
    return verdict(study, run) / (incumbent ? POLICY_MARGIN : 1);
}

const struct run *study_recommendation(const struct study *study)
{
    const struct run *end = study->runs + study->run_count;
    double best = INFINITY;

    for (const struct run *run = study->runs; run < end; run++)
        best = fmin(best, verdict(study, run));
    const struct run *chosen = study->runs;
    while (verdict(study, chosen) > best * SIZE_MARGIN)
        chosen++;
    for (const struct run *run = study->runs; run < end; run++)
        if (run->cache_bytes == chosen->cache_bytes &&
            biased_verdict(study, run) < biased_verdict(study, chosen))
            chosen = run;
    return chosen;
}
