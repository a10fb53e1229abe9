/* The kernel's block devices, through /sys and /proc. `device` is a name there, such as "nbd0". */
#ifndef DCD_ATTACH_BLOCK_DEVICE_H
#define DCD_ATTACH_BLOCK_DEVICE_H

#include "attach/record.h"

struct path block_node(const char *device);
/* The disk that a node leads to, or whose partition it is. False for any other file. */
bool block_disk_of(const char *path, char device[DEVICE_NAME_BYTES]);

/* 0 if there is no such number. */
uint64_t block_number(const char *device, const char *file);
/* Writes only what differs. The kernel may first wait for every request in flight. */
bool block_set(const char *device, const char *file, const char *value);
uint64_t block_requests_ended(const char *device);
bool block_has_requests(const char *device);

/* Has udev, if it runs, look again at the device with this node, and at its partitions. */
void block_announce(const char *path);

/*
 * Gives a descriptor that keeps mounts off the device, if nobody is using it or a partition of it.
 * Otherwise -EBUSY, and who does. It may wait for the device.
 */
int block_claim(const char *device, struct dcd_error *error);

#endif
