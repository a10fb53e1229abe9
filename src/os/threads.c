#include "os/threads.h"

#include <semaphore.h>
#include <signal.h>
#include <stdio.h>

#include "base/clock.h"
#include "os/resident.h"

#define THREAD_NAME_BYTES 16
/* musl's own choice would be too little for a user's log function. */
#define STACK_BYTES (2 * MIB)

/* On the stack of whoever starts the thread. */
struct launch {
    void *(*run)(void *);
    void *arg;
    sem_t ready;
};

/* Its frame lies where those of the thread's work will. */
__attribute__((noinline)) static void make_stack_resident(void)
{
    char room[RESIDENT_STACK_BYTES];
    room[0] = 0;
    make_resident(room, sizeof room);
}

static void *begin_thread(void *arg)
{
    struct launch *launch = arg;
    void *(*run)(void *) = launch->run;
    void *run_arg = launch->arg;

    make_stack_resident();
    sem_post(&launch->ready);
    return run(run_arg);
}

static int create_thread(pthread_t *thread, struct launch *launch)
{
    sigset_t all, before;
    pthread_attr_t attributes;

    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int result = -pthread_create(thread, &attributes, begin_thread, launch);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    return result;
}

int quiet_thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *arg)
{
    struct launch launch = {.run = run, .arg = arg};

    sem_init(&launch.ready, 0, 0);
    int result = create_thread(thread, &launch);
    while (!result && sem_wait(&launch.ready)) /* a signal may interrupt it */
        ;
    sem_destroy(&launch.ready);
    if (result)
        return result;

    char short_name[THREAD_NAME_BYTES];
    (void)snprintf(short_name, sizeof short_name, "%s", name);
    pthread_setname_np(*thread, short_name);
    return 0;
}

void monotonic_condition_init(pthread_cond_t *condition)
{
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(condition, &attributes);
    pthread_condattr_destroy(&attributes);
}

void monotonic_wait(pthread_cond_t *condition, pthread_mutex_t *mutex, uint64_t deadline)
{
    if (deadline == NEVER) {
        pthread_cond_wait(condition, mutex);
        return;
    }
    struct timespec until = clock_timespec(deadline);
    pthread_cond_timedwait(condition, mutex, &until);
}
