/*
 * Keeps others off the regions in use. Each region has a lock on its bytes, so separate regions of
 * one file can serve separately. A block device is also opened exclusively, as a mount does.
 * Both kinds of claim survive a fork, and end with the process.
 */
#ifndef DCD_IO_CLAIM_H
#define DCD_IO_CLAIM_H

#include "io/region.h"

#define CLAIM_MAX_FDS 4

/* Start with zeroes. The regions' own descriptors hold the rest of the claim. */
struct claim {
    int fds[CLAIM_MAX_FDS];
    unsigned count;
    /* Set for a successor: a loop device's file may lie on the very disk that is waiting for it. */
    bool ignores_loop_devices;
};

/* Refuses regions that overlap or are in use. `data` may be NULL. Release even on failure. */
int claim_regions(struct claim *claim, const struct region *data, const struct region *cache,
                  struct dcd_error *error);
void claim_release(struct claim *claim);

#endif
