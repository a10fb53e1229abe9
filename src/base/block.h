/* A block of the cache has eight sectors, and a mask has a bit for each. */
#ifndef DCD_BASE_BLOCK_H
#define DCD_BASE_BLOCK_H

#include <stdbool.h>

#include "base/units.h"

struct block_read {
    uint64_t position;
    uint32_t checksum;
    int result; /* 0; -EBADMSG, wrong contents; -EIO, unreadable; -ESTALE, the slot was reused */
    uint8_t *buffer;
};

/* Room for reading whole runs, dead blocks and all, which spares a rotating cache its seeks. */
struct run_buffer {
    uint8_t *bytes;
    uint64_t blocks;
};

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
    /* On plain x86-64, __builtin_popcount is a call. */
    static const uint8_t bits_in[16] = {0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4};
    return (unsigned)bits_in[mask & 15] + bits_in[mask >> 4];
}

/* Visits the runs of set bits in `rest`, the lowest first. */
struct mask_run {
    unsigned rest, first, count;
};

static inline bool mask_next(struct mask_run *run)
{
    if (run->rest == 0)
        return false;
    run->first = (unsigned)__builtin_ctz(run->rest);
    run->count = (unsigned)__builtin_ctz(~(run->rest >> run->first));
    run->rest &= ~((1U << (run->first + run->count)) - 1);
    return true;
}

#endif
