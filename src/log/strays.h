/*
 * Gaps leave blocks strewn so thinly that reading them back takes the disk as long as writing them
 * did. So the newest of these strays wait here, in order, until they can be copied side by side.
 */
#ifndef DCD_LOG_STRAYS_H
#define DCD_LOG_STRAYS_H

#include "base/context.h"

struct strays {
    uint8_t *blocks;
    uint64_t *positions;
    uint64_t capacity, oldest, count;
};

uint64_t strays_memory_needed(uint64_t capacity);
/* After a failed init, destroy is still due. Without an init, there is room for none. */
int strays_init(struct strays *strays, struct context *context, uint64_t capacity);
void strays_destroy(struct strays *strays, struct context *context);
/* Does nothing if there is no room. */
void strays_add(struct strays *strays, uint64_t position, const uint8_t *block);
/* The block stays where it is until it is dropped. */
uint8_t *strays_oldest(const struct strays *strays, uint64_t *position);
void strays_drop_oldest(struct strays *strays);

#endif
