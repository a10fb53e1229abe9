/* A cache's identity as people and files see it. */
#ifndef DCD_IO_CACHE_ID_H
#define DCD_IO_CACHE_ID_H

#include <stdio.h>

#include "base/notebook.h"

#define CACHE_ID_DIGITS (2 * (size_t)NOTE_ID_BYTES)

struct cache_id {
    char text[CACHE_ID_DIGITS + 1];
};

static inline struct cache_id cache_id_of(const uint8_t bytes[NOTE_ID_BYTES])
{
    struct cache_id id;
    for (size_t i = 0; i < NOTE_ID_BYTES; i++)
        (void)snprintf(id.text + 2 * i, sizeof id.text - 2 * i, "%02x", bytes[i]);
    return id;
}

#endif
