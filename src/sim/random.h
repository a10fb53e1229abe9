/* Seeded random numbers for simulations. Any value is a good seed. */
#ifndef DCD_SIM_RANDOM_H
#define DCD_SIM_RANDOM_H

#include <stdbool.h>

#include "base/units.h"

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
