/* The one libev thread. It rings alarms and runs calls for other threads. */
#ifndef DCD_HOST_EVENT_LOOP_H
#define DCD_HOST_EVENT_LOOP_H

#include <semaphore.h>
#include <stdint.h>

struct ev_loop;
struct event_loop;

struct alarm {
    sem_t bell; /* posted at the deadline */
    uint64_t deadline;
    struct alarm *next;
};

int event_loop_start(struct event_loop **started);
/* No alarm is set. Takes NULL. */
void event_loop_stop(struct event_loop *loop);

/* Runs `call` on the loop's thread, and waits for it. */
void event_loop_call(struct event_loop *loop, void (*call)(struct ev_loop *, void *), void *arg);

/* Every alarm that is set must be cleared, even if it has rung. */
void event_loop_set_alarm(struct event_loop *loop, struct alarm *alarm, uint64_t deadline);
void event_loop_clear_alarm(struct event_loop *loop, struct alarm *alarm);

#endif
