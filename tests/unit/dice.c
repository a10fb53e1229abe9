#include "dice.h"

#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

#include "sim/sim.h"

uint64_t dice_roll(uint64_t sides)
{
    static bool seeded;
    static struct random random;

    if (!seeded) {
        const char *text = getenv("DCD_SEED");
        uint64_t seed = text ? strtoull(text, NULL, 0) : 1;

        printf("DCD_SEED=%" PRIu64 "\n", seed);
        random.state = seed;
        seeded = true;
    }
    return random_below(&random, sides);
}
