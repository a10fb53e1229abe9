/* Hashes of names and numbers that identify a disk. Caches store them, so this can never change. */
#ifndef DCD_BASE_ID_HASH_H
#define DCD_BASE_ID_HASH_H

#include "base/units.h"

/* Both extend `before`, which starts as 0. */
static inline uint64_t id_hash_number(uint64_t before, uint64_t number)
{
    return scatter(scatter(before + 1) ^ number);
}

static inline uint64_t id_hash_text(uint64_t before, const char *text)
{
    for (; *text; text++)
        before = id_hash_number(before, (unsigned char)*text);
    return before;
}

#endif
