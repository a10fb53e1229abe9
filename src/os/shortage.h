/*
 * For calls whose failure would pass for an answer, such as "this disk has no device". While the
 * whole machine lacks memory or open files, waiting is safe and guessing is not.
 */
#ifndef DCD_OS_SHORTAGE_H
#define DCD_OS_SHORTAGE_H

#include <stdbool.h>
#include <sys/types.h>

/* Says whether this errno is such a lack. If so, it first pauses for the next try. */
bool shortage_wait(int error);
/* Reads a small file's start, however long a lack lasts. Gives the length, or a negative errno. */
ssize_t read_patiently(const char *path, void *buffer, size_t bytes);

#endif
