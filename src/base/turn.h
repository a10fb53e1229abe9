/* A turn lets one thread at a time do a job that releases the mutex, such as a flush. */
#ifndef DCD_BASE_TURN_H
#define DCD_BASE_TURN_H

#include "base/context.h"

/* A thread that has a turn may wait only for a later one. Range locks come before them all. */
enum turn_rank {
    TURN_WATCHED_WRITE,
    TURN_CHECKPOINT,
    TURN_LOG_WRITE,
    TURN_SUPERBLOCK_WRITE,
    TURN_MIRROR_WRITE,
    TURN_PATCH,
    TURN_CACHE_FLUSH,
    TURN_BACKING_FLUSH,
    TURN_RECONNECTION
};

struct turn {
    enum turn_rank rank;
    enum event event; /* which tells of its end */
    bool taken;
};

/* Gives false, having waited a while, if another thread has it. That one may have done the job. */
WAITS static inline bool turn_try(struct context *context, struct turn *turn)
{
    assert(context->is_locked && context->turns >> turn->rank == 0);
    if (turn->taken) {
        context_wait(context, turn->event, NEVER);
        return false;
    }
    context->turns |= 1U << turn->rank;
    turn->taken = true;
    return true;
}

WAITS static inline void turn_take(struct context *context, struct turn *turn)
{
    while (!turn_try(context, turn))
        continue;
}

static inline void turn_end(struct context *context, struct turn *turn)
{
    assert(turn->taken && context->turns >> turn->rank == 1);
    context->turns &= ~(1U << turn->rank);
    turn->taken = false;
    context_wake(context, turn->event);
}

#endif
