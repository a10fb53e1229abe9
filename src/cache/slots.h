/*
 * The lookup table: what each block of the ring holds, found by its place on the data disk.
 *
 * A slot holds eight sectors that start anywhere, and is filed under the 4 KiB line in which they
 * start. A sector is live in one slot at most.
 */
#ifndef DCD_CACHE_SLOTS_H
#define DCD_CACHE_SLOTS_H

#include "base/block.h"
#include "base/context.h"

#define NO_SLOT UINT32_MAX
#define SLOT_SECTOR_MASK ((UINT64_C(1) << 51) - 1)

/* From SLOT_READY on a slot is dirty, as a restart would find it. */
enum slot_state {
    SLOT_FREE,     /* no sector of it is live */
    SLOT_CLEAN,    /* a copy of the data disk */
    SLOT_READY,    /* waits to be destaged */
    SLOT_PICKED,   /* in the destager's batch */
    SLOT_DESTAGED, /* flushed to the data disk, but its clean mark is not durable yet */
    SLOT_REFUSED,  /* could not be destaged; will be tried again */
    SLOT_DAMAGED,  /* failed its checksum, but the device may yet read it well */
    SLOT_LOST,     /* the log no longer has its contents, or a check found them bad */
    SLOT_STATES
};

/* What can happen to a slot. The table in slots.c says in which states, and to what end. */
enum slot_step {
    STEP_WRITE,
    STEP_ADMIT,
    STEP_PICK,
    STEP_DESTAGE,
    STEP_CLEAN,
    STEP_EVICT,
    STEP_REPLACE,
    STEP_REFUSE,
    STEP_RETRY,
    STEP_MISREAD,
    STEP_LOSE,
    STEP_GIVE_UP
};

struct slot {
    uint64_t sector : 51;
    uint64_t live : 8; /* a bit for each sector that is current */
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

/* The only way in which a state changes. A birth or a death is of the sectors in `mask`. */
void slots_step(struct slots *slots, uint32_t id, enum slot_step step, uint8_t mask);
/* Puts a slot, as it is, in the place of a free one. */
void slots_copy(struct slots *slots, uint32_t from, uint32_t to);
/* Says what a free slot's block has, ahead of its birth. */
void slots_prepare(struct slots *slots, uint32_t id, uint64_t sector, uint32_t checksum, bool hot);

struct slot_cursor slots_in(const struct slots *slots, uint64_t first, uint64_t end);
bool slots_next(struct slot_cursor *cursor);

#endif
