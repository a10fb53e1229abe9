/* A device on a region of a file or block device. */
#ifndef DCD_IO_LOCAL_H
#define DCD_IO_LOCAL_H

#include "base/device.h"
#include "base/env.h"
#include "io/region.h"

/* Gives 0, or the reason why io_uring cannot be used. */
int local_check_uring(void);

/*
 * Takes over the descriptor of a claimed region, even on failure. The device is at rest: it works,
 * but makes a few rings only when it first needs them.
 */
int local_open(struct region *region, enum io_method method, struct device **device,
               struct dcd_error *error);
/*
 * Call before either is used. If the two lie on one disk or file, a failed flush of one also fails
 * the other's next flush.
 */
int local_pair(struct device *data, struct device *cache, struct dcd_error *error);
/*
 * Makes all the rings, and the buffers resident, before many threads come. Gives false if it wants
 * rings and has none.
 */
bool local_prepare(struct device *device);

/* Whether a power cut takes all of it away. */
bool local_is_in_memory(const struct device *device);
/* Whether it starts inside a physical sector, so that a torn write can harm the block before. */
bool local_is_misaligned(const struct device *device);

/* Warns if it gets no direct I/O. `role` is "data disk" or "cache". */
void local_advise_on_buffering(const struct device *device, const char *role, struct env *env);
/* Warns if writing over a formatted cache may need free space in its file system. */
void local_advise_on_space(const struct device *cache, struct env *env);

#endif
