#include "api/copy.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/error.h"
#include "base/human.h"
#include "format/format.h"

void copy_begin(struct held_copy *copy, const struct dcd_options *options, enum role role)
{
    *copy =
        (struct held_copy){.role = role, .options = options_region(options, role), .region.fd = -1};
}

static bool is_same_file(const struct region *one, const struct region *other)
{
    if (!other)
        return false;
    const struct stat *a = &one->status;
    const struct stat *b = &other->status;
    if (S_ISBLK(a->st_mode) && S_ISBLK(b->st_mode))
        return a->st_rdev == b->st_rdev;
    return a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}

/* The size of the log that lies there, or 0. */
static uint64_t bytes_in_use(const struct region *region)
{
    uint8_t block[BLOCK_BYTES];
    struct superblock super;
    for (unsigned copy = 0; region && copy < 2; copy++)
        if (pread(region->fd, block, sizeof block,
                  (off_t)(region->offset + copy * SUPERBLOCK_SPACING)) == (ssize_t)sizeof block &&
            superblock_decode(&super, block) == 0)
            return super.geometry.total_bytes;
    return 0;
}

/* A mirror has no size of its own. Unless it has a whole device, it must not reach further. */
static void bound_mirror(struct held_copy *copy, const struct copy_order *order)
{
    struct region *region = &copy->region;
    copy->is_bounded = !copy->options.partition &&
                       (copy->options.offset > 0 || is_same_file(region, order->data) ||
                        is_same_file(region, order->cache));
    if (!copy->is_bounded)
        return;
    /* The cache may be lost, or be a larger one that the mirror has yet to follow. */
    uint64_t bytes = order->is_new ? 0 : max_u64(bytes_in_use(region), bytes_in_use(order->cache));
    if (bytes == 0)
        bytes = order->cache_bytes ? order->cache_bytes : SMALLEST_CACHE_BYTES;
    region->size = min_u64(region->size, round_down(bytes, BLOCK_BYTES));
}

int copy_open_region(struct held_copy *copy, const struct copy_order *order,
                     struct dcd_error *error)
{
    struct region_options sized = copy->options;
    if (copy->role == ROLE_MIRROR && order->cache_bytes)
        sized.size = order->cache_bytes;
    /* Its advice, to make a new cache, would be wrong for one copy of two. */
    int result = order->creates || !order->is_one_of_two
                     ? cache_file_ensure(copy->role, &sized, order->creates, &copy->origin, error)
                     : 0;
    if (!result)
        result = region_open(&copy->region, copy->role, &copy->options, order->writes, error);
    if (result)
        return result;
    if (copy->region.size < SMALLEST_CACHE_BYTES)
        return FAIL(error, -EINVAL, "the %s %s is too small, at %s; give it %s",
                    role_word(copy->role), copy->region.name, human_bytes(copy->region.size).text,
                    copy->role == ROLE_CACHE ? "16M or more" : "the size of the cache");
    if (copy->role == ROLE_MIRROR)
        bound_mirror(copy, order);
    return 0;
}

struct missing_device {
    struct device device;
    char name[OPTION_VALUE_BYTES];
};

static void fail_batch(struct device *device, struct io_batch *batch)
{
    (void)device;
    /* A flush alone succeeds, since a failed one would say that writes were lost. */
    batch->flush_result = batch->count ? io_requests_fail(batch->requests, batch->count, -EIO) : 0;
}

static void free_device(struct device *device)
{
    free(device);
}

int copy_stand_in(struct held_copy *copy, struct dcd_error *error)
{
    static const struct device_ops ops = {.finish = fail_batch, .close = free_device};
    struct missing_device *missing = malloc(sizeof *missing);
    if (!missing)
        return FAIL(error, -ENOMEM, "out of memory; free some and try again");
    copy_close(copy);
    memcpy(missing->name, copy->options.path, sizeof missing->name);
    missing->device = (struct device){.ops = &ops,
                                      .name = missing->name,
                                      .role = copy->role,
                                      .size = SMALLEST_CACHE_BYTES,
                                      .block_bytes = SECTOR_BYTES};
    copy->device = &missing->device;
    copy->is_missing = true;
    return 0;
}

void copy_move(struct held_copy *to, struct held_copy *from)
{
    *to = *from;
    to->region.path = to->options.path;
    *from = (struct held_copy){.region.fd = -1};
}

void copy_close(struct held_copy *copy)
{
    if (copy->device)
        copy->device->ops->close(copy->device);
    region_close(&copy->region);
    claim_release(copy->claim);
    cache_file_undo(copy->options.path, copy->origin);
    copy->device = NULL;
    copy->claim = NULL;
    copy->is_missing = false;
    copy->origin = CACHE_EXISTED;
}
