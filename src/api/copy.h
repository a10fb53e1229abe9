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
    bool is_bounded; /* a mirror that shares its device, and so ends where the cache's size says */
    enum cache_origin origin;
};

struct copy_order {
    bool writes, creates;
    bool is_new; /* it is to be formatted, so what it holds does not count */
    bool is_one_of_two;
    /* For a mirror. Each is 0 or NULL if it is not at hand. */
    uint64_t cache_bytes;
    const struct region *data, *cache;
};

/* Takes the role's options. */
void copy_begin(struct held_copy *copy, const struct dcd_options *options, enum role role);
/* Changes no byte of an existing device, and claims nothing. */
int copy_open_region(struct held_copy *copy, const struct copy_order *order,
                     struct dcd_error *error);
/* Makes it a missing one. */
int copy_stand_in(struct held_copy *copy, struct dcd_error *error);
/* Leaves `from` closed. */
void copy_move(struct held_copy *to, struct held_copy *from);
/* Also removes a file that was made for it, unless `origin` has been reset. */
void copy_close(struct held_copy *copy);

static inline bool copy_is_open(const struct held_copy *copy)
{
    return copy->device && !copy->is_missing;
}

#endif
