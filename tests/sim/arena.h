/* Memory that is handed out in pieces and taken back all at once. */
#ifndef DCD_TESTS_SIM_ARENA_H
#define DCD_TESTS_SIM_ARENA_H

#include <stddef.h>

/* All zero is an empty arena. */
struct arena {
    struct arena_chunk *first, *current;
    size_t used_bytes; /* of the current chunk */
};

/* The piece is small, and is not cleared. */
void *arena_take(struct arena *arena, size_t bytes);
/* Takes every piece back, and keeps the memory for the next use. */
void arena_rewind(struct arena *arena);
void arena_free(struct arena *arena);

/* Like reallocarray, but ends the program if there is no memory. */
void *resize_or_die(void *array, size_t count, size_t bytes);

#endif
