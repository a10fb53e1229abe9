/* Finding the superblock on a device. */
#ifndef DCD_LOG_SUPERBLOCK_H
#define DCD_LOG_SUPERBLOCK_H

#include "base/device.h"
#include "base/env.h"
#include "format/format.h"

struct found_superblock {
    struct superblock super;
    unsigned copy;      /* the one that counts */
    bool other_damaged; /* and the other is of no use */
};

/* Says whether another format has been made over the cache, given each copy's decoding result. */
bool superblock_is_overlaid(const struct device *device, const int results[2]);

/*
 * Called without the lock. Gives -ENODATA if the device holds no cache, -EUCLEAN if both copies are
 * damaged, and -EPROTONOSUPPORT if it is too new.
 */
int superblock_find(struct env *env, struct device *device, struct found_superblock *found,
                    struct dcd_error *error);

#endif
