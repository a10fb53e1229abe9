/* Clusters of the data disk, read ahead of streams and freed behind them. They stay in RAM. */
#include "readcache/internal.h"

#define CLUSTERS_AHEAD 2U
/* A cluster unused for this long belongs to a stream that has ended. */
#define ABANDONED SECOND

static struct cluster *find(struct readcache *readcache, uint64_t sector)
{
    for (size_t i = 0; i < CLUSTER_COUNT && readcache->in_use > 0; i++) {
        struct cluster *cluster = &readcache->clusters[i];
        if (cluster->state != CLUSTER_FREE && cluster->first <= sector && sector < cluster->end)
            return cluster;
    }
    return NULL;
}

static void release(struct readcache *readcache, struct cluster *cluster)
{
    cluster->state = CLUSTER_FREE;
    readcache->in_use--;
}

static void want(struct readcache *readcache, uint64_t first, uint64_t now)
{
    for (size_t i = 0; i < CLUSTER_COUNT; i++) {
        struct cluster *cluster = &readcache->clusters[i];
        if (cluster->state == CLUSTER_READY && now - cluster->used_at > ABANDONED)
            release(readcache, cluster);
        if (cluster->state != CLUSTER_FREE)
            continue;
        uint64_t end =
            min_u64(first + readcache->cluster_sectors, backing_state(readcache->backing).sectors);
        *cluster = (struct cluster){CLUSTER_WANTED, false, first, end, now, cluster->bytes};
        readcache->in_use++;
        context_wake(readcache->context, EVENT_READER);
        return;
    }
}

void readcache_follow(struct readcache *readcache, uint64_t first, uint64_t end)
{
    uint64_t size = readcache->cluster_sectors;
    /* Requests as large as a cluster would gain only a copy. */
    if (end - first >= size)
        return;
    /* One cluster stays, for requests that arrive out of order. */
    for (uint64_t back = 2; back <= 3 && back * size <= first; back++) {
        struct cluster *behind = find(readcache, first - back * size);
        if (behind && behind->state == CLUSTER_READY)
            release(readcache, behind);
    }
    uint64_t now = context_now(readcache->context);
    uint64_t next = round_up(end, size);
    for (unsigned i = 0; i < CLUSTERS_AHEAD && next < backing_state(readcache->backing).sectors;
         i++) {
        if (!find(readcache, next))
            want(readcache, next, now);
        next += size;
    }
}

WAITS uint64_t readcache_take(struct readcache *readcache, uint8_t *buffer, uint64_t first,
                              uint64_t end)
{
    struct context *context = readcache->context;
    while (first < end) {
        struct cluster *cluster = find(readcache, first);
        if (!cluster)
            break;
        if (cluster->state != CLUSTER_READY) {
            context_wait(context, EVENT_CLUSTER, NEVER);
            continue;
        }
        uint64_t bytes = (min_u64(end, cluster->end) - first) * SECTOR_BYTES;
        memcpy(buffer, cluster->bytes + (first - cluster->first) * SECTOR_BYTES, bytes);
        cluster->used_at = context_now(context);
        buffer += bytes;
        first += bytes / SECTOR_BYTES;
    }
    return first;
}

void readahead_spoil(struct readcache *readcache, uint64_t first, uint64_t end)
{
    for (size_t i = 0; i < CLUSTER_COUNT && readcache->in_use > 0; i++) {
        struct cluster *cluster = &readcache->clusters[i];
        if (cluster->first >= end || first >= cluster->end)
            continue;
        if (cluster->state == CLUSTER_READY)
            release(readcache, cluster);
        else if (cluster->state == CLUSTER_LOADING)
            cluster->spoiled = true;
    }
}

static struct cluster *lowest_wanted(struct readcache *readcache)
{
    struct cluster *lowest = NULL;
    for (size_t i = 0; i < CLUSTER_COUNT; i++) {
        struct cluster *cluster = &readcache->clusters[i];
        if (cluster->state == CLUSTER_WANTED && (!lowest || cluster->first < lowest->first))
            lowest = cluster;
    }
    return lowest;
}

WAITS static void load(struct readcache *readcache, struct cluster *cluster)
{
    struct context *context = readcache->context;
    struct io_request request =
        io_sectors(IO_READ, cluster->first, cluster->end - cluster->first, cluster->bytes);
    cluster->state = CLUSTER_LOADING;
    if (backing_run_one(readcache->backing, request) || cluster->spoiled) {
        release(readcache, cluster);
    } else {
        cluster->state = CLUSTER_READY;
        cluster->used_at = context_now(context);
        context->counters.read_ahead_bytes += request.bytes;
    }
    context_wake(context, EVENT_CLUSTER);
}

void readcache_run(void *argument)
{
    struct readcache *readcache = argument;
    struct context *context = readcache->context;
    context_lock(context);
    while (!context->stopping) {
        struct cluster *cluster = lowest_wanted(readcache);
        if (cluster)
            load(readcache, cluster);
        else
            context_wait(context, EVENT_READER, NEVER);
    }
    context_unlock(context);
}
