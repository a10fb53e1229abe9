/*
 * An environment with a virtual clock, whose threads run one at a time in an order that a seed
 * decides. The clock moves only when every thread waits. Schedulers share nothing, so a thread of
 * one may run another.
 */
#ifndef DCD_SIM_SIM_H
#define DCD_SIM_SIM_H

#include <stdbool.h>

#include "base/env.h"
#include "base/units.h"

struct scheduler;

/* All zero gives threads that run in turn until they wait, no limit on time, and no messages. */
struct scheduler_config {
    uint64_t seed;
    /* The chance of losing the processor at a lock, unlock or I/O. Waits may then end early. */
    unsigned preempt_percent;
    uint64_t longest_pause; /* a pre-empted thread sometimes stays away for up to this long */
    uint64_t time_limit;    /* a run that would pass this time is endless */
    dcd_log_fn *log;
    void *log_context;
};

enum run_end {
    RUN_FINISHED, /* the first thread returned, and all others had been joined */
    RUN_CUT,
    RUN_DEADLOCK, /* every thread waits, and none has a deadline */
    RUN_ENDLESS,  /* past the time limit, or spinning while the clock stands still */
    RUN_MISUSE    /* a lock held across I/O, a mutex unlocked by another thread, and the like */
};

/* Gives NULL if there is no memory. The clock starts at 0. */
struct scheduler *scheduler_create(const struct scheduler_config *config);
/* Also frees all that was allocated through the environment. Takes NULL. */
void scheduler_destroy(struct scheduler *scheduler);
/* Like destroying and creating, but quicker. */
void scheduler_reset(struct scheduler *scheduler, const struct scheduler_config *config);

/* Outside a run it still serves the caller alone, who may sleep but not start threads. */
struct env *scheduler_env(struct scheduler *scheduler);

/* Runs `first` as a thread. After any end but RUN_FINISHED, reset or destroy the scheduler. */
enum run_end scheduler_run(struct scheduler *scheduler, void (*first)(void *), void *argument);
/* Why the last run did not finish, and what each thread was doing. */
const char *scheduler_diagnosis(const struct scheduler *scheduler);
/* Ends the run at once: no thread takes another step. */
_Noreturn void scheduler_cut(struct scheduler *scheduler);

uint64_t scheduler_now(const struct scheduler *scheduler);
/* For devices and clients: the calling thread, which must hold no mutex, sleeps until `time`. */
void scheduler_sleep_until(struct scheduler *scheduler, uint64_t time);

struct allocations {
    uint64_t calls; /* for memory, mutexes, conditions and threads, failed ones included */
    uint64_t live;  /* of those, how many have not been released */
    uint64_t live_bytes, peak_bytes;
};

struct allocations scheduler_allocations(const struct scheduler *scheduler);
/* Fails the `nth` allocation from now, counting from 1. With 0, none fails. */
void scheduler_fail_allocation(struct scheduler *scheduler, uint64_t nth);

/* Seeded random numbers for simulations. Any value is a good seed. */

struct random {
    uint64_t state;
};

static inline uint64_t random_next(struct random *random)
{
    random->state += UINT64_C(0x9e3779b97f4a7c15);
    return scatter(random->state);
}

static inline uint64_t random_below(struct random *random, uint64_t limit)
{
    return limit ? random_next(random) % limit : 0;
}

/* Both ends are included. */
static inline uint64_t random_between(struct random *random, uint64_t low, uint64_t high)
{
    return low + random_below(random, high - low + 1);
}

static inline bool random_chance(struct random *random, unsigned percent)
{
    return random_below(random, 100) < percent;
}

#endif
