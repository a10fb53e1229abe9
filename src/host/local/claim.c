/* Keeps others off the regions in use. */
#include "host/local/local.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/error.h"
#include "host/probe/probe.h"

/* A killed server's I/O ends a moment after the process, and udev opens disks briefly. */
#define RETRIES 50
#define RETRY_MICROSECONDS 20000

/* QEMU marks an image as its own with read locks on single bytes from 100 and from 200. */
#define QEMU_LOCKS_OFFSET 100
#define QEMU_LOCKS_BYTES 200

struct claim {
    enum role role;
    struct place place;
    struct place holder; /* the block device that is opened exclusively for it */
    /* These are -1 where there is none. */
    int own_fd;    /* the region's, so that the lock lasts until its last write has landed */
    int behind_fd; /* of the file behind a loop device */
    int holder_fd;
};

static bool may_retry(int *tries)
{
    if (++*tries > RETRIES)
        return false;
    usleep(RETRY_MICROSECONDS);
    return true;
}

static const char *remedy_for_overlap(enum role held, enum role role)
{
    if (held == role)
        return "take the old one out first, by replacing it with none";
    if (role == ROLE_DATA)
        return "give the data disk a size or a partition that ends before it";
    if (held != ROLE_DATA)
        return "give each a device of its own, so that they cannot be lost together";
    return role == ROLE_CACHE
               ? "give the cache a device of its own, or separate them with data-partition and "
                 "cache-partition, or with data-size and cache-offset"
               : "give the mirror a device of its own, or separate them with data-partition and "
                 "mirror-partition, or with data-size and mirror-offset";
}

int claim_check_apart(const struct claim *claim, const struct region *region,
                      struct dcd_error *error)
{
    if (!claim)
        return 0;
    const struct place place = place_of_region(region);
    const struct place a = place_at_bottom(&claim->place);
    const struct place b = place_at_bottom(&place);
    if (!places_overlap(&a, &b))
        return 0;
    return FAIL(error, -EINVAL,
                "the %s region (bytes %" PRIu64 " to %" PRIu64 ") and the %s%s region (%" PRIu64
                " to %" PRIu64 ") overlap on %s; %s",
                role_word(claim->role), a.offset, a.offset + a.size - 1,
                claim->role == region->role ? "new " : "", role_word(region->role), b.offset,
                b.offset + b.size - 1, a.path, remedy_for_overlap(claim->role, region->role));
}

static int lock_bytes(const struct region *region, int fd, const struct place *place,
                      struct dcd_error *error)
{
    struct flock lock = {
        .l_type = region->writable ? F_WRLCK : F_RDLCK,
        .l_whence = SEEK_SET,
        .l_start = (off_t)place->offset,
        .l_len = (off_t)place->size,
    };
    int tries = 0;
    while (fcntl(fd, F_OFD_SETLK, &lock)) {
        int code = -errno;
        if (code != -EAGAIN && code != -EACCES)
            return FAIL(error, code, "cannot lock %s: %s; put it on a file system that has locks",
                        place->path, strerror(-code));
        if (!may_retry(&tries))
            return FAIL(error, -EBUSY,
                        "%s is in use by another dcd server, dcdctl or a virtual machine; stop "
                        "that first (a running server is reached through its control socket)",
                        region->name);
    }
    return 0;
}

static int lock_region(struct claim *claim, const struct region *region, struct dcd_error *error)
{
    struct place place = place_of_region(region);
    int result = lock_bytes(region, claim->own_fd, &place, error);
    if (result || region_is_file(region))
        return result;

    /* Somebody may be serving the file behind a loop device. */
    place = place_at_bottom(&place);
    if (place.inode && claim->behind_fd < 0)
        claim->behind_fd = open(place.path, (region->writable ? O_RDWR : O_RDONLY) | O_CLOEXEC);
    return claim->behind_fd < 0 ? 0 : lock_bytes(region, claim->behind_fd, &place, error);
}

