/* Sorting in place. libc's qsort may allocate, which the engine must not once it serves. */
#ifndef DCD_BASE_SORT_H
#define DCD_BASE_SORT_H

#include <stddef.h>

#define SORT_MAX_ITEM_BYTES 64U

/* Ascending, by the uint64_t at `key_offset` in each item. An item may also be one uint32_t. */
void sort(void *items, size_t count, size_t item_bytes, size_t key_offset);

#endif
