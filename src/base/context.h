/*
 * What all parts of one engine share, and the one lock that guards their state.
 *
 * Functions inside the engine are called with the lock held. Those marked "Waits" release it for a
 * while, so the caller must look again at whatever it had read. It is never held across I/O.
 */
#ifndef DCD_BASE_CONTEXT_H
#define DCD_BASE_CONTEXT_H

#include "base/counters.h"
#include "base/device.h"
#include "base/env.h"
#include "base/monitor.h"
#include "base/settings.h"
#include "base/units.h"

enum event {
    EVENT_LOG,      /* a log write or a checkpoint ended */
    EVENT_GROUP,    /* the writers that a commit waits for have come */
    EVENT_HOME,     /* a flush, a reconnection or a guarded write of the data disk ended */
    EVENT_PROGRESS, /* dirty data left, log space came free, or a sweep ended */
    EVENT_CLAIM,    /* a claim was released */
    EVENT_CLUSTER,  /* a read-ahead ended */
    EVENT_NONE,     /* for plain sleeping */
    /* Work for the background threads. */
    EVENT_COMMITTER,
    EVENT_KEEPER,
    EVENT_DESTAGER,
    EVENT_READER,
    EVENT_COUNT
};

struct context {
    struct env *env;
    struct mutex *mutex;
    struct condition *events[EVENT_COUNT];
    struct settings settings;
    struct counters counters;
    struct monitor cache, data;
    uint64_t opened_at;
    bool stopping;
};

/* Measures how long a wait has gone without progress, leaving out time when the process stood. */
struct patience {
    uint64_t waited;
    uint64_t progress;
};

/* These two are called without the lock. After a failed init, destroy is still due. */
int context_init(struct context *context, struct env *env, const struct settings *settings,
                 struct device *cache, struct device *data);
void context_destroy(struct context *context);

static inline void context_lock(struct context *context)
{
    context->env->lock(context->env, context->mutex);
}

static inline void context_unlock(struct context *context)
{
    context->env->unlock(context->env, context->mutex);
}

static inline uint64_t context_now(const struct context *context)
{
    return context->env->now(context->env);
}

static inline void context_wake(struct context *context, enum event event)
{
    context->env->wake(context->env, context->events[event]);
}

static inline void context_wait(struct context *context, enum event event, uint64_t deadline)
{
    context->env->wait(context->env, context->events[event], context->mutex, deadline);
}

static inline void context_wait_for_work(struct context *context, enum event event,
                                         uint64_t deadline)
{
    context->env->wait_for_timer(context->env, context->events[event], context->mutex, deadline);
}

static inline void *context_allocate(struct context *context, uint64_t bytes)
{
    return bytes > SIZE_MAX ? NULL : context->env->allocate(context->env, (size_t)bytes);
}

static inline void context_release(struct context *context, void *memory)
{
    context->env->release(context->env, memory);
}

uint32_t context_seconds(const struct context *context);
/* Waits. */
void context_sleep_until(struct context *context, uint64_t deadline);
/* Waits a little for `event`. Gives -ETIMEDOUT once `progress` has stood for `stall-timeout`. */
int context_wait_patiently(struct context *context, enum event event, struct patience *patience,
                           uint64_t progress);

/* Waits. Runs a batch on the monitor's device. */
int context_run(struct context *context, struct monitor *monitor, struct io_batch *batch);

#endif
