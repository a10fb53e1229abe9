/* What people should know of a file or block device that dcd can use all the same. */
#include <linux/fiemap.h>
#include <string.h>

#include "host/local/internal.h"
#include "os/file_systems.h"

#define EXTENTS_A_CALL 64
/* Some file systems take long to tell what is shared, so a scattered file is only sampled. */
#define MOST_CALLS 32

#define MAKE_ANEW "drain it, remove the file, and let dcd make a new one"

void local_advise_on_buffering(const struct device *device, const char *role, struct env *env)
{
    static const char *const advice[][2] = {
        [BUFFERED_BY_REFUSAL] = {"its file system or driver offers none in blocks of 4 KiB",
                                 "use a block device, or a file system that does"},
        [BUFFERED_BY_BOUNDS] = {"it does not begin and end at a page's boundary",
                                "make its offset and size multiples of 64K"},
    };
    const struct local *local = (const struct local *)device;

    if (local->buffering != NOT_BUFFERED)
        env_log(env, DCD_LOG_WARNING,
                "the %s %s gets no direct I/O, since %s. It goes through the page cache, so a file "
                "system mounted on this machine could hang when memory runs short; %s",
                role, device->name, advice[local->buffering][0], advice[local->buffering][1]);
}

/* Gives the cause and the remedy, or NULL if all is well or the file system does not tell. */
static const char *fault_in_extents(const struct local *local)
{
    union {
        struct fiemap map;
        char bytes[sizeof(struct fiemap) + EXTENTS_A_CALL * sizeof(struct fiemap_extent)];
    } reply;
    uint64_t end = local->base + local->device.size;
    uint64_t at = local->base;

    for (int call = 0; call < MOST_CALLS && at < end; call++) {
        memset(&reply, 0, sizeof reply);
        reply.map.fm_start = at;
        reply.map.fm_length = end - at;
        reply.map.fm_extent_count = EXTENTS_A_CALL;
        if (ioctl(local->fd, FS_IOC_FIEMAP, &reply))
            return NULL;
        uint32_t count = (uint32_t)min_u64(reply.map.fm_mapped_extents, EXTENTS_A_CALL);
        uint32_t seen = 0;
        for (; seen < count && reply.map.fm_extents[seen].fe_logical <= at; seen++) {
            const struct fiemap_extent *extent = &reply.map.fm_extents[seen];
            if (extent->fe_flags & FIEMAP_EXTENT_SHARED)
                return "it shares blocks with a copy or a snapshot; keep it out of snapshots, "
                       "and " MAKE_ANEW;
            at = extent->fe_logical + extent->fe_length;
        }
        if (at < end && seen < EXTENTS_A_CALL)
            return "it has holes; fill them with `fallocate -l SIZE`, or " MAKE_ANEW;
    }
    return NULL;
}

static const char *fault_in_space(const struct local *local)
{
    uint32_t file_system = file_system_of(local->fd);

    if (file_system == ZFS_MAGIC || file_system == NILFS_SUPER_MAGIC)
        return "its file system copies on every write; reserve room for it there, or use a "
               "partition";
    if ((file_system == BTRFS_SUPER_MAGIC || file_system == BCACHEFS_MAGIC) &&
        !(file_flags(local->fd) & FS_NOCOW_FL))
        return "it is copied on every write, having no NOCOW flag; " MAKE_ANEW;
    return fault_in_extents(local);
}

void local_advise_on_space(const struct device *cache, struct env *env)
{
    const char *fault = cache->is_file ? fault_in_space((const struct local *)cache) : NULL;
    if (fault)
        env_log(env, DCD_LOG_WARNING,
                "the %s %s does not own its space, and fails if its file system fills up: %s",
                role_word(cache->role), cache->name, fault);
}
