/* The kernel gives a page only when it is first written to, and after a fork that is so again. */
#ifndef DCD_OS_RESIDENT_H
#define DCD_OS_RESIDENT_H

#include <stddef.h>

/* Takes every page of the range now, and keeps the contents. No other thread may be using it. */
void make_resident(void *memory, size_t bytes);

#endif
