/* Repeatable random numbers for tests. The seed is $DCD_SEED, or 1, and is printed once. */
#ifndef DCD_TESTS_DICE_H
#define DCD_TESTS_DICE_H

#include <stdint.h>

/* From 0 to `sides` - 1. For one thread at a time. */
uint64_t dice_roll(uint64_t sides);

#endif
