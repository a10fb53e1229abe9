/* Functions return 0 or a negative errno. Those that a person calls on also explain themselves. */
#ifndef DCD_BASE_ERROR_H
#define DCD_BASE_ERROR_H

#include "dcd.h"

/* Writes the cause and the remedy into `error`, which may be NULL. */
void error_describe(struct dcd_error *error, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Describes a failure and yields `code`: return FAIL(error, -EINVAL, "..."); */
#define FAIL(error, code, ...) (error_describe(error, __VA_ARGS__), (code))

#endif
