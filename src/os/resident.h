/* The kernel gives a page only when it is first written to, and after a fork that is so again. */
#ifndef DCD_OS_RESIDENT_H
#define DCD_OS_RESIDENT_H

#include <stddef.h>

#include "base/units.h"

/* Takes every page of the range now, and keeps the contents. No other thread may be using it. */
void make_resident(void *memory, size_t bytes);

#define LEAST_PAGED_BYTES (128 * KIB)

/*
 * Untouched pages of zeroes, or NULL. They are for large blocks that a running server gives back,
 * which the heap would keep.
 */
void *pages_take(size_t bytes);
void pages_give_back(void *pages, size_t bytes);

#endif
