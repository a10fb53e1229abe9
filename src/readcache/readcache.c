/* Setting the read cache up. */
#include "readcache/internal.h"

#define GENEROUS_GHOSTS (UINT64_C(1) << 19)
#define MAX_CLUSTER_BYTES (512 * KIB)
/* A rotating cache needs its memory for staging, and seldom reads ahead. */
#define ROTATING_CLUSTER_BYTES (128 * KIB)

static uint64_t ghost_capacity(const struct geometry *geometry)
{
    return max_u64(geometry->ring_blocks / 4, min_u64(geometry->ring_blocks, GENEROUS_GHOSTS));
}

static uint64_t cluster_bytes(const struct geometry *geometry)
{
    return min_u64(MAX_CLUSTER_BYTES, geometry->segment_blocks * BLOCK_BYTES);
}

uint64_t readcache_memory_needed(const struct geometry *geometry)
{
    return CLUSTER_COUNT * cluster_bytes(geometry) + ghost_capacity(geometry) * sizeof(uint16_t);
}

struct readcache *readcache_create(struct context *context, struct cache *cache,
                                   struct backing *backing)
{
    const struct geometry *geometry = &cache_superblock(cache)->geometry;
    uint64_t bytes = cluster_bytes(geometry);
    if (cache_health(cache).rotates && !cache_health(cache).caches_reads)
        bytes = min_u64(bytes, ROTATING_CLUSTER_BYTES);
    struct readcache *readcache = context_allocate(context, sizeof *readcache);
    uint8_t *memory = context_allocate(context, CLUSTER_COUNT * bytes);
    if (context->out_of_memory)
        return NULL;
    *readcache =
        (struct readcache){context, cache, backing, .cluster_sectors = bytes / SECTOR_BYTES};
    for (size_t i = 0; i < CLUSTER_COUNT; i++)
        readcache->clusters[i].bytes = memory + i * bytes;
    return ghosts_init(&readcache->ghosts, context, ghost_capacity(geometry)) ? NULL : readcache;
}
