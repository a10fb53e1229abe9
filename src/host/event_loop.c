#include "host/event_loop.h"

#include <errno.h>
#include <ev.h>
#include <stdbool.h>
#include <stdlib.h>

#include "base/clock.h"
#include "os/threads.h"

struct call {
    void (*run)(struct ev_loop *, void *);
    void *arg;
    bool done;
};

struct event_loop {
    struct ev_loop *ev;
    ev_async doorbell;
    ev_timer timer;
    pthread_t thread;

    pthread_mutex_t lock; /* guards the rest; no other lock is taken under it */
    pthread_cond_t call_ended;
    struct call *call;
    struct alarm *alarms;
    uint64_t timer_deadline;
};

/* Rings the alarms that are due, and aims the timer at the next. */
static void serve_alarms(struct event_loop *loop)
{
    uint64_t next = NEVER;

    pthread_mutex_lock(&loop->lock);
    uint64_t now = clock_now();
    for (struct alarm *alarm = loop->alarms; alarm; alarm = alarm->next) {
        if (alarm->deadline <= now) {
            alarm->deadline = NEVER;
            sem_post(&alarm->bell);
        }
        next = min_u64(next, alarm->deadline);
    }
    loop->timer_deadline = next;
    pthread_mutex_unlock(&loop->lock);

    ev_timer_stop(loop->ev, &loop->timer);
    if (next == NEVER)
        return;
    ev_now_update(loop->ev);
    ev_timer_set(&loop->timer, (double)(next - now) / SECOND, 0);
    ev_timer_start(loop->ev, &loop->timer);
}

static void serve_call(struct event_loop *loop)
{
    pthread_mutex_lock(&loop->lock);
    struct call *call = loop->call;
    pthread_mutex_unlock(&loop->lock);
    if (!call)
        return;

    call->run(loop->ev, call->arg);

    pthread_mutex_lock(&loop->lock);
    call->done = true;
    loop->call = NULL;
    pthread_cond_broadcast(&loop->call_ended);
    pthread_mutex_unlock(&loop->lock);
}

static void on_timer(struct ev_loop *ev, ev_timer *timer, int events)
{
    (void)ev, (void)events;
    serve_alarms(timer->data);
}

static void on_doorbell(struct ev_loop *ev, ev_async *doorbell, int events)
{
    (void)ev, (void)events;
    serve_alarms(doorbell->data);
    serve_call(doorbell->data);
}

static void *run_loop(void *arg)
{
    struct event_loop *loop = arg;
    ev_run(loop->ev, 0);
    return NULL;
}

static void loop_free(struct event_loop *loop)
{
    if (loop->ev)
        ev_loop_destroy(loop->ev);
    pthread_cond_destroy(&loop->call_ended);
    pthread_mutex_destroy(&loop->lock);
    free(loop);
}

int event_loop_start(struct event_loop **started)
{
    struct event_loop *loop = calloc(1, sizeof *loop);
    if (!loop)
        return -ENOMEM;
    pthread_mutex_init(&loop->lock, NULL);
    pthread_cond_init(&loop->call_ended, NULL);
    loop->timer_deadline = NEVER;

    int result = -EMFILE; /* libev does not say why it failed */
    loop->ev = ev_loop_new(EVFLAG_NOSIGMASK | EVFLAG_NOENV);
    if (loop->ev) {
        ev_init(&loop->timer, on_timer);
        ev_async_init(&loop->doorbell, on_doorbell);
        loop->timer.data = loop->doorbell.data = loop;
        ev_async_start(loop->ev, &loop->doorbell);
        result = quiet_thread_start(&loop->thread, "dcd-loop", run_loop, loop);
    }
    if (result) {
        loop_free(loop);
        return result;
    }
    *started = loop;
    return 0;
}

static void break_loop(struct ev_loop *ev, void *arg)
{
    (void)arg;
    ev_break(ev, EVBREAK_ALL);
}

void event_loop_stop(struct event_loop *loop)
{
    if (!loop)
        return;
    event_loop_call(loop, break_loop, NULL);
    pthread_join(loop->thread, NULL);
    loop_free(loop);
}

void event_loop_call(struct event_loop *loop, void (*call)(struct ev_loop *, void *), void *arg)
{
    struct call mine = {.run = call, .arg = arg};

    pthread_mutex_lock(&loop->lock);
    while (loop->call)
        pthread_cond_wait(&loop->call_ended, &loop->lock);
    /* cppcheck-suppress autoVariables ; the loop lets go of it before this returns */
    loop->call = &mine;
    ev_async_send(loop->ev, &loop->doorbell);
    while (!mine.done)
        pthread_cond_wait(&loop->call_ended, &loop->lock);
    pthread_mutex_unlock(&loop->lock);
}

void event_loop_set_alarm(struct event_loop *loop, struct alarm *alarm, uint64_t deadline)
{
    pthread_mutex_lock(&loop->lock);
    alarm->deadline = deadline;
    alarm->next = loop->alarms;
    loop->alarms = alarm;
    /* A timer that comes sooner finds this alarm then, so most calls wake nobody. */
    bool timer_too_late = deadline < loop->timer_deadline;
    if (timer_too_late)
        loop->timer_deadline = deadline;
    pthread_mutex_unlock(&loop->lock);

    if (timer_too_late)
        ev_async_send(loop->ev, &loop->doorbell);
}

void event_loop_clear_alarm(struct event_loop *loop, struct alarm *alarm)
{
    pthread_mutex_lock(&loop->lock);
    struct alarm **link = &loop->alarms;
    while (*link != alarm)
        link = &(*link)->next;
    *link = alarm->next;
    pthread_mutex_unlock(&loop->lock);
}
