/* A device on a region of a file or block device. */
#ifndef DCD_HOST_LOCAL_LOCAL_H
#define DCD_HOST_LOCAL_LOCAL_H

#include "base/device.h"
#include "base/env.h"
#include "host/probe/probe.h"

/* Gives 0, or the reason why io_uring cannot be used. */
int local_check_uring(void);

/*
 * Takes over the descriptor of a claimed region, even on failure. The device is at rest: it works,
 * but makes a few rings only when it first needs them.
 */
int local_open(struct region *region, enum io_method method, struct device **device,
               struct dcd_error *error);
bool local_shares_disk(const struct device *one, const struct device *other);
/*
 * Call before the newcomer is used. If the two lie on one disk or file, a failed flush of one also
 * fails the other's next flush. Says whether they do.
 */
bool local_pair(struct device *device, struct device *newcomer);
/* Its region now has that many bytes. Requests may be running. */
void local_grow(struct device *device, uint64_t bytes);
/*
 * Makes all the rings, and the buffers resident, before many threads come. Gives false if it wants
 * rings and has none.
 */
bool local_prepare(struct device *device);

/* Whether a power cut takes all of it away. */
bool local_is_in_memory(const struct device *device);
/* Whether it starts inside a physical sector, so that a torn write can harm the block before. */
bool local_is_misaligned(const struct device *device);

/* Warns if it gets no direct I/O. `role` is "data disk", "cache" or "mirror". */
void local_advise_on_buffering(const struct device *device, const char *role, struct env *env);
/* Warns if writing over a formatted cache may need free space in its file system. */
void local_advise_on_space(const struct device *cache, struct env *env);

/*
 * Keeps others off the regions in use. Each region has a lock on its bytes, so separate regions of
 * one file can serve separately. A block device is also opened exclusively, as a mount does. Both
 * kinds of claim survive a fork, and end with the process.
 */

struct claim;

/*
 * Makes `claims[i]` for each of the `regions` that is not NULL. The other claims are NULL, or are
 * held already. Refuses regions that overlap or are in use. Release even on failure. A successor
 * does not check loop devices: their files may lie on the very disk that waits for it.
 */
int claim_regions(struct claim **claims, const struct region *const *regions, size_t count,
                  bool checks_loop_devices, struct dcd_error *error);
/* Only refuses a region that overlaps a claim, which may be NULL. */
int claim_check_apart(const struct claim *claim, const struct region *region,
                      struct dcd_error *error);
/* Whether the region starts where the claim does. */
bool claim_is_at(const struct claim *claim, const struct region *region);
/* Stretches it over a region that starts there. */
int claim_extend(struct claim *claim, const struct region *region, struct dcd_error *error);
/* Takes NULL. */
void claim_release(struct claim *claim);

/* Short texts in the extended attributes of a data disk's file, so that they travel with it. */

struct image_file {
    int fd;          /* -1 if the disk is not a file, nor a loop device on one */
    uint64_t offset; /* of the region in that file */
    bool writable;
};

struct image_file image_file_open(const struct region *region);
void image_file_close(struct image_file *image);

/* Gives -ENODATA if there is no such text, or could be none. */
int image_file_get(const struct image_file *image, const char *name, char *text, size_t bytes);
/* Both are durable on success. Removing what is not there touches nothing. */
int image_file_set(const struct image_file *image, const char *name, const char *text);
int image_file_remove(const struct image_file *image, const char *name);

#endif
