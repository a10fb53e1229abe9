/* Zeroing, discarding and holes. */
#include <errno.h>
#include <fcntl.h>
#include <linux/falloc.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "host/local/internal.h"

#define ZEROES_BYTES MIB

enum zeroing {
    BY_PUNCH,
    BY_ZERO_RANGE,
    BY_PUNCH_AND_ALLOCATE,
    ZEROING_COUNT
};

/* Only ever read, so it takes no memory. */
static _Alignas(BLOCK_BYTES) char zeroes[ZEROES_BYTES];

static int allocate(const struct local *local, int mode, uint64_t offset, uint64_t bytes)
{
    while (fallocate(local->fd, mode | FALLOC_FL_KEEP_SIZE, (off_t)offset, (off_t)bytes))
        if (errno != EINTR)
            return -errno;
    return 0;
}

static int zero_by(const struct local *local, enum zeroing method, uint64_t offset, uint64_t bytes)
{
    if (method == BY_ZERO_RANGE)
        return allocate(local, FALLOC_FL_ZERO_RANGE, offset, bytes);
    int result = allocate(local, FALLOC_FL_PUNCH_HOLE, offset, bytes);
    return result || method == BY_PUNCH ? result : allocate(local, 0, offset, bytes);
}

static int write_zeroes(const struct local *local, uint64_t offset, uint64_t bytes)
{
    struct io_request write = {.kind = IO_WRITE};
    int result = 0;
    for (uint64_t done = 0; !result && done < bytes; done += ZEROES_BYTES) {
        const struct piece piece = {.request = &write,
                                    .offset = offset + done,
                                    .bytes = min_u64(bytes - done, ZEROES_BYTES),
                                    .buffer = zeroes};
        result = piece_transfer(local, &piece, 0);
    }
    return result;
}

static int try_method(struct local *local, enum zeroing method, uint64_t offset, uint64_t bytes)
{
    if (local->unsupported_zeroing & 1U << method)
        return -ENOTSUP;
    int result = zero_by(local, method, offset, bytes);
    if (result == -ENOTSUP || result == -ENOSYS || result == -ENODEV)
        local->unsupported_zeroing |= 1U << method;
    else if (result != -EINVAL && result != -EBUSY) /* those refuse only this range, for now */
        return result;
    return -ENOTSUP;
}

static int zero(struct local *local, enum zeroing first, uint64_t offset, uint64_t bytes)
{
    for (enum zeroing method = first; method < ZEROING_COUNT; method++) {
        int result = try_method(local, method, offset, bytes);
        if (result != -ENOTSUP)
            return result;
    }
    return write_zeroes(local, offset, bytes);
}

/* It is only a hint, so a device that will not take it has not failed. */
static int discard(struct local *local, uint64_t offset, uint64_t bytes)
{
    const uint64_t range[] = {offset, bytes};
    int result = 0;
    if (!local->device.can_discard)
        return 0;
    if (local->device.is_file)
        result = try_method(local, BY_PUNCH, offset, bytes);
    else if (ioctl(local->fd, BLKDISCARD, range))
        result = -errno;
    return result == -ENOTSUP || result == -EBUSY ? 0 : result;
}

/* A block device that punches at all may still do it by writing, as a hard disk does. */
static bool may_punch_fast(const struct device *device)
{
    return device->is_file ? device->can_discard : device->zeroes_fast;
}

int local_clear(struct local *local, const struct io_request *request)
{
    uint64_t offset = local->base + request->offset;
    uint64_t bytes = bytes_inside(local, request);
    if (bytes == 0)
        return 0;
    if (request->kind == IO_DISCARD)
        return discard(local, offset, bytes);
    if (request->kind == IO_FAST_PUNCH)
        return may_punch_fast(&local->device) ? try_method(local, BY_PUNCH, offset, bytes)
                                              : -ENOTSUP;
    return zero(local, request->kind == IO_PUNCH ? BY_PUNCH : BY_ZERO_RANGE, offset, bytes);
}

/* Whatever goes wrong, "it is data" is a safe answer. */
static int seek_extent(struct device *device, uint64_t offset, uint64_t bytes, uint64_t *length,
                       unsigned *kind)
{
    const struct local *local = (struct local *)device;
    off_t start = (off_t)(local->base + offset);

    *length = bytes;
    *kind = 0;
    if (!device->is_file)
        return 0;
    off_t end = lseek(local->fd, start, SEEK_DATA);
    if (end > start || (end < 0 && errno == ENXIO))
        *kind = DCD_EXTENT_HOLE | DCD_EXTENT_ZERO;
    else if (end == start)
        end = lseek(local->fd, start, SEEK_HOLE);
    if (end > start)
        *length = min_u64(bytes, (uint64_t)(end - start));
    return 0;
}

int local_extent(struct device *device, uint64_t offset, uint64_t bytes, uint64_t *length,
                 unsigned *kind)
{
    return aside_extent(seek_extent, device, offset, bytes, length, kind);
}
