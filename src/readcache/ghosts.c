#include "readcache/ghosts.h"

/*
 * A set is a queue, newest first. With 16 ways, a list that is a quarter full overflows in one set
 * in a million, and a full one mistakes one new block in 4,000 for a known one.
 */
#define WAYS 16U

int ghosts_init(struct ghosts *ghosts, struct context *context, uint64_t capacity)
{
    ghosts->sets = max_u64(divide_up(capacity, WAYS), 1);
    ghosts->keys = context_allocate(context, ghosts->sets * WAYS * sizeof *ghosts->keys);
    return ghosts->keys ? 0 : -ENOMEM;
}

bool ghosts_seen_before(struct ghosts *ghosts, uint64_t line)
{
    uint64_t hash = scatter(line);
    uint16_t *set = &ghosts->keys[(hash >> 16) % ghosts->sets * WAYS];
    uint16_t key = (uint16_t)max_u64(hash & UINT16_MAX, 1); /* 0 marks an empty way */

    /* A known key stays: the caller may be too busy to admit the block this time. */
    for (unsigned way = 0; way < WAYS; way++)
        if (set[way] == key)
            return true;
    memmove(set + 1, set, (WAYS - 1) * sizeof *set);
    set[0] = key;
    return false;
}
