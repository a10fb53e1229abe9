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

#endif
