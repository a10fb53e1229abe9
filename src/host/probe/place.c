#include "host/probe/probe.h"

#include <fcntl.h>
#include <glob.h>
#include <string.h>
#include <sys/sysmacros.h>

#include "os/kernel_file.h"
#include "os/statx.h"

#define FOLDER_BYTES 384
#define MAX_LAYERS 16

struct folder {
    char path[FOLDER_BYTES];
};

static struct folder folder_of(const struct place *place, const char *below)
{
    struct folder folder;
    (void)snprintf(folder.path, sizeof folder.path, "/sys/dev/block/%u:%u/%s", major(place->device),
                   minor(place->device), below);
    return folder;
}

struct place place_of_region(const struct region *region)
{
    bool is_file = region_is_file(region);
    struct place place = {
        .device = is_file ? region->status.st_dev : region->status.st_rdev,
        .inode = is_file ? region->status.st_ino : 0,
        .offset = region->offset,
        .size = region->size,
    };
    (void)snprintf(place.path, sizeof place.path, "%s", region->path);
    return place;
}

bool place_of_folder(const char *folder, struct place *place)
{
    uint64_t major_number;
    uint64_t minor_number;
    uint64_t sectors;
    char name[NAME_MAX];

    if (!kernel_field_number(folder, "uevent", "MAJOR=", &major_number) ||
        !kernel_field_number(folder, "uevent", "MINOR=", &minor_number) ||
        !kernel_field(folder, "uevent", "DEVNAME=", name, sizeof name) ||
        !kernel_number(folder, "size", &sectors))
        return false;
    *place = (struct place){.device = makedev((unsigned)major_number, (unsigned)minor_number),
                            .size = sectors * SECTOR_BYTES};
    (void)snprintf(place->path, sizeof place->path, "/dev/%s", name);
    return true;
}

struct place place_on_disk(const struct place *place)
{
    uint64_t start;
    struct place disk;
    if (place->inode || !kernel_number(folder_of(place, "").path, "start", &start) ||
        !place_of_folder(folder_of(place, "..").path, &disk))
        return *place;
    disk.offset = start * SECTOR_BYTES + place->offset;
    disk.size = place->size;
    return disk;
}

static bool partition_holds(const char *folder, const struct place *place, struct place *partition)
{
    uint64_t start;
    if (!kernel_number(folder, "start", &start) || !place_of_folder(folder, partition))
        return false;
    start *= SECTOR_BYTES;
    if (place->offset < start || place->offset + place->size > start + partition->size)
        return false;
    partition->offset = place->offset - start;
    partition->size = place->size;
    return true;
}

struct place place_in_partition(const struct place *place)
{
    glob_t children;
    struct place partition;
    bool found = false;

    if (place->inode)
        return *place;
    if (glob(folder_of(place, "*").path, 0, NULL, &children) == 0)
        for (size_t i = 0; !found && i < children.gl_pathc; i++)
            found = partition_holds(children.gl_pathv[i], place, &partition);
    globfree(&children);
    return found ? partition : *place;
}

static bool step_behind_loop(struct place *place)
{
    struct folder folder = folder_of(place, "loop");
    struct place behind = {.size = place->size};
    struct statx status;

    /* The file may be on a server that is gone, so ask only for what the kernel remembers. */
    if (place->inode || !kernel_text(folder.path, "backing_file", behind.path, PATH_MAX) ||
        !kernel_number(folder.path, "offset", &behind.offset) ||
        statx(AT_FDCWD, behind.path, AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO, &status))
        return false;
    if (S_ISBLK(status.stx_mode)) {
        behind.device = makedev(status.stx_rdev_major, status.stx_rdev_minor);
    } else {
        behind.device = makedev(status.stx_dev_major, status.stx_dev_minor);
        behind.inode = status.stx_ino;
    }
    behind.offset += place->offset;
    *place = behind;
    return true;
}

struct place place_at_bottom(const struct place *place)
{
    struct place bottom = place_on_disk(place);
    for (int layer = 0; layer < MAX_LAYERS && step_behind_loop(&bottom); layer++)
        bottom = place_on_disk(&bottom);
    return bottom;
}

bool places_share_device(const struct place *a, const struct place *b)
{
    return a->device == b->device && a->inode == b->inode;
}

bool places_overlap(const struct place *a, const struct place *b)
{
    return places_share_device(a, b) && a->offset < b->offset + b->size &&
           b->offset < a->offset + a->size;
}

uint64_t place_queue_limit(const struct place *place, const char *name)
{
    struct place disk = place_on_disk(place);
    uint64_t limit = 0;
    kernel_number(folder_of(&disk, "queue").path, name, &limit);
    return limit;
}

bool place_writes_through(const struct place *place)
{
    struct place disk = place_on_disk(place);
    char mode[sizeof "write through\n"];
    return kernel_text(folder_of(&disk, "queue").path, "write_cache", mode, sizeof mode) &&
           strcmp(mode, "write through") == 0;
}

bool regions_share_disk(const struct region *a, const struct region *b)
{
    struct place first = place_of_region(a);
    struct place second = place_of_region(b);
    first = place_at_bottom(&first);
    second = place_at_bottom(&second);
    return places_share_device(&first, &second);
}
