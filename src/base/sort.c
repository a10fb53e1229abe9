/* Heapsort, which needs no memory and has no slow case. */
#include "base/sort.h"

#include <assert.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

struct heap {
    char *items;
    size_t item_bytes, key_offset;
};

static char *item(const struct heap *heap, size_t index)
{
    return heap->items + index * heap->item_bytes;
}

static uint64_t key(const struct heap *heap, const char *of)
{
    const void *at = of + heap->key_offset;
    return heap->item_bytes == sizeof(uint32_t) ? *(const uint32_t *)at : *(const uint64_t *)at;
}

/* Puts `value` into the heap of `count` items, whose place `hole` is free. */
static void sift_down(const struct heap *heap, size_t hole, size_t count, const void *value)
{
    for (size_t child = 2 * hole + 1; child < count; hole = child, child = 2 * hole + 1) {
        if (child + 1 < count && key(heap, item(heap, child)) < key(heap, item(heap, child + 1)))
            child++;
        if (key(heap, value) >= key(heap, item(heap, child)))
            break;
        memcpy(item(heap, hole), item(heap, child), heap->item_bytes);
    }
    memcpy(item(heap, hole), value, heap->item_bytes);
}

static bool is_sorted(const struct heap *heap, size_t count)
{
    for (size_t i = 1; i < count; i++)
        if (key(heap, item(heap, i - 1)) > key(heap, item(heap, i)))
            return false;
    return true;
}

void sort(void *items, size_t count, size_t item_bytes, size_t key_offset)
{
    const struct heap heap = {items, item_bytes, key_offset};
    _Alignas(max_align_t) char value[SORT_MAX_ITEM_BYTES];
    assert(item_bytes <= sizeof value);
    if (is_sorted(&heap, count))
        return;

    for (size_t parent = count / 2; parent-- > 0;)
        sift_down(&heap, parent, count, memcpy(value, item(&heap, parent), item_bytes));
    for (size_t last = count - 1; last > 0; last--) {
        memcpy(value, item(&heap, last), item_bytes);
        memcpy(item(&heap, last), item(&heap, 0), item_bytes);
        sift_down(&heap, 0, last, value);
    }
}
