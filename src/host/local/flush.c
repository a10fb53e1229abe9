/*
 * A failed flush may drop any unflushed write on the disk, but only its caller is told. So the
 * devices on one disk flush in turn, and each hears of the others' failures.
 */
#include <errno.h>
#include <pthread.h>
#include <stdlib.h>

#include "host/local/internal.h"

struct shared_flushes {
    pthread_mutex_t mutex; /* held from before a flush until its failure is counted */
    uint64_t failures;
    atomic_uint users;
};

/* Each device has one from the start, so that another can join it while it is in use. */
bool flushes_init(struct local *local)
{
    struct shared_flushes *shared = local->shared_flushes = calloc(1, sizeof *shared);
    if (!shared)
        return false;
    pthread_mutex_init(&shared->mutex, NULL);
    shared->users = 1;
    return true;
}

void flushes_leave(struct local *local)
{
    struct shared_flushes *shared = local->shared_flushes;
    if (--shared->users > 0)
        return;
    pthread_mutex_destroy(&shared->mutex);
    free(shared);
}

bool flushes_are_shared(const struct local *local)
{
    return local->shared_flushes->users > 1;
}

bool local_shares_disk(const struct device *one, const struct device *other)
{
    return places_share_device(&((const struct local *)one)->bottom,
                               &((const struct local *)other)->bottom);
}

bool local_pair(struct device *device, struct device *newcomer)
{
    const struct local *first = (struct local *)device;
    struct local *second = (struct local *)newcomer;
    if (!local_shares_disk(device, newcomer))
        return false;
    struct shared_flushes *shared = first->shared_flushes;
    shared->users++;
    flushes_leave(second);
    second->shared_flushes = shared;
    pthread_mutex_lock(&shared->mutex);
    second->flush_failures_seen = shared->failures;
    pthread_mutex_unlock(&shared->mutex);
    return true;
}

void flush_turn_begin(struct local *local)
{
    pthread_mutex_lock(&local->shared_flushes->mutex);
}

int flush_turn_end(struct local *local, int result)
{
    struct shared_flushes *shared = local->shared_flushes;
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
