#include "engine/readahead.h"

#include <errno.h>
#include <string.h>

#include "destage/reclaim.h"

#define MAX_CLUSTER_BYTES (512 * KIB)
/* A rotating cache needs its memory for staging, and seldom reads ahead. */
#define ROTATING_CLUSTER_BYTES (128 * KIB)
#define CLUSTERS_AHEAD 2U
/* A cluster unused for this long belongs to a stream that has ended. */
#define ABANDONED SECOND

static uint64_t cluster_bytes(const struct geometry *geometry)
{
    return min_u64(MAX_CLUSTER_BYTES, geometry->segment_blocks * BLOCK_BYTES);
}

uint64_t readahead_memory_needed(const struct geometry *geometry)
{
    return CLUSTER_COUNT * cluster_bytes(geometry);
}

int readahead_init(struct readahead *readahead, struct home *home)
{
    uint64_t bytes = cluster_bytes(&home->log->geometry);
    if (home->log->rotates && !log_caches_reads(home->log))
        bytes = min_u64(bytes, ROTATING_CLUSTER_BYTES);
    *readahead = (struct readahead){.home = home, .cluster_sectors = bytes / SECTOR_BYTES};
    readahead->memory = context_allocate(home->context, CLUSTER_COUNT * bytes);
    if (!readahead->memory)
        return -ENOMEM;
    for (size_t i = 0; i < CLUSTER_COUNT; i++)
        readahead->clusters[i].bytes = readahead->memory + i * bytes;
    return 0;
}

void readahead_destroy(struct readahead *readahead)
{
    if (readahead->home)
        context_release(readahead->home->context, readahead->memory);
}

static struct cluster *find(struct readahead *readahead, uint64_t sector)
{
    for (size_t i = 0; i < CLUSTER_COUNT && readahead->in_use > 0; i++) {
        struct cluster *cluster = &readahead->clusters[i];
        if (cluster->state != CLUSTER_FREE && cluster->first <= sector && sector < cluster->end)
            return cluster;
    }
    return NULL;
}

static void release(struct readahead *readahead, struct cluster *cluster)
{
    cluster->state = CLUSTER_FREE;
    readahead->in_use--;
}

static void want(struct readahead *readahead, uint64_t first, uint64_t now)
{
    for (size_t i = 0; i < CLUSTER_COUNT; i++) {
        struct cluster *cluster = &readahead->clusters[i];
        if (cluster->state == CLUSTER_READY && now - cluster->used_at > ABANDONED)
            release(readahead, cluster);
        if (cluster->state != CLUSTER_FREE)
            continue;
        uint64_t end = min_u64(first + readahead->cluster_sectors, home_sectors(readahead->home));
        *cluster = (struct cluster){CLUSTER_WANTED, false, first, end, now, cluster->bytes};
        readahead->in_use++;
        context_wake(readahead->home->context, EVENT_READER);
        return;
    }
}

void readahead_follow(struct readahead *readahead, uint64_t first, uint64_t end)
{
    uint64_t size = readahead->cluster_sectors;
    /* Requests as large as a cluster would gain only a copy. */
    if (end - first >= size)
        return;
    /* One cluster stays, for requests that arrive out of order. */
    for (uint64_t back = 2; back <= 3 && back * size <= first; back++) {
        struct cluster *behind = find(readahead, first - back * size);
        if (behind && behind->state == CLUSTER_READY)
            release(readahead, behind);
    }
    uint64_t now = context_now(readahead->home->context);
    uint64_t next = round_up(end, size);
    for (unsigned i = 0; i < CLUSTERS_AHEAD && next < home_sectors(readahead->home); i++) {
        if (!find(readahead, next))
            want(readahead, next, now);
        next += size;
    }
}

uint64_t readahead_take(struct readahead *readahead, uint8_t *buffer, uint64_t first, uint64_t end)
{
    struct context *context = readahead->home->context;
    while (first < end) {
        struct cluster *cluster = find(readahead, first);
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

void readahead_spoil(struct readahead *readahead, uint64_t first, uint64_t end)
{
    for (size_t i = 0; i < CLUSTER_COUNT && readahead->in_use > 0; i++) {
        struct cluster *cluster = &readahead->clusters[i];
        if (cluster->first >= end || first >= cluster->end)
            continue;
        if (cluster->state == CLUSTER_READY)
            release(readahead, cluster);
        else if (cluster->state == CLUSTER_LOADING)
            cluster->spoiled = true;
    }
}

static struct cluster *lowest_wanted(struct readahead *readahead)
{
    struct cluster *lowest = NULL;
    for (size_t i = 0; i < CLUSTER_COUNT; i++) {
        struct cluster *cluster = &readahead->clusters[i];
        if (cluster->state == CLUSTER_WANTED && (!lowest || cluster->first < lowest->first))
            lowest = cluster;
    }
    return lowest;
}

static void load(struct readahead *readahead, struct cluster *cluster)
{
    struct context *context = readahead->home->context;
    struct io_request request = {IO_READ, cluster->first * SECTOR_BYTES,
                                 (cluster->end - cluster->first) * SECTOR_BYTES, cluster->bytes, 0};
    cluster->state = CLUSTER_LOADING;
    struct io_batch batch = {.requests = &request, .count = 1};
    if (home_run(readahead->home, &batch, NULL, NULL) || cluster->spoiled) {
        release(readahead, cluster);
    } else {
        cluster->state = CLUSTER_READY;
        cluster->used_at = context_now(context);
        context->counters.read_ahead_bytes += request.bytes;
    }
    context_wake(context, EVENT_CLUSTER);
}

void readahead_run(void *argument)
{
    struct readahead *readahead = argument;
    struct context *context = readahead->home->context;
    context_lock(context);
    while (!context->stopping) {
        struct cluster *cluster = lowest_wanted(readahead);
        if (cluster)
            load(readahead, cluster);
        else
            context_wait_for_work(context, EVENT_READER, NEVER);
    }
    context_unlock(context);
}
