#include "dice.h"

#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/units.h"

uint64_t dice_roll(uint64_t sides)
{
    static bool seeded;
    static uint64_t state;

    if (!seeded) {
        const char *text = getenv("DCD_SEED");
        uint64_t seed = text ? strtoull(text, NULL, 0) : 1;

        printf("DCD_SEED=%" PRIu64 "\n", seed);
        state = scatter(seed);
        seeded = true;
    }
    return scatter(++state) % sides;
}
