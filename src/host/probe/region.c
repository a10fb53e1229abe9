#include "host/probe/probe.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/fs.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/error.h"
#include "os/kernel_file.h"
#include "os/standard_fds.h"

static int cannot_open(const struct region *region, int code, struct dcd_error *error)
{
    const char *remedy = "check the device";
    if (code == -ENOENT || code == -ENOTDIR)
        remedy = "check the path, and that the device is attached";
    else if (code == -EACCES || code == -EPERM)
        remedy = region->writable
                     ? "run as a user who may read and write it, or serve with read-only=true"
                     : "run as a user who may read it";
    else if (code == -EROFS)
        remedy = "dcd has to write to it, so make it writable, or serve with read-only=true";
    return FAIL(error, code, "cannot open %s=%s: %s; %s", role_word(region->role), region->path,
                strerror(-code), remedy);
}

static bool says_host_managed(const struct place *disk)
{
    char folder[64];
    char model[32];

    (void)snprintf(folder, sizeof folder, "/sys/dev/block/%u:%u/queue", major(disk->device),
                   minor(disk->device));
    return !disk->inode && kernel_text(folder, "zoned", model, sizeof model) &&
           strcmp(model, "host-managed") == 0;
}

/* A partition has no queue of its own, and a loop device hides that of the disk behind it. */
static bool is_host_managed(const struct region *region)
{
    struct place place = place_of_region(region);
    struct place disk = place_on_disk(&place);
    struct place bottom = place_at_bottom(&place);
    return says_host_managed(&disk) || says_host_managed(&bottom);
}

static int measure_block_device(struct region *region, struct dcd_error *error)
{
    int sector_bytes = 0;
    int read_only = 0;
    if (ioctl(region->fd, BLKGETSIZE64, &region->whole_size) ||
        ioctl(region->fd, BLKSSZGET, &sector_bytes) || ioctl(region->fd, BLKROGET, &read_only))
        return cannot_open(region, -errno, error);
    if (read_only && region->writable)
        return cannot_open(region, -EROFS, error);
    if (region->writable && is_host_managed(region))
        return FAIL(error, -ENOTSUP,
                    "%s=%s is on a host-managed zoned disk, which refuses writes out of order; use "
                    "another disk, or put dm-zoned on this one and give dcd that device",
                    role_word(region->role), region->path);
    region->sector_bytes = (uint32_t)sector_bytes;
    return 0;
}

static int open_whole(struct region *region, struct dcd_error *error)
{
    /* Looked at first, since opening a pipe or a terminal can hang or have effects. */
    if (stat(region->path, &region->status))
        return cannot_open(region, -errno, error);
    if (!region_is_file(region) && !S_ISBLK(region->status.st_mode))
        return FAIL(error, -ENOTBLK, "%s=%s is %s; give a regular file or a block device",
                    role_word(region->role), region->path,
                    S_ISDIR(region->status.st_mode) ? "a directory" : "not a disk");

    int result = standard_fds_reserve();
    if (result)
        return cannot_open(region, result, error);
    region->fd = open(region->path, (region->writable ? O_RDWR : O_RDONLY) | O_CLOEXEC);
    if (region->fd < 0 || fstat(region->fd, &region->status))
        return cannot_open(region, -errno, error);
    if (!region_is_file(region))
        return measure_block_device(region, error);
    region->whole_size = (uint64_t)region->status.st_size;
    region->sector_bytes = SECTOR_BYTES;
    return 0;
}

static int check_bounds(const struct region *region, struct dcd_error *error)
{
    const char *role = role_word(region->role);
    if (region->whole_size == 0)
        return FAIL(error, -EINVAL, "%s=%s is empty; %s", role, region->path,
                    region_is_file(region) ? "give the file a size, as with `truncate -s`"
                                           : "check that the device works and is attached");
    if (region->offset >= region->whole_size)
        return FAIL(error, -EINVAL,
                    "the %s region starts at byte %" PRIu64 ", but %s has only %" PRIu64
                    " bytes; check %s-offset, and that the disk has not shrunk",
                    role, region->offset, region->path, region->whole_size, role);
    if (region->size > region->whole_size - region->offset)
        return FAIL(error, -EINVAL,
                    "the %s region ends at byte %" PRIu64 ", but %s has only %" PRIu64
                    " bytes; check %s-size, and that the disk has not shrunk%s",
                    role, region->offset + region->size, region->path, region->whole_size, role,
                    region_is_file(region) ? " (dcd never enlarges a file; `truncate -s` does)"
                                           : "");
    if (!region_is_file(region) && (region->offset | region->size) % region->sector_bytes)
        return FAIL(error, -EINVAL,
                    "%s has sectors of %" PRIu32 " bytes; make %s-offset and %s-size multiples "
                    "of that",
                    region->path, region->sector_bytes, role, region_size_word(region));
    return 0;
}

static int select_part(struct region *region, const struct region_options *options,
                       struct dcd_error *error)
{
    if (options->partition)
        return probe_select_partition(region, options->partition, error);

    region->offset = options->offset;
    region->size = options->size;
    if (options->size == SETTING_AUTO)
        region->size = region->whole_size - min_u64(region->offset, region->whole_size);
    if (region->offset)
        (void)snprintf(region->name, sizeof region->name, "%s at offset %" PRIu64, region->path,
                       region->offset);
    else
        (void)snprintf(region->name, sizeof region->name, "%s", region->path);
    return 0;
}

int region_open(struct region *region, enum role role, const struct region_options *options,
                bool writable, struct dcd_error *error)
{
    *region = (struct region){.role = role, .path = options->path, .fd = -1, .writable = writable};
    int result = open_whole(region, error);
    if (!result)
        result = select_part(region, options, error);
    if (!result)
        result = check_bounds(region, error);
    if (result)
        region_close(region);
    return result;
}

void region_close(struct region *region)
{
    if (region->fd >= 0)
        close(region->fd);
    region->fd = -1;
}
