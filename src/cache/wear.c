/*
 * Data that nobody touches is copied from the log's tail on every lap, which wears flash for
 * nothing. So copies have a budget, which clients earn. Data that is new earns much, since it will
 * push the old out in time; data that only replaces dirty data earns little.
 */
#include "cache/internal.h"

#define COPIES_PER_NEW_BLOCK 4U
#define REPLACED_BLOCKS_PER_COPY 4U

static int64_t ring_bytes(const struct cache *cache)
{
    return (int64_t)(cache->geometry.ring_blocks * BLOCK_BYTES);
}

static void book(int64_t *balance, uint64_t earned, uint64_t blocks, int64_t least, int64_t most)
{
    *balance += (int64_t)earned - (int64_t)(blocks * BLOCK_BYTES);
    *balance = *balance < least ? least : *balance;
    *balance = *balance > most ? most : *balance;
}

/* A hot set lies in one stretch, and has to be paid for at once. So only its budget is saved up. */
void wear_note_copies(struct cache *cache, uint64_t dirty, uint64_t clean)
{
    struct wear *wear = &cache->wear;
    const struct counters *counters = &cache->context->counters;
    uint64_t fresh = counters->logged_bytes - counters->absorbed_bytes + counters->admitted_bytes;
    uint64_t total =
        fresh * COPIES_PER_NEW_BLOCK + counters->absorbed_bytes / REPLACED_BLOCKS_PER_COPY;
    uint64_t earned = total - min_u64(total, wear->earned);
    wear->earned += earned;
    book(&wear->dirty_balance, earned, dirty, -ring_bytes(cache) / 4, 0);
    book(&wear->clean_balance, earned, clean, -ring_bytes(cache) / 4, ring_bytes(cache) / 2);
}

/* A passing load should not empty the cache, so some debt is allowed. */
bool wear_is_excessive(const struct cache *cache, int64_t balance)
{
    return !log_state(cache->log).rotates && balance < -ring_bytes(cache) / 8;
}
