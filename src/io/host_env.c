#include "io/host_env.h"

#include <errno.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include "base/clock.h"
#include "base/error.h"
#include "io/event_loop.h"

#define CACHE_LINE_BYTES 64

struct host_env {
    struct env env;
    dcd_log_fn *log;
    void *log_context;
    struct event_loop *loop; /* set before any worker starts */
};

struct mutex {
    pthread_mutex_t posix;
};

struct condition {
    pthread_cond_t posix;
    /* A timer's waiter sleeps on the alarm's bell, so the loop never needs the waiter's mutex. */
    struct alarm alarm;
    bool bell_awaited; /* guarded by that mutex */
};

struct thread {
    pthread_t posix;
    void (*run)(void *);
    void *arg;
};

static struct host_env *host_of(struct env *env)
{
    return (struct host_env *)env;
}

static uint64_t host_now(struct env *env)
{
    (void)env;
    return clock_now();
}

static uint64_t host_random(struct env *env)
{
    (void)env;
    uint64_t value = 0;
    ssize_t got;
    do
        got = getrandom(&value, sizeof value, 0);
    while (got < 0 && errno == EINTR);
    if (got == sizeof value)
        return value;

    /* A sandbox denies the call. Identities must still differ from one run to the next. */
    struct timespec day;
    clock_gettime(CLOCK_REALTIME, &day);
    return scatter(scatter((uint64_t)day.tv_sec * SECOND + (uint64_t)day.tv_nsec) ^ clock_now());
}

static void host_log(struct env *env, enum dcd_log_level level, const char *message)
{
    static const char *const prefixes[] = {
        [DCD_LOG_ERROR] = "error: ", [DCD_LOG_WARNING] = "warning: ", [DCD_LOG_INFO] = ""};
    const struct host_env *host = host_of(env);

    if (host->log)
        host->log(host->log_context, level, message);
    else
        (void)fprintf(stderr, "dcd: %s%s\n", prefixes[level], message);
}

/* Unlike an aligned allocation and a memset, calloc leaves large blocks untouched. */
static void *host_allocate(struct env *env, size_t bytes)
{
    (void)env;
    size_t alignment = bytes >= BLOCK_BYTES ? BLOCK_BYTES : CACHE_LINE_BYTES;
    if (bytes > PTRDIFF_MAX - alignment)
        return NULL;
    char *block = calloc(1, bytes + alignment);
    if (!block)
        return NULL;

    char *memory = block + (alignment - (uintptr_t)block % alignment);
    memcpy(memory - sizeof block, &block, sizeof block);
    return memory;
}

static void host_release(struct env *env, void *memory)
{
    (void)env;
    if (!memory)
        return;
    void *block;
    memcpy(&block, (char *)memory - sizeof block, sizeof block);
    free(block);
}

static struct mutex *host_mutex_create(struct env *env)
{
    struct mutex *mutex = host_allocate(env, sizeof *mutex);
    if (!mutex)
        return NULL;
    /* No lock is held across I/O, so a short spin usually saves a sleep. */
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
#ifdef __GLIBC__
    pthread_mutexattr_settype(&attributes, PTHREAD_MUTEX_ADAPTIVE_NP);
#endif
    pthread_mutex_init(&mutex->posix, &attributes);
    pthread_mutexattr_destroy(&attributes);
    return mutex;
}

static void host_mutex_destroy(struct env *env, struct mutex *mutex)
{
    if (mutex)
        pthread_mutex_destroy(&mutex->posix);
    host_release(env, mutex);
}

static void host_lock(struct env *env, struct mutex *mutex)
{
    (void)env;
    pthread_mutex_lock(&mutex->posix);
}

static void host_unlock(struct env *env, struct mutex *mutex)
{
    (void)env;
    pthread_mutex_unlock(&mutex->posix);
}

