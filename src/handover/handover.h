/*
 * Memory that outlives the server. It holds the log's buffer and says which part of that has not
 * reached the cache, so that the next server can write it there. docs/format.md has the layout,
 * which a later release must still read.
 */
#ifndef DCD_HANDOVER_HANDOVER_H
#define DCD_HANDOVER_HANDOVER_H

#include "dcd.h"
#include "format/format.h"

/* The state, and two copies of the superblock that stands in for a cache. */
#define HANDOVER_HEAD_BYTES (3 * BLOCK_BYTES)
/* Enough for any cache. */
#define HANDOVER_BYTES (HANDOVER_HEAD_BYTES + 2 * MAX_SEGMENT_BLOCKS * BLOCK_BYTES)

enum handover_fact {
    HANDOVER_SERVED = 1 << 0, /* a server has started, and may have answered requests */
    HANDOVER_FLUSH_FAILED = 1 << 1,
    HANDOVER_CACHE_FAILED = 1 << 2,
    HANDOVER_CACHE_GIVEN_UP = 1 << 3,
    HANDOVER_CACHE_LEAVES = 1 << 4, /* the data disk is complete, and the cache may be retired */
    HANDOVER_NO_CACHE = 1 << 5,
    HANDOVER_CACHE_DROPPED = 1 << 6, /* the other copy of the log says so too */
    HANDOVER_MIRROR_DROPPED = 1 << 7,
    /* A copy on the data disk's drive failed, and that disk has not been flushed since. */
    HANDOVER_FLUSH_IN_DOUBT = 1 << 8,
    /* All that ends with a cache. */
    HANDOVER_CACHE_FACTS = 2 * HANDOVER_FLUSH_IN_DOUBT - HANDOVER_CACHE_FAILED
};

struct handover_state {
    uint32_t checksum; /* of the rest */
    uint32_t facts;
    uint64_t boot;
    uint8_t cache_id[CACHE_ID_BYTES];
    uint64_t run, former_run; /* the superblock has one of them */
    uint64_t written;         /* records from here on may be only in the buffer */

    /* The last record. While it is open, its header has only entries. */
    uint64_t position, previous, durable;
    uint16_t entries, blocks;
    uint32_t is_open;
    uint32_t entries_checksum;
    uint32_t unused;
};

struct handover {
    uint8_t *memory;
    uint64_t bytes;
    struct handover_state state; /* changes count from handover_publish on */
    unsigned next_slot;
};

/* Prepares zeroed memory, aligned to 4 KiB, for the first server. `boot` tells boots apart. */
void handover_create(void *memory, uint64_t boot);
/* Gives -ENOTRECOVERABLE if the memory cannot vouch for every answered write. */
int handover_open(struct handover *handover, void *memory, uint64_t bytes, uint64_t boot,
                  struct dcd_error *error);

/* Atomic, should the process die meanwhile. */
void handover_publish(struct handover *handover);

/* These six take NULL, for a server that has no successor. */
bool handover_has(const struct handover *handover, unsigned any_of_facts);
void handover_add(struct handover *handover, enum handover_fact fact);
/* Takes back the one set of facts and adds the other, in one step. */
void handover_change(struct handover *handover, unsigned gone, unsigned added);
/* Keeps the superblock too, since the next server must do without the device. */
void handover_give_up_cache(struct handover *handover, const struct superblock *super);
/* From then on, it stands in for the cache in storing the fingerprint. Until then, does nothing. */
void handover_store_superblock(struct handover *handover, const struct superblock *super);
/* The same for a disk that has no cache. */
void handover_store_fingerprint(struct handover *handover, const struct fingerprint *fingerprint,
                                struct disk_label label);

/* Whether the next server is to serve the data disk alone. */
static inline bool handover_lacks_cache(const struct handover *handover)
{
    return handover_has(handover, HANDOVER_CACHE_GIVEN_UP | HANDOVER_NO_CACHE);
}

int handover_superblock(struct handover *handover, struct superblock *super,
                        struct dcd_error *error);

int handover_check_room(const struct handover *handover, uint64_t buffer_bytes,
                        struct dcd_error *error);

/* Explains that the disk cannot go on, for this cause. Gives -ENOTRECOVERABLE. */
int handover_refuse(struct dcd_error *error, const char *cause);

static inline uint8_t *handover_buffer(const struct handover *handover)
{
    return handover->memory + HANDOVER_HEAD_BYTES;
}

#endif
