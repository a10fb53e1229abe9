#include "log/strays.h"

#include <errno.h>
#include <string.h>

uint64_t strays_memory_needed(uint64_t capacity)
{
    return capacity * (BLOCK_BYTES + sizeof(uint64_t));
}

int strays_init(struct strays *strays, struct context *context, uint64_t capacity)
{
    *strays = (struct strays){.blocks = context_allocate(context, capacity * BLOCK_BYTES),
                              .positions = context_allocate(context, capacity * sizeof(uint64_t)),
                              .capacity = capacity};
    return strays->blocks && strays->positions ? 0 : -ENOMEM;
}

void strays_destroy(struct strays *strays, struct context *context)
{
    context_release(context, strays->blocks);
    context_release(context, strays->positions);
}

void strays_add(struct strays *strays, uint64_t position, const uint8_t *block)
{
    if (strays->count == strays->capacity)
        return;
    uint64_t place = (strays->oldest + strays->count++) % strays->capacity;
    strays->positions[place] = position;
    memcpy(strays->blocks + place * BLOCK_BYTES, block, BLOCK_BYTES);
}

uint8_t *strays_oldest(const struct strays *strays, uint64_t *position)
{
    *position = strays->positions[strays->oldest];
    return strays->blocks + strays->oldest * BLOCK_BYTES;
}

void strays_drop_oldest(struct strays *strays)
{
    strays->oldest = (strays->oldest + 1) % strays->capacity;
    strays->count--;
}
