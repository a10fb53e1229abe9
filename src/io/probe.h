/* What libblkid finds on a disk: partitions and signatures. */
#ifndef DCD_IO_PROBE_H
#define DCD_IO_PROBE_H

#include "io/device.h"
#include "io/region.h"

/* Sets the region's offset and size to those of a partition of its whole device. */
int probe_select_partition(struct region *region, uint64_t number, struct dcd_error *error);

/* Fills in the signature and partitions of `device`, which lies at `offset` of a buffered `fd`. */
int probe_contents(int fd, uint64_t offset, struct device *device);
/* The same for a device that has no descriptor. It sees only the first and last MiB. */
int probe_contents_by_reading(struct device *device);

#endif
