/* Whoever hears of a long job. It may print, so it is called without the mutex. */
#ifndef DCD_BASE_OBSERVER_H
#define DCD_BASE_OBSERVER_H

#include "base/context.h"

/* Either function may be NULL, and so may the whole. */
struct observer {
    dcd_progress_fn *progress;
    void *progress_context;
    dcd_damage_fn *damage;
    void *damage_context;
};

static inline bool observer_stops(const struct observer *observer, uint64_t done, uint64_t total)
{
    return observer && observer->progress &&
           observer->progress(observer->progress_context, done, total);
}

/* The same for the holder of the mutex. */
WAITS static inline bool observe_progress(struct context *context, const struct observer *observer,
                                          uint64_t done, uint64_t total)
{
    unsigned turns = context_step_out(context);
    bool stop = observer_stops(observer, done, total);
    context_step_in(context, turns);
    return stop;
}

WAITS static inline void observe_damage(struct context *context, const struct observer *observer,
                                        uint64_t offset, uint64_t bytes, const char *cause)
{
    if (!observer || !observer->damage)
        return;
    unsigned turns = context_step_out(context);
    observer->damage(observer->damage_context, offset, bytes, cause);
    context_step_in(context, turns);
}

#endif
