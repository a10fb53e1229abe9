/* Stands in for a device that has been given up. It has a name and a size, and fails all I/O. */
#ifndef DCD_IO_ABSENT_H
#define DCD_IO_ABSENT_H

#include "base/device.h"

/* `name` is not copied. */
struct device absent_device(const char *name, uint64_t size);

#endif
