/* Heapsort, which needs no memory and has no slow case. */
#include "base/sort.h"

#include <assert.h>
#include <stdbool.h>
#include <string.h>

struct heap {
    char *items;
    size_t item_bytes;
    int (*compare)(const void *, const void *);
};

static char *item(const struct heap *heap, size_t index)
{
    return heap->items + index * heap->item_bytes;
}

/* Puts `value` into the heap of `count` items, whose place `hole` is free. */
static void sift_down(const struct heap *heap, size_t hole, size_t count, const void *value)
{
    for (size_t child = 2 * hole + 1; child < count; hole = child, child = 2 * hole + 1) {
        if (child + 1 < count && heap->compare(item(heap, child), item(heap, child + 1)) < 0)
            child++;
        if (heap->compare(value, item(heap, child)) >= 0)
            break;
        memcpy(item(heap, hole), item(heap, child), heap->item_bytes);
    }
    memcpy(item(heap, hole), value, heap->item_bytes);
}

static bool is_sorted(const struct heap *heap, size_t count)
{
    for (size_t i = 1; i < count; i++)
        if (heap->compare(item(heap, i - 1), item(heap, i)) > 0)
            return false;
    return true;
}

void sort(void *items, size_t count, size_t item_bytes, int (*compare)(const void *, const void *))
{
    const struct heap heap = {items, item_bytes, compare};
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
