/* What a file or block device can do, learnt without writing to it. */
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "host/local/internal.h"
#include "host/probe/probe.h"
#include "os/file_systems.h"
#include "os/statx.h"

#define SMALLEST_TRACK_HINT (256 * KIB)
#define LARGEST_TRACK_HINT (64 * MIB)
#define LARGEST_BLOCK_BYTES (64 * KIB)

enum holes {
    HOLES_UNKNOWN,    /* asked for one, it might write zeroes, as a FUSE server may */
    HOLES_OR_REFUSAL, /* it depends on the file, the server or the layer below */
    HOLES_ALWAYS
};

static enum holes holes_of(uint32_t file_system)
{
    switch (file_system) {
    case EXT4_SUPER_MAGIC:
    case XFS_SUPER_MAGIC:
    case BTRFS_SUPER_MAGIC:
    case TMPFS_MAGIC:
    case ZFS_MAGIC:
    case BCACHEFS_MAGIC:
        return HOLES_ALWAYS;
    case F2FS_SUPER_MAGIC:
    case OVERLAYFS_SUPER_MAGIC:
    case NFS_SUPER_MAGIC:
        return HOLES_OR_REFUSAL;
    default:
        return HOLES_UNKNOWN;
    }
}

/* The driver for ext2 makes no holes, and has the same magic number as that for ext4. */
static bool may_be_ext2(int fd, uint32_t file_system)
{
    return file_system == EXT4_SUPER_MAGIC && !(file_flags(fd) & FS_EXTENT_FL);
}

static bool set_direct(int fd, bool on)
{
    return fcntl(fd, F_SETFL, on ? O_DIRECT : 0) == 0;
}

/* Gives 0 if the file allows no direct I/O. */
static uint32_t direct_alignment(int fd)
{
#ifdef STATX_DIOALIGN
    struct statx status;
    if (!statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) && status.stx_mask & STATX_DIOALIGN)
        return status.stx_dio_offset_align == 0
                   ? 0
                   : (uint32_t)max_u64(max_u64(status.stx_dio_offset_align, SECTOR_BYTES),
                                       status.stx_dio_mem_align);
#else
    (void)fd;
#endif
    return BLOCK_BYTES;
}

/* These hand direct I/O to a server, which rarely cares for alignment. One read tells. */
static bool try_direct_unaligned(const struct region *region, uint32_t file_system)
{
    _Alignas(2) char buffer[SECTOR_BYTES + 1];
    if ((file_system != FUSE_MAGIC && file_system != NFS_SUPER_MAGIC) ||
        !set_direct(region->fd, true))
        return false;
    if (pread(region->fd, buffer + 1, SECTOR_BYTES, (off_t)(region->offset + SECTOR_BYTES)) >= 0)
        return true;
    set_direct(region->fd, false);
    return false;
}

static enum buffering try_direct_aligned(struct local *local, const struct region *region)
{
    uint32_t alignment = direct_alignment(region->fd);
    uint64_t end = region->offset + region->size;
    /*
     * A page must not see both direct and buffered writes. So a region that shares a page with a
     * neighbour is buffered, and by the same rule so is the neighbour.
     */
    uint64_t page_bytes = max_u64((uint64_t)sysconf(_SC_PAGESIZE), alignment);
    if (alignment == 0 || alignment > BLOCK_BYTES || !set_direct(region->fd, true))
        return BUFFERED_BY_REFUSAL;
    if (region->offset % page_bytes || end % (end == region->whole_size ? alignment : page_bytes)) {
        set_direct(region->fd, false);
        return BUFFERED_BY_BOUNDS;
    }
    local->device.block_bytes = local->memory_alignment = alignment;
    return NOT_BUFFERED;
}

static void learn_file(struct local *local, const struct region *region, uint32_t file_system)
{
    local->in_memory = file_system == TMPFS_MAGIC || file_system == RAMFS_MAGIC;
    local->flushes_at_once = local->in_memory;
    local->device.can_discard = holes_of(file_system) != HOLES_UNKNOWN;
    local->device.zeroes_fast =
        holes_of(file_system) == HOLES_ALWAYS && !may_be_ext2(region->fd, file_system);
    if (!local->in_memory && !try_direct_unaligned(region, file_system))
        local->buffering = try_direct_aligned(local, region);
}

