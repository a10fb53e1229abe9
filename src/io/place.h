/* Where bytes really lie: a partition is on a disk, and a loop device on a file. From sysfs. */
#ifndef DCD_IO_PLACE_H
#define DCD_IO_PLACE_H

#include <limits.h>

#include "io/region.h"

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
bool places_overlap(const struct place *a, const struct place *b);

/* A number from the queue folder of a block device's disk, or 0. */
uint64_t place_queue_limit(const struct place *place, const char *name);

#endif
