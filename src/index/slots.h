/*
 * The lookup table: what each block of the ring holds, found by its place on the data disk.
 *
 * A slot holds eight sectors that start anywhere, and is filed under the 4 KiB line in which they
 * start. A sector is live in one slot at most.
 */
#ifndef DCD_INDEX_SLOTS_H
#define DCD_INDEX_SLOTS_H

#include "base/context.h"

#define NO_SLOT UINT32_MAX
#define SLOT_SECTOR_MASK ((UINT64_C(1) << 51) - 1)

/* In every state but the first, the slot is "held": a restart would find it dirty. */
enum slot_state {
    SLOT_CLEAN,   /* a copy of the data disk */
    SLOT_READY,   /* waits to be destaged */
    SLOT_PICKED,  /* in the destager's batch */
    SLOT_HOME,    /* flushed to the data disk, but its clean mark is not durable yet */
    SLOT_REFUSED, /* could not be destaged; will be tried again */
    SLOT_DAMAGED, /* failed its checksum, but the device may yet read it well */
    SLOT_LOST,    /* given up: the log no longer has its contents, or a check found them bad */
    SLOT_STATES
};

struct slot {
    uint64_t sector : 51;
    uint64_t live : 8; /* a bit for each sector that is current; 0 if the slot is unused */
    uint64_t state : 3;
    uint64_t hot : 1;        /* in the read cache's hot set */
    uint64_t referenced : 1; /* read since it was written to this slot */
    uint32_t checksum;
    uint32_t next; /* in its bucket, plus one */
};

struct slots {
    struct slot *table;
    uint32_t *buckets; /* the first slot, plus one */
    uint32_t count;
    uint32_t bucket_mask;
};

/* Visits the slots with live sectors in a range. The slot last given may be removed meanwhile. */
struct slot_cursor {
    const struct slots *slots;
    uint64_t first, end;
    uint64_t line, end_line;
    uint32_t next;
    bool whole_table;
    /* What was found. */
    uint32_t id;
    uint8_t overlap;
};

uint64_t slots_memory_needed(uint64_t count);
int slots_init(struct slots *slots, struct context *context, uint32_t count);
void slots_destroy(struct slots *slots, struct context *context);

/* Files a slot that the caller has filled in. */
void slots_link(struct slots *slots, uint32_t id);
/* Ends the life of some sectors, and with the last of them the slot's. */
void slots_strike(struct slots *slots, uint32_t id, uint8_t mask);

struct slot_cursor slots_in(const struct slots *slots, uint64_t first, uint64_t end);
bool slots_next(struct slot_cursor *cursor);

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
