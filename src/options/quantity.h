/* Sizes, times and percentages, as people type them. */
#ifndef DCD_OPTIONS_QUANTITY_H
#define DCD_OPTIONS_QUANTITY_H

#include <stdint.h>

#define QUANTITY_TEXT_BYTES 32

enum quantity {
    QUANTITY_SIZE,    /* bytes: 4096, 8s, 4K, 4MiB, 1.5G. Units are powers of 1024 */
    QUANTITY_TIME,    /* nanoseconds: 200ms, 1.5s, 1h. Only 0 needs no unit */
    QUANTITY_PERCENT, /* whole: 75% or 75 */
    QUANTITY_COUNT    /* whole */
};

/*
 * Gives -EINVAL for what is not such a quantity, and -ERANGE from 2^63 up. A fraction of a byte or
 * of a nanosecond is dropped.
 */
int quantity_parse(enum quantity kind, const char *text, uint64_t *value);
/* Exactly, so that it parses to the same value. Returns `text`. */
const char *quantity_format(enum quantity kind, uint64_t value, char text[QUANTITY_TEXT_BYTES]);
/* For messages: "a size such as 64K or 1.5G". */
const char *quantity_example(enum quantity kind);

#endif
