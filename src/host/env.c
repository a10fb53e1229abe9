/* The real environment: POSIX threads, the monotonic clock, and one libev thread. */
#include "host/host.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include "base/clock.h"
#include "base/error.h"
#include "base/tail_queue.h"
#include "host/event_loop.h"
#include "host/tasks/tasks.h"
#include "os/resident.h"
#include "os/threads.h"

#define CACHE_LINE_BYTES 64
#ifdef __SANITIZE_ADDRESS__
#define HEAP_LIMIT_BYTES PTRDIFF_MAX /* it guards only what is in the heap */
#else
#define HEAP_LIMIT_BYTES LEAST_PAGED_BYTES
#endif

/* Lies just before the memory that it describes. */
struct allocation {
    TAILQ_ENTRY(allocation) in_list;
    void *block; /* which holds both */
    size_t block_bytes;
    size_t bytes;
};

struct host_env {
    struct env env;
    struct messages *messages;
    struct event_loop *loop;  /* set before any worker starts */
    atomic_uint mutexes_held; /* counted only until then */

    pthread_mutex_t allocations_lock;
    TAILQ_HEAD(allocation_list, allocation) allocations;
    bool resident; /* set before any worker starts */
};

struct mutex {
    pthread_mutex_t posix;
};

/* On the stack of a task that waits. */
struct waiter {
    struct task *task; /* NULL once it is woken */
    TAILQ_ENTRY(waiter) in_list;
};

struct condition {
    pthread_cond_t posix;
    /* A timer's waiter sleeps on the alarm's bell, so the loop never needs the waiter's mutex. */
    struct alarm alarm;
    bool bell_awaited;          /* guarded by that mutex */
    TAILQ_HEAD(, waiter) tasks; /* likewise */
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
    struct host_env *host = host_of(env);
    messages_post(host->messages, level, message);
    if (!host->loop && host->mutexes_held == 0)
        messages_deliver(host->messages);
}

/*
 * Unlike an aligned allocation and a memset, this leaves large blocks untouched. That suits a
 * command that only looks at a cache, and a process that is yet to fork.
 */
static void *host_allocate(struct env *env, size_t bytes)
{
    struct host_env *host = host_of(env);
    size_t alignment = bytes >= BLOCK_BYTES ? BLOCK_BYTES : CACHE_LINE_BYTES;
    size_t extra = alignment + sizeof(struct allocation);
    if (bytes > PTRDIFF_MAX - extra)
        return NULL;
    char *block = bytes < HEAP_LIMIT_BYTES ? calloc(1, bytes + extra) : pages_take(bytes + extra);
    if (!block)
        return NULL;

    void *memory = block + (round_down((uintptr_t)block + extra, alignment) - (uintptr_t)block);
    struct allocation *allocation = (struct allocation *)memory - 1;
    allocation->block = block;
    allocation->block_bytes = bytes + extra;
    allocation->bytes = bytes;
    pthread_mutex_lock(&host->allocations_lock);
    TAILQ_INSERT_TAIL(&host->allocations, allocation, in_list);
    pthread_mutex_unlock(&host->allocations_lock);
    if (host->resident)
        make_resident(memory, bytes);
    return memory;
}

static void host_release(struct env *env, void *memory)
{
    struct host_env *host = host_of(env);
    if (!memory)
        return;
    struct allocation *allocation = (struct allocation *)memory - 1;
    pthread_mutex_lock(&host->allocations_lock);
    TAILQ_REMOVE(&host->allocations, allocation, in_list);
    pthread_mutex_unlock(&host->allocations_lock);
    if (allocation->bytes < HEAP_LIMIT_BYTES)
        free(allocation->block);
    else
        pages_give_back(allocation->block, allocation->block_bytes);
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
    struct host_env *host = host_of(env);
    pthread_mutex_lock(&mutex->posix);
    if (!host->loop)
        host->mutexes_held++;
}

static void host_unlock(struct env *env, struct mutex *mutex)
{
    struct host_env *host = host_of(env);
    pthread_mutex_unlock(&mutex->posix);
    if (!host->loop && --host->mutexes_held == 0)
        messages_deliver(host->messages);
}

static struct condition *host_condition_create(struct env *env)
{
    struct condition *condition = host_allocate(env, sizeof *condition);
    if (!condition)
        return NULL;
    monotonic_condition_init(&condition->posix);
    sem_init(&condition->alarm.bell, 0, 0);
    TAILQ_INIT(&condition->tasks);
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
    struct waiter waiter = {.task = task_current()};
    if (!waiter.task) {
        monotonic_wait(&condition->posix, &mutex->posix, deadline);
        return;
    }
    TAILQ_INSERT_TAIL(&condition->tasks, &waiter, in_list);
    host_unlock(env, mutex);
    task_park(deadline);
    host_lock(env, mutex);
    if (waiter.task)
        TAILQ_REMOVE(&condition->tasks, &waiter, in_list);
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
    for (struct waiter *waiter; (waiter = TAILQ_FIRST(&condition->tasks)); waiter->task = NULL) {
        TAILQ_REMOVE(&condition->tasks, waiter, in_list);
        task_wake(waiter->task);
    }
}

static void host_give_way(struct env *env, struct mutex *mutex)
{
    if (!task_has_rivals())
        return;
    host_unlock(env, mutex);
    task_give_way();
    host_lock(env, mutex);
}

static bool host_ask_for_pause(struct env *env)
{
    (void)env;
    return task_ask_for_pause();
}

static void *run_thread(void *arg)
{
    const struct thread *thread = arg;
    thread->run(thread->arg);
    return NULL;
}

/* It takes time, so it comes last: a remote disk is reached before it. */
static void make_allocations_resident(struct host_env *host)
{
    for (struct allocation *allocation = TAILQ_FIRST(&host->allocations); allocation;
         allocation = TAILQ_NEXT(allocation, in_list))
        make_resident(allocation + 1, allocation->bytes);
    host->resident = true;
}

static struct thread *host_thread_start(struct env *env, const char *name, void (*run)(void *),
                                        void *arg)
{
    struct host_env *host = host_of(env);
    if (host->loop && !host->resident)
        make_allocations_resident(host);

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
    host->messages = messages_create(log, log_context);
    if (!host->messages) {
        free(host);
        return NULL;
    }
    pthread_mutex_init(&host->allocations_lock, NULL);
    TAILQ_INIT(&host->allocations);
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
        .give_way = host_give_way,
        .ask_for_pause = host_ask_for_pause,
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
    messages_destroy(host_of(env)->messages, MESSAGES_PATIENCE);
    pthread_mutex_destroy(&host_of(env)->allocations_lock);
    free(env);
}

void host_env_add_name(struct env *env, const char *name)
{
    messages_add_name(host_of(env)->messages, name);
}

void host_env_rest(struct env *env)
{
    messages_deliver_all(host_of(env)->messages);
}

int host_env_start_loop(struct env *env, struct dcd_error *error)
{
    int result = messages_start(host_of(env)->messages);
    if (!result)
        result = event_loop_start(&host_of(env)->loop);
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
