#include "arena.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/units.h"

#define CHUNK_BYTES (256 * KIB)

struct arena_chunk {
    struct arena_chunk *next;
    _Alignas(max_align_t) char bytes[CHUNK_BYTES];
};

void *resize_or_die(void *array, size_t count, size_t bytes)
{
    void *resized = reallocarray(array, count ? count : 1, bytes);
    if (!resized) {
        perror("simulation");
        abort();
    }
    return resized;
}

void *arena_take(struct arena *arena, size_t bytes)
{
    bytes = round_up(bytes, _Alignof(max_align_t));
    if (!arena->current || arena->used_bytes + bytes > CHUNK_BYTES) {
        struct arena_chunk **link = arena->current ? &arena->current->next : &arena->first;
        if (!*link) {
            *link = resize_or_die(NULL, 1, sizeof **link);
            (*link)->next = NULL;
        }
        arena->current = *link;
        arena->used_bytes = 0;
    }
    arena->used_bytes += bytes;
    return arena->current->bytes + arena->used_bytes - bytes;
}

void arena_rewind(struct arena *arena)
{
    arena->current = NULL;
}

void arena_free(struct arena *arena)
{
    while (arena->first) {
        struct arena_chunk *next = arena->first->next;
        free(arena->first);
        arena->first = next;
    }
    arena->current = NULL;
}
