/* The small text files of /proc and /sys. A missing one is no error: it tells nothing. */
#ifndef DCD_OS_KERNEL_FILE_H
#define DCD_OS_KERNEL_FILE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The file's contents, without the last newline. */
bool kernel_text(const char *folder, const char *file, char *text, size_t bytes);
/* The number that the file begins with. */
bool kernel_number(const char *folder, const char *file, uint64_t *number);
/* The rest of the line that begins with `key`. */
bool kernel_field(const char *folder, const char *file, const char *key, char *text, size_t bytes);
bool kernel_field_number(const char *folder, const char *file, const char *key, uint64_t *number);

/* Says whether the kernel took the text. */
bool kernel_put(const char *folder, const char *file, const char *text);

#endif
