/* A connection to the server, taken through the handshake so that the kernel can have it. */
#ifndef DCD_ATTACH_NBD_EXPORT_H
#define DCD_ATTACH_NBD_EXPORT_H

#include "io/remote_link.h"

struct nbd_export {
    struct remote_link link;
    int fd;
    uint64_t bytes, sector_bytes;
    uint64_t flags; /* NBD_FLAG_ */
};

/* Takes over `fd`, a connected socket. Close it even on failure. */
int nbd_export_open(struct nbd_export *served, int fd, uint64_t timeout, struct dcd_error *error);
/* Says nothing to the server if the kernel has the connection now. */
void nbd_export_close(struct nbd_export *served, bool is_given_away);

#endif
