#include "destage/wear.h"

#define COPIES_PER_NEW_BLOCK 4U
#define REPLACED_BLOCKS_PER_COPY 4U

static int64_t ring_bytes(const struct log *log)
{
    return (int64_t)(log->geometry.ring_blocks * BLOCK_BYTES);
}

static void book(int64_t *balance, uint64_t earned, uint64_t blocks, int64_t least, int64_t most)
{
    *balance += (int64_t)earned - (int64_t)(blocks * BLOCK_BYTES);
    *balance = *balance < least ? least : *balance;
    *balance = *balance > most ? most : *balance;
}

/* A hot set lies in one stretch, and has to be paid for at once. So only its budget is saved up. */
void wear_note_copies(struct wear *wear, const struct log *log, uint64_t dirty, uint64_t clean)
{
    const struct counters *counters = &log->context->counters;
    uint64_t fresh = counters->logged_bytes - counters->absorbed_bytes + counters->admitted_bytes;
    uint64_t total =
        fresh * COPIES_PER_NEW_BLOCK + counters->absorbed_bytes / REPLACED_BLOCKS_PER_COPY;
    uint64_t earned = total - min_u64(total, wear->earned_bytes);
    wear->earned_bytes += earned;
    book(&wear->dirty_balance, earned, dirty, -ring_bytes(log) / 4, 0);
    book(&wear->clean_balance, earned, clean, -ring_bytes(log) / 4, ring_bytes(log) / 2);
}

/* A passing load should not empty the cache, so some debt is allowed. */
static bool is_excessive(int64_t balance, const struct log *log)
{
    return !log->rotates && balance < -ring_bytes(log) / 8;
}

bool wear_wants_destaging(const struct wear *wear, const struct log *log)
{
    return is_excessive(wear->dirty_balance, log);
}

bool wear_wants_dropping(const struct wear *wear, const struct log *log)
{
    return is_excessive(wear->clean_balance, log);
}
