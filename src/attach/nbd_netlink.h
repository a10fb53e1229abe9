/* The kernel's NBD driver. `label` marks a device as one disk's: no other can reconnect it. */
#ifndef DCD_ATTACH_NBD_NETLINK_H
#define DCD_ATTACH_NBD_NETLINK_H

#include "host/nbd/nbd.h"

/* Gives -ENOENT if the driver is not loaded. */
int nbd_netlink_check(void);
/* Gives the index of a free device. Its requests wait `patience` for a connection that is lost. */
int nbd_netlink_connect(const struct nbd_export *served, const char *label, uint64_t patience);
/* Succeeds, and does nothing, unless the kernel has noticed that its connection is lost. */
int nbd_netlink_reconnect(uint32_t index, const char *label, int fd);
/* Linux 6.12 first waits for the requests in flight, and takes no other command meanwhile. */
int nbd_netlink_resize(uint32_t index, const char *label, uint64_t bytes);
int nbd_netlink_disconnect(uint32_t index);

#endif
