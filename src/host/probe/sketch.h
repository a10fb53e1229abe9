/*
 * A sparse copy of a device's headers, in memory, for libblkid. That library needs a buffered
 * descriptor, which a remote disk lacks and which must not be mixed with direct I/O.
 */
#ifndef DCD_HOST_PROBE_SKETCH_H
#define DCD_HOST_PROBE_SKETCH_H

#include "base/device.h"

/*
 * Copies the device's two ends and the tables of its logical partitions. Gives a descriptor of a
 * file as large as the device, or a negative errno.
 */
int sketch_make(struct device *device);

#endif
