/* A data disk on an NBD server. It uses no thread, and `rest` leaves it disconnected. */
#ifndef DCD_IO_REMOTE_H
#define DCD_IO_REMOTE_H

#include "base/device.h"
#include "base/env.h"

struct remote_setup {
    struct env *env; /* for the clock and the log; it outlives the device */
    const char *uri; /* copied; relative paths in it are resolved now */
    uint64_t offset;
    uint64_t size;          /* or 0 for the rest of the export */
    uint64_t stall_timeout; /* the server gets half of this to answer */
    const char *handover;   /* its folder, which outlives the device; or NULL */
    bool read_only;         /* nothing will be written, so a read-only export will do */
};

/* Connects. `signature` and `partition_offsets` are left empty. */
int remote_open(const struct remote_setup *setup, struct device **device, struct dcd_error *error);

#endif