static bool can_open(const struct place *place)
{
    struct stat status;
    return !stat(place->path, &status) && S_ISBLK(status.st_mode) &&
           status.st_rdev == place->device && !access(place->path, R_OK);
}

/* Claiming only the partition lets the disk's other partitions be mounted or served. */
static struct place smallest_holder(const struct place *place)
{
    struct place partition = place_in_partition(place);
    return can_open(&partition) ? partition : *place;
}

static bool is_held_by_qemu(const struct place *place)
{
    int fd = place->inode || can_open(place) ? open(place->path, O_RDONLY | O_CLOEXEC) : -1;
    if (fd < 0)
        return false;
    struct flock lock = {
        .l_type = F_WRLCK,
        .l_whence = SEEK_SET,
        .l_start = QEMU_LOCKS_OFFSET,
        .l_len = QEMU_LOCKS_BYTES,
    };
    /* A lock of dcd's that covers these bytes starts at 0. */
    bool held = !fcntl(fd, F_OFD_GETLK, &lock) && lock.l_type == F_RDLCK &&
                lock.l_start >= QEMU_LOCKS_OFFSET;
    close(fd);
    return held;
}

/* QEMU may write anywhere in what it holds, and may know the bytes at `place` by another name. */
static int check_virtual_machines(const struct region *region, const struct place *place,
                                  struct dcd_error *error)
{
    const struct place names[] = {*place, place_in_partition(place), place_on_disk(place),
                                  place_at_bottom(place)};
    for (size_t i = 0; region->writable && i < COUNT_OF(names); i++)
        if (is_held_by_qemu(&names[i]))
            return FAIL(error, -EBUSY,
                        "%s is in use by a virtual machine or a QEMU tool; stop that first",
                        names[i].path);
    return 0;
}

/* Gives a descriptor, or a negative errno. */
static int open_exclusively(const struct place *place)
{
    for (int tries = 0;;) {
        int fd = open(place->path, O_RDONLY | O_EXCL | O_CLOEXEC);
        if (fd >= 0 || errno != EBUSY)
            return fd >= 0 ? fd : -errno;
        if (!may_retry(&tries))
            return -EBUSY;
    }
}

static int check_loop_device(const struct region *region, const char *folder,
                             struct dcd_error *error)
{
    struct place mine = place_of_region(region);
    struct place loop;
    mine = place_on_disk(&mine);
    if (!place_of_folder(folder, &loop) || places_share_device(&loop, &mine))
        return 0;
    struct place behind = place_at_bottom(&loop);
    mine = place_at_bottom(&mine);
    if (loop.size == 0 || !places_overlap(&behind, &mine))
        return 0;

    uint64_t start = max_u64(mine.offset, behind.offset);
    loop.offset = start - behind.offset;
    loop.size = min_u64(mine.offset + mine.size, behind.offset + behind.size) - start;
    loop = smallest_holder(&loop);
    int fd = open_exclusively(&loop);
    if (fd < 0)
        return FAIL(error, -EBUSY,
                    "%s is attached to %s, which %s mounted or in use; unmount that, and detach "
                    "it with `losetup -d`",
                    region->name, loop.path, fd == -EBUSY ? "is" : "may be");
    close(fd);
    return check_virtual_machines(region, &loop, error);
}

static int check_loop_devices(const struct region *region, struct dcd_error *error)
{
    glob_t found;
    int result = 0;
    if (glob("/sys/block/loop*", 0, NULL, &found) == 0)
        for (size_t i = 0; !result && i < found.gl_pathc; i++)
            result = check_loop_device(region, found.gl_pathv[i], error);
    globfree(&found);
    return result;
}

/* Gives another descriptor with the same locks, or a negative errno. */
static int share(int fd)
{
    int copy = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    return copy < 0 ? -errno : copy;
}

