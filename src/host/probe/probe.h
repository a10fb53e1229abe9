/* Looks at a disk without changing it: where it lies, what is on it, and which hardware it is. */
#ifndef DCD_HOST_PROBE_PROBE_H
#define DCD_HOST_PROBE_PROBE_H

#include <limits.h>
#include <stdbool.h>
#include <sys/stat.h>

#include "base/device.h"
#include "options/options.h"

/* The part of a file or block device that options name, opened and checked but not yet claimed. */

#define REGION_NAME_BYTES (OPTION_VALUE_BYTES + 64)

struct region {
    enum role role;
    const char *path;
    char name[REGION_NAME_BYTES]; /* the path, and which part of it */
    int fd;
    bool writable;
    bool is_known; /* so its signature is not looked for, which costs a hard disk 0.2 s */
    struct stat status;
    uint64_t offset, size;
    uint64_t whole_size;
    uint32_t sector_bytes;
};

/* `options` outlive the region. */
int region_open(struct region *region, enum role role, const struct region_options *options,
                bool writable, struct dcd_error *error);
void region_close(struct region *region);

/* The word with which the option for its size begins. A mirror has that of the cache. */
static inline const char *region_size_word(const struct region *region)
{
    return role_word(region->role == ROLE_DATA ? ROLE_DATA : ROLE_CACHE);
}

static inline bool region_is_file(const struct region *region)
{
    return S_ISREG(region->status.st_mode);
}

/* Where bytes really lie: a partition is on a disk, and a loop device on a file. From sysfs. */

struct place {
    dev_t device; /* a block device, or a file's file system */
    ino_t inode;  /* 0 for a block device */
    uint64_t offset, size;
    char path[PATH_MAX];
};

struct place place_of_region(const struct region *region);
/* All of the block device with that folder in sysfs. */
bool place_of_folder(const char *folder, struct place *place);

/* The same bytes on the disk that holds their partition; else `place` itself. */
struct place place_on_disk(const struct place *place);
/* The same bytes in the kernel's partition that holds them all; else `place` itself. */
struct place place_in_partition(const struct place *place);
/* The same bytes below every partition and loop device. */
struct place place_at_bottom(const struct place *place);

bool places_share_device(const struct place *a, const struct place *b);
bool regions_share_disk(const struct region *a, const struct region *b);
bool places_overlap(const struct place *a, const struct place *b);

/* A number from the queue folder of a block device's disk, or 0. */
uint64_t place_queue_limit(const struct place *place, const char *name);
/* Whether it is on a block device for which the kernel knows of no volatile cache. */
bool place_writes_through(const struct place *place);

/* What libblkid finds on a disk: partitions and signatures. */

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

/* What tells a disk from a copy of it, whatever it is called at this boot. */

/* Takes a place below every partition and loop device. Gives 0 if nothing lasting is known. */
uint64_t hardware_id_of(const struct place *bottom);
/* The same for the whole disk with that folder in sysfs. */
uint64_t hardware_id_in_folder(const char *folder);

/* Recognises the disk images of virtual machines, which are no raw disks. */

struct image_format {
    const char *name;   /* for people */
    const char *driver; /* as QEMU's -f takes it */
};

/* Gives NULL for a raw disk, whatever is on that, and for one whose ends cannot be read. */
const struct image_format *image_format_of(struct device *device);

#endif
