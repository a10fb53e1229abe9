/* What libblkid finds on a disk: partitions and signatures. */
#ifndef DCD_IO_PROBE_H
#define DCD_IO_PROBE_H

#include "base/device.h"
#include "io/region.h"

/* Sets the region's name, offset and size to those of a partition of its whole device. */
int probe_select_partition(struct region *region, uint64_t number, struct dcd_error *error);

/*
 * Fills in the signature and partitions of `device`, which lies at `offset` of a buffered `fd`.
 * A bad sector only ends the search: it must not keep dirty data from being saved, and a cache
 * that is not blank is never formatted unasked, signature or none.
 */
void probe_contents(int fd, uint64_t offset, struct device *device);

/* The same two for a data disk that has no descriptor. They see only its sketch. */
int probe_remote_partition(struct device *device, uint64_t number, uint64_t *offset, uint64_t *size,
                           struct dcd_error *error);
void probe_remote_contents(struct device *device);

/* The `survey` operation of any device, from its sketch. A failure leaves `survey` as it was. */
int probe_survey(struct device *device, struct survey *survey);

/* A hash of the UUID of the partition that starts at `offset` of that disk, or 0. */
uint64_t probe_partition_id(const char *disk, uint64_t offset);

#endif
