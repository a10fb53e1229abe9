/* The platform's data disk, local or remote. */
#ifndef DCD_API_DATA_DISK_H
#define DCD_API_DATA_DISK_H

#include "api/platform.h"

/* Its region is open and claimed. */
int data_disk_open_local(struct platform *platform, struct dcd_error *error);
int data_disk_open_remote(struct platform *platform, struct dcd_error *error);
/* Has the device take up its present size, unless that is refused. Requests may be running. */
int data_disk_measure(struct platform *platform, struct dcd_error *error);

/*
 * For a region whose failure the data disk must answer for. Opening flushes, and only the first
 * flush after a failure tells of it, so later servers are told.
 */
int open_vital_region(struct platform *platform, struct region *region, struct device **device,
                      struct dcd_error *error);

#endif