static bool covers(const struct place *outer, const struct place *inner)
{
    struct place disk = place_on_disk(inner);
    return places_share_device(outer, inner) || places_share_device(outer, &disk);
}

/* Two exclusive opens of one device, or of a disk and its partition, would refuse each other. */
static int hold_exclusively(struct claim *claim, struct claim *const *claims, size_t count,
                            struct dcd_error *error)
{
    const struct claim *widest = claim;
    for (size_t i = 0; i < count; i++)
        if (claims[i] && covers(&claims[i]->holder, &widest->holder) && widest->holder_fd < 0)
            widest = claims[i];
    claim->holder = widest->holder;
    if (claim->holder.inode)
        return 0;
    int fd = widest->holder_fd < 0 ? open_exclusively(&claim->holder) : share(widest->holder_fd);
    if (fd == -EBUSY)
        return FAIL(error, fd,
                    "%s is mounted or in use, in whole or in part; unmount it, or stop what holds "
                    "it (another dcd server, LVM, RAID or swap)",
                    claim->holder.path);
    if (fd < 0)
        return FAIL(error, fd, "cannot claim %s: %s; check the device", claim->holder.path,
                    strerror(-fd));
    claim->holder_fd = fd;
    return 0;
}

static int begin_claim(struct claim **claims, size_t count, size_t index,
                       const struct region *region, struct dcd_error *error)
{
    for (size_t i = 0; i < count; i++)
        if (claim_check_apart(claims[i], region, error))
            return -EINVAL;
    struct claim *claim = claims[index] = malloc(sizeof *claim);
    if (!claim)
        return FAIL(error, -ENOMEM, "out of memory; free some and try again");
    *claim = (struct claim){region->role, place_of_region(region), .behind_fd = -1, .holder_fd = -1,
                            .own_fd = share(region->fd)};
    if (claim->own_fd < 0)
        return FAIL(error, claim->own_fd, "cannot claim %s: %s; raise `ulimit -n`", region->name,
                    strerror(-claim->own_fd));
    claim->holder = smallest_holder(&claim->place);
    return 0;
}

static int keep_others_off(struct claim *claim, const struct region *region,
                           bool checks_loop_devices, struct dcd_error *error)
{
    int result = lock_region(claim, region, error);
    if (!result)
        result = check_virtual_machines(region, &claim->place, error);
    return result || !checks_loop_devices ? result : check_loop_devices(region, error);
}

int claim_regions(struct claim **claims, const struct region *const *regions, size_t count,
                  bool checks_loop_devices, struct dcd_error *error)
{
    int result = 0;
    for (size_t i = 0; i < count && !result; i++)
        result = regions[i] ? begin_claim(claims, count, i, regions[i], error) : 0;
    /* The data disk comes last, since a cache that is in use is the likelier slip. */
    for (size_t i = count; i-- > 0 && !result;)
        result =
            regions[i] ? keep_others_off(claims[i], regions[i], checks_loop_devices, error) : 0;
    for (size_t i = count; i-- > 0 && !result;)
        result = regions[i] ? hold_exclusively(claims[i], claims, count, error) : 0;
    return result;
}

bool claim_is_at(const struct claim *claim, const struct region *region)
{
    struct place place = place_of_region(region);
    const struct place own = place_at_bottom(&claim->place);
    place = place_at_bottom(&place);
    return places_share_device(&own, &place) && own.offset == place.offset;
}

int claim_extend(struct claim *claim, const struct region *region, struct dcd_error *error)
{
    int result = lock_region(claim, region, error);
    if (!result)
        claim->place = place_of_region(region);
    return result;
}

void claim_release(struct claim *claim)
{
    if (!claim)
        return;
    const int fds[] = {claim->own_fd, claim->behind_fd, claim->holder_fd};
    for (size_t i = 0; i < COUNT_OF(fds); i++)
        if (fds[i] >= 0)
            close(fds[i]);
    free(claim);
}
