/* The real clock, for code that never runs under the simulator. The engine asks its environment. */
#ifndef DCD_BASE_CLOCK_H
#define DCD_BASE_CLOCK_H

#include <time.h>

#include "base/units.h"

static inline uint64_t clock_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

static inline struct timespec clock_timespec(uint64_t time)
{
    return (struct timespec){.tv_sec = (time_t)(time / SECOND), .tv_nsec = (long)(time % SECOND)};
}

/* For poll. It may be early, since poll counts in an int. */
static inline int clock_milliseconds_until(uint64_t deadline)
{
    uint64_t left = deadline - min_u64(deadline, clock_now());
    return deadline == NEVER ? -1 : (int)min_u64(divide_up(left, MILLISECOND), INT32_MAX);
}

#endif
