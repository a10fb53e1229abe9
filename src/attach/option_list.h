/* Options in a file, as NAME=VALUE strings that each end in NUL, so that any path can be a value.
 */
#ifndef DCD_ATTACH_OPTION_LIST_H
#define DCD_ATTACH_OPTION_LIST_H

#include "options/options.h"

#define OPTION_LIST_MOST 64

struct option_list {
    char bytes[8 * OPTION_VALUE_BYTES];
    char *items[OPTION_LIST_MOST];
    size_t count;
};

enum option_origin {
    OPTIONS_SET_DIRECTLY, /* `config` among them */
    OPTIONS_SET_ANYHOW    /* what the config file said, in its place */
};

/* Atomic. Defaults are left out, so that a later release may have better ones. */
int option_list_save(const char *path, const struct dcd_options *options, enum option_origin origin,
                     struct dcd_error *error);
int option_list_read(const char *path, struct option_list *list, struct dcd_error *error);
/* Starts from the defaults. */
int option_list_load(const char *path, struct dcd_options *options, struct dcd_error *error);

#endif
