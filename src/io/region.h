/* The part of a file or block device that options name, opened and checked but not yet claimed. */
#ifndef DCD_IO_REGION_H
#define DCD_IO_REGION_H

#include <stdbool.h>
#include <sys/stat.h>

#include "options/options.h"

#define REGION_NAME_BYTES (OPTION_VALUE_BYTES + 64)

struct region {
    const char *role; /* "data" or "cache", as the options begin */
    const char *path;
    char name[REGION_NAME_BYTES]; /* the path, and which part of it */
    int fd;
    bool writable;
    bool is_known; /* so its signature is not looked for, which costs a hard disk 0.2 s */
    struct stat status;
    uint64_t offset, size;
    uint64_t whole_size;
    uint32_t sector_bytes;
};

/* `role` and `options` outlive the region. */
int region_open(struct region *region, const char *role, const struct region_options *options,
                bool writable, struct dcd_error *error);
void region_close(struct region *region);

static inline bool region_is_file(const struct region *region)
{
    return S_ISREG(region->status.st_mode);
}

#endif
