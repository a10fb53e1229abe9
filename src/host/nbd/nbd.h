/* A data disk on an NBD server. It uses no thread, and `rest` leaves it disconnected. */
#ifndef DCD_HOST_NBD_NBD_H
#define DCD_HOST_NBD_NBD_H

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

/* Where the connection outlives a server, in the folder of its handover: see fence.h. */
#define REMOTE_SHELF "remote.shelf"

/* The paths inside an NBD URI. */

/*
 * A daemon leaves its working directory, and must still find the socket and the keys whenever it
 * reconnects. Gives the URI with such paths put under `directory`, to be freed; or NULL.
 */
char *remote_uri_resolve(const char *uri, const char *directory);

/* A connection to the server, taken through the handshake so that the kernel can have it. */

struct nbd_export {
    struct nbd_handle *nbd;
    int fd;
    uint64_t bytes, sector_bytes;
    uint64_t flags; /* NBD_FLAG_ */
};

/* Takes over `fd`, a connected socket. Close it even on failure. */
int nbd_export_open(struct nbd_export *served, int fd, uint64_t timeout, struct dcd_error *error);
/* Says nothing to the server if the kernel has the connection now. */
void nbd_export_close(struct nbd_export *served, bool is_given_away);

#endif
