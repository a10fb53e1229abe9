/* Sorting in place. The C library's qsort may allocate, which the engine must not once it serves.
 */
#ifndef DCD_BASE_SORT_H
#define DCD_BASE_SORT_H

#include <stddef.h>

#define SORT_MAX_ITEM_BYTES 64U

/* As qsort, for items of at most SORT_MAX_ITEM_BYTES. */
void sort(void *items, size_t count, size_t item_bytes, int (*compare)(const void *, const void *));

#endif
