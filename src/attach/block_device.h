/* What the supervisor reads and sets in a block device's folder of /sys. */
#ifndef DCD_ATTACH_BLOCK_DEVICE_H
#define DCD_ATTACH_BLOCK_DEVICE_H

#include "attach/attach.h"

/* 0 if there is no such number. */
uint64_t block_number(const char *device, const char *file);
/* Writes only what differs. The kernel may first wait for every request in flight. */
bool block_set(const char *device, const char *file, const char *value);
void block_set_number(const char *device, const char *file, uint64_t number);
/* Device names are reused. This number tells one use from another; false if there is none now. */
bool block_identity(const char *device, uint64_t *identity);
/* Whether it is flash in this machine, with no volatile write cache. */
bool block_flush_is_free(const char *device);
uint64_t block_requests_ended(const char *device);
bool block_has_requests(const char *device);

#endif
