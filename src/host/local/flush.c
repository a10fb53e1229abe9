/*
 * A failed flush may drop any unflushed write on the disk, but only its caller is told. So two
 * devices on one disk flush in turn, and each hears of the other's failures.
 */
#include <errno.h>
#include <pthread.h>
#include <stdlib.h>

#include "base/error.h"
#include "host/local/internal.h"

struct shared_flushes {
    pthread_mutex_t mutex; /* held from before a flush until its failure is counted */
    uint64_t failures;
    unsigned users;
};

int local_pair(struct device *data, struct device *cache, struct dcd_error *error)
{
    struct local *first = (struct local *)data;
    struct local *second = (struct local *)cache;
    if (!places_share_device(&first->bottom, &second->bottom))
        return 0;

    struct shared_flushes *shared = calloc(1, sizeof *shared);
    if (!shared)
        return FAIL(error, -ENOMEM, "out of memory; free some and try again");
    pthread_mutex_init(&shared->mutex, NULL);
    shared->users = 2;
    first->shared_flushes = second->shared_flushes = shared;
    data->shares_disk = cache->shares_disk = true;
    return 0;
}

void local_unpair(struct local *local)
{
    struct shared_flushes *shared = local->shared_flushes;
    if (!shared || --shared->users > 0)
        return;
    pthread_mutex_destroy(&shared->mutex);
    free(shared);
}

void flush_turn_begin(struct local *local)
{
    if (local->shared_flushes)
        pthread_mutex_lock(&local->shared_flushes->mutex);
}

int flush_turn_end(struct local *local, int result)
{
    struct shared_flushes *shared = local->shared_flushes;
    if (!shared)
        return result;
    if (result)
        shared->failures++;
    else if (shared->failures != local->flush_failures_seen)
        result = -EIO;
    local->flush_failures_seen = shared->failures;
    pthread_mutex_unlock(&shared->mutex);
    return result;
}

int local_flush(struct local *local)
{
    flush_turn_begin(local);
    return flush_turn_end(local, local_sync(local));
}
