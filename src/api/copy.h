/* The device of a cache or a mirror, from its options to its closing. */
#ifndef DCD_API_COPY_H
#define DCD_API_COPY_H

#include "api/cache_file.h"
#include "host/local/local.h"

/* Start with `region.fd` at -1. */
struct held_copy {
    enum role role;
    struct region_options options;
    struct region region;
    struct claim *claim;
    struct device *device;
    bool is_missing; /* the device then only has a name, and fails all I/O */
    enum cache_origin origin;
};

struct copy_order {
    bool writes, creates;
    bool is_new; /* it is to be formatted, so what it holds does not count */
    bool is_one_of_two;
    /* For a mirror: the cache's size or 0, and the files or devices of the data disk and the cache.
     */
    uint64_t cache_bytes;
    const struct stat *neighbours[2]; /* may be NULL */
};

/* Takes the role's options. */
void copy_begin(struct held_copy *copy, const struct dcd_options *options, enum role role);
/* Changes no byte of an existing device, and claims nothing. */
int copy_open_region(struct held_copy *copy, const struct copy_order *order,
                     struct dcd_error *error);
/* Makes it a missing one. */
int copy_stand_in(struct held_copy *copy, struct dcd_error *error);
/* Also removes a file that was made for it, unless `origin` has been reset. */
void copy_close(struct held_copy *copy);

static inline bool copy_is_open(const struct held_copy *copy)
{
    return copy->device && !copy->is_missing;
}

#endif