static struct condition *host_condition_create(struct env *env)
{
    struct condition *condition = host_allocate(env, sizeof *condition);
    if (!condition)
        return NULL;
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(&condition->posix, &attributes);
    pthread_condattr_destroy(&attributes);
    sem_init(&condition->alarm.bell, 0, 0);
    return condition;
}

static void host_condition_destroy(struct env *env, struct condition *condition)
{
    if (condition) {
        pthread_cond_destroy(&condition->posix);
        sem_destroy(&condition->alarm.bell);
    }
    host_release(env, condition);
}

static void host_wait(struct env *env, struct condition *condition, struct mutex *mutex,
                      uint64_t deadline)
{
    (void)env;
    if (deadline == NEVER) {
        pthread_cond_wait(&condition->posix, &mutex->posix);
        return;
    }
    struct timespec until = {(time_t)(deadline / SECOND), (long)(deadline % SECOND)};
    pthread_cond_timedwait(&condition->posix, &mutex->posix, &until);
}

static void host_wait_for_timer(struct env *env, struct condition *condition, struct mutex *mutex,
                                uint64_t deadline)
{
    struct event_loop *loop = host_of(env)->loop;
    if (!loop || deadline == NEVER) {
        host_wait(env, condition, mutex, deadline);
        return;
    }

    condition->bell_awaited = true;
    host_unlock(env, mutex);
    event_loop_set_alarm(loop, &condition->alarm, deadline);
    sem_wait(&condition->alarm.bell);
    event_loop_clear_alarm(loop, &condition->alarm);
    host_lock(env, mutex);
    condition->bell_awaited = false;
    sem_trywait(&condition->alarm.bell); /* both the timer and a waker may have rung */
}

static void host_wake(struct env *env, struct condition *condition)
{
    (void)env;
    if (condition->bell_awaited) {
        condition->bell_awaited = false;
        sem_post(&condition->alarm.bell);
    }
    pthread_cond_broadcast(&condition->posix);
}

static void *run_thread(void *arg)
{
    const struct thread *thread = arg;
    thread->run(thread->arg);
    return NULL;
}

static struct thread *host_thread_start(struct env *env, const char *name, void (*run)(void *),
                                        void *arg)
{
    (void)env;
    struct thread *thread = malloc(sizeof *thread);
    if (!thread)
        return NULL;
    thread->run = run;
    thread->arg = arg;
    if (quiet_thread_start(&thread->posix, name, run_thread, thread)) {
        free(thread);
        return NULL;
    }
    return thread;
}

static void host_thread_join(struct env *env, struct thread *thread)
{
    (void)env;
    pthread_join(thread->posix, NULL);
    free(thread);
}

struct env *host_env_create(dcd_log_fn *log, void *log_context)
{
    struct host_env *host = calloc(1, sizeof *host);
    if (!host)
        return NULL;
    host->log = log;
    host->log_context = log_context;
    host->env = (struct env){
        .now = host_now,
        .random = host_random,
        .log = host_log,
        .allocate = host_allocate,
        .release = host_release,
        .mutex_create = host_mutex_create,
        .mutex_destroy = host_mutex_destroy,
        .lock = host_lock,
        .unlock = host_unlock,
        .condition_create = host_condition_create,
        .condition_destroy = host_condition_destroy,
        .wait = host_wait,
        .wait_for_timer = host_wait_for_timer,
        .wake = host_wake,
        .thread_start = host_thread_start,
        .thread_join = host_thread_join,
    };
    return &host->env;
}

void host_env_destroy(struct env *env)
{
    if (!env)
        return;
    event_loop_stop(host_of(env)->loop);
    free(env);
}

int host_env_start_loop(struct env *env, struct dcd_error *error)
{
    int result = event_loop_start(&host_of(env)->loop);
    if (result)
        return FAIL(error, result,
                    "cannot start the event loop: %s; raise the limits on threads and open files",
                    strerror(-result));
    return 0;
}

void host_env_call_on_loop(struct env *env, void (*call)(struct ev_loop *, void *), void *arg)
{
    event_loop_call(host_of(env)->loop, call, arg);
}
