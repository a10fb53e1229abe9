/* Sectors that one request has to itself. The locks lie on their owners' stacks. */
#ifndef DCD_BASE_RANGE_LOCK_H
#define DCD_BASE_RANGE_LOCK_H

#include "base/context.h"

struct range_lock {
    uint64_t first, end;
    TAILQ_ENTRY(range_lock) entry;
};

TAILQ_HEAD(range_locks, range_lock);

static inline bool range_is_locked(const struct range_locks *locks, uint64_t first, uint64_t end)
{
    for (const struct range_lock *lock = locks->first; lock; lock = lock->entry.next)
        if (lock->first < end && first < lock->end)
            return true;
    return false;
}

WAITS static inline void range_lock(struct context *context, struct range_locks *locks,
                                    struct range_lock *lock, uint64_t first, uint64_t end)
{
    assert(context->turns == 0);
    while (range_is_locked(locks, first, end))
        context_wait(context, EVENT_UNLOCK, NEVER);
    *lock = (struct range_lock){.first = first, .end = end};
    TAILQ_INSERT_TAIL(locks, lock, entry);
}

static inline void range_unlock(struct context *context, struct range_locks *locks,
                                const struct range_lock *lock)
{
    TAILQ_REMOVE(locks, lock, entry);
    context_wake(context, EVENT_UNLOCK);
}

#endif
