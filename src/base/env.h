/*
 * Time, waiting, threads and memory, as the engine sees them. The host supplies real ones and the
 * simulator virtual ones, so code that runs under the engine uses no other: no pthreads, no
 * thread-local storage, no malloc, no clock.
 */
#ifndef DCD_BASE_ENV_H
#define DCD_BASE_ENV_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "dcd.h"

struct mutex;
struct condition;
struct thread;

/* An implementation embeds this as its first member. */
struct env {
    /* Monotonic nanoseconds, not counting suspension. */
    uint64_t (*now)(struct env *);
    uint64_t (*random)(struct env *);
    void (*log)(struct env *, enum dcd_log_level, const char *message);

    /* Zeroed memory, aligned to 4 KiB if it is that large; or NULL. `release` takes NULL. */
    void *(*allocate)(struct env *, size_t bytes);
    void (*release)(struct env *, void *memory);

    /* Creation may give NULL, and destruction takes it. */
    struct mutex *(*mutex_create)(struct env *);
    void (*mutex_destroy)(struct env *, struct mutex *);
    void (*lock)(struct env *, struct mutex *);
    void (*unlock)(struct env *, struct mutex *);

    struct condition *(*condition_create)(struct env *);
    void (*condition_destroy)(struct env *, struct condition *);
    /* Returns when woken, at `deadline` (which may be NEVER), or for no reason. */
    void (*wait)(struct env *, struct condition *, struct mutex *, uint64_t deadline);
    /* The same for a background worker, which waits alone: an event-loop timer wakes it. */
    void (*wait_for_timer)(struct env *, struct condition *, struct mutex *, uint64_t deadline);
    /* Wakes every waiter. The caller holds the mutex. */
    void (*wake)(struct env *, struct condition *);
    /* Lets other requests that share the caller's thread run first, without the mutex. */
    void (*give_way)(struct env *, struct mutex *);
    /*
     * Has the caller's thread call engine_use_pause once none of its requests can run. Gives false
     * if the thread carries one request at a time.
     */
    bool (*ask_for_pause)(struct env *);

    /* Gives NULL if no thread could be made. */
    struct thread *(*thread_start)(struct env *, const char *name, void (*run)(void *), void *arg);
    void (*thread_join)(struct env *, struct thread *);
};

void env_log(struct env *env, enum dcd_log_level level, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

#endif