/*
 * An offer to write zeroes says nothing of how: a hard disk or an NBD server may write them all. It
 * is certain only if the kernel says that the device unmaps (Linux 6.17), or for a loop device.
 */
static bool zeroes_by_unmapping(const struct place *place, uint32_t file_system_behind)
{
    return place_queue_limit(place, "write_zeroes_max_bytes") > 0 &&
           (place_queue_limit(place, "write_zeroes_unmap_max_bytes") > 0 ||
            holes_of(file_system_behind) == HOLES_ALWAYS);
}

static void learn_block_device(struct local *local, const struct region *region)
{
    struct device *device = &local->device;
    struct place place = place_of_region(region);
    const struct place *bottom = &local->bottom;
    struct statfs status;
    uint32_t behind = bottom->inode && !statfs(bottom->path, &status) ? (uint32_t)status.f_type : 0;

    device->block_bytes = region->sector_bytes;
    if (set_direct(region->fd, true))
        local->memory_alignment = (uint32_t)min_u64(region->sector_bytes, BLOCK_BYTES);
    else
        local->buffering = BUFFERED_BY_REFUSAL;
    device->physical_bytes =
        (uint32_t)min_u64(place_queue_limit(&place, "physical_block_size"), LARGEST_BLOCK_BYTES);
    local->misaligned =
        device->physical_bytes && place_on_disk(&place).offset % device->physical_bytes;
    device->can_discard = place_queue_limit(&place, "discard_max_bytes") > 0;
    device->zeroes_fast = device->can_discard && zeroes_by_unmapping(&place, behind);
    local->in_memory = behind == TMPFS_MAGIC;
    local->flushes_at_once = local->buffering == NOT_BUFFERED && place_writes_through(&place);
    local->lacks_fua = local->buffering == NOT_BUFFERED && place_queue_limit(&place, "fua") == 0;

    /* A RAID's stripe. USB bridges give 65,535 sectors, which means nothing. */
    uint64_t hint = place_queue_limit(&place, "optimal_io_size");
    if (hint >= SMALLEST_TRACK_HINT && hint <= LARGEST_TRACK_HINT && hint % BLOCK_BYTES == 0)
        device->track_bytes = (uint32_t)hint;
}

/*
 * io_uring passes every request for tmpfs or FUSE to a worker thread, and that costs more than the
 * call. It pays only where requests take time and can overlap, which in tmpfs they never do.
 */
static enum ring_use choose_ring_use(enum io_method method, uint32_t file_system)
{
    if (method != IO_METHOD_AUTO)
        return method == IO_METHOD_URING ? RING_ALWAYS : RING_NEVER;
    if (file_system == TMPFS_MAGIC || file_system == RAMFS_MAGIC)
        return RING_NEVER;
    return file_system == FUSE_MAGIC ? RING_FOR_MANY : RING_IF_FREE;
}

/*
 * Only a block device keeps to io_uring's promise not to block whoever submits. A file system does
 * block when the queue of its disk or server is full. That is rare for a cache, and there is little
 * to do without it; but a slow data disk must not hold up the other tasks.
 */
static enum task_way choose_task_way(const struct local *local, const struct region *region,
                                     uint32_t file_system)
{
    bool is_file = region_is_file(region);
    if (is_file && local->in_memory)
        return local->ring_use == RING_NEVER ? TASK_BY_CALL : TASK_BY_RING;
    bool may_block = file_system == FUSE_MAGIC || (is_file && region->role == ROLE_DATA);
    return may_block || local->ring_use == RING_NEVER ? TASK_BY_HELPER : TASK_BY_RING;
}

void local_learn_traits(struct local *local, const struct region *region, enum io_method method)
{
    uint32_t file_system = region_is_file(region) ? file_system_of(region->fd) : 0;

    local->device.block_bytes = SECTOR_BYTES;
    local->memory_alignment = 1;
    local->ring_use = choose_ring_use(method, file_system);
    if (region_is_file(region))
        learn_file(local, region, file_system);
    else
        learn_block_device(local, region);
    local->task_way = choose_task_way(local, region, file_system);
    local->device.needs_threads = local->task_way == TASK_BY_HELPER;
}
