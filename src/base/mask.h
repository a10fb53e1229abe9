/* A mask has a bit for each of the eight sectors of a block. */
#ifndef DCD_BASE_MASK_H
#define DCD_BASE_MASK_H

#include <stdbool.h>

#include "base/units.h"

/* Which of the eight sectors from `base` lie in the range. */
static inline uint8_t mask_of_range(uint64_t base, uint64_t first, uint64_t end)
{
    uint64_t from = clamp_u64(first, base, base + BLOCK_SECTORS) - base;
    uint64_t to = clamp_u64(end, base, base + BLOCK_SECTORS) - base;
    return (uint8_t)(((1U << to) - 1) & ~((1U << from) - 1));
}

/* A mask of the eight sectors from `from_base`, as one of the eight from `to_base`. */
static inline uint8_t mask_rebase(uint8_t mask, uint64_t from_base, uint64_t to_base)
{
    if (from_base >= to_base)
        return from_base - to_base < BLOCK_SECTORS ? (uint8_t)(mask << (from_base - to_base)) : 0;
    return to_base - from_base < BLOCK_SECTORS ? (uint8_t)(mask >> (to_base - from_base)) : 0;
}

static inline unsigned mask_sectors(uint8_t mask)
{
    return (unsigned)__builtin_popcount(mask);
}

/* Takes the lowest run of set bits out of `*mask`. Gives false if there is none. */
static inline bool mask_take_run(uint8_t *mask, unsigned *first, unsigned *count)
{
    if (*mask == 0)
        return false;
    *first = (unsigned)__builtin_ctz(*mask);
    *count = (unsigned)__builtin_ctz(~((unsigned)*mask >> *first));
    *mask = (uint8_t)(*mask & ~((1U << (*first + *count)) - 1));
    return true;
}

#endif
