/* The ghost list of 2Q: short hashes of the blocks that were read once, lately. */
#ifndef DCD_READCACHE_GHOSTS_H
#define DCD_READCACHE_GHOSTS_H

#include "base/context.h"

struct ghosts {
    uint16_t *keys;
    uint64_t sets;
};

int ghosts_init(struct ghosts *ghosts, struct context *context, uint64_t capacity);
/* Notes a read that missed the cache, and says whether the block was missed lately too. */
bool ghosts_seen_before(struct ghosts *ghosts, uint64_t line);

#endif
