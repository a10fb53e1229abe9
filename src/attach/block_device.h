/* What the supervisor reads and sets in a block device's folder of /sys. */
#ifndef DCD_ATTACH_BLOCK_DEVICE_H
#define DCD_ATTACH_BLOCK_DEVICE_H

#include "attach/attach.h"

/* 0 if there is no such number. */
uint64_t block_number(const char *device, const char *file);
/* Writes only what differs. The kernel may first wait for every request in flight. */
bool block_set(const char *device, const char *file, const char *value);
uint64_t block_requests_ended(const char *device);
bool block_has_requests(const char *device);

#endif
