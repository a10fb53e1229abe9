/* The data disk. All that reaches it passes through here. */
#ifndef DCD_DESTAGE_HOME_H
#define DCD_DESTAGE_HOME_H

#include "index/index.h"
#include "log/log.h"

struct home {
    /* Fixed once open. */
    struct context *context;
    struct device *device;
    uint64_t bytes;         /* its size when opened; a remote disk may grow */
    struct log *log;        /* its superblock has the fingerprint */
    uint8_t *patch_block;   /* for writes smaller than the device's block */
    uint8_t *watch_bytes;   /* the watched sectors, as last read */
    uint32_t zero_checksum; /* of a sector */
    /* Hears of each write once it has ended. */
    void (*on_write)(void *, uint64_t first_sector, uint64_t end_sector);
    void *on_write_argument;

    /* A write is known to be durable only if this stood still from before it until its flush. */
    uint64_t mishaps;
    uint64_t bypassed, bypassed_flushed; /* counts of finished writes that cannot be sent again */
    bool bypassed_lost;
    bool flushing, patching, guarding;

    bool away, reconnecting;
    unsigned batches_running;
    uint64_t reconnect_at;
    bool warned_of_stranger;

    uint64_t head_sector; /* where the last request ended */
    uint64_t last_read_at;
};

/* home.c */

/* After a failed init, destroy is still due. */
int home_init(struct home *home, struct context *context, struct device *device, struct log *log);
void home_destroy(struct home *home);

static inline uint64_t home_sectors(const struct home *home)
{
    return divide_up(home->bytes, SECTOR_BYTES);
}

static inline uint64_t home_block_sectors(const struct home *home)
{
    return home->device->block_bytes / SECTOR_BYTES;
}

static inline bool home_is_remote(const struct home *home)
{
    return home->device->ops->reconnect != NULL;
}

/* Waits. Runs a batch; `meanwhile`, if given, runs with the lock held while it is on its way. */
int home_run(struct home *home, struct io_batch *batch, void (*meanwhile)(void *), void *argument);
/* Waits. Reads for a client, who would rather wait for a remote disk than get an error. */
int home_read(struct home *home, struct io_batch *batch, void (*meanwhile)(void *), void *argument);
/* Waits. As the device's own. */
int home_extent(struct home *home, uint64_t offset, uint64_t bytes, uint64_t *length,
                unsigned *kind);

/*
 * Waits. Writes or zeroes whole sectors, and gives the first failure. The caller makes sure that
 * nobody else writes the same blocks of the device. Once the cache has failed, a change to a
 * watched sector cannot be recorded, and is made only if `even_unrecorded`.
 */
int home_write(struct home *home, struct io_request *requests, size_t count, bool even_unrecorded);
/* Waits. Reads a sector, and makes sure that what was read is durable. For the fingerprint. */
int home_pin_sector(struct home *home, uint64_t sector, uint8_t contents[SECTOR_BYTES]);
/* Waits. Makes durable what was written since `mishaps` was read, or fails. */
int home_flush(struct home *home, uint64_t mishaps);
/* Waits. Makes the first `count` bypassed writes durable. */
int home_flush_bypassed(struct home *home, uint64_t count);

/* Waits. Makes one attempt to reach a disk that is away, if one is due. Says whether it is back. */
bool home_reconnect(struct home *home);
/* Waits. The same, for up to `stall-timeout`. */
int home_await(struct home *home);

/* identity.c */

enum identity {
    IDENTITY_SAME,
    IDENTITY_SHRUNK,
    IDENTITY_CHANGED,
    IDENTITY_UNREADABLE
};

/* Waits. Compares the disk with the fingerprint, and with the log's dirty data if that is given. */
enum identity identity_check(struct home *home, const struct index *index);
/* Waits. Takes a new fingerprint of a flushed disk, for the next checkpoint to store. */
int identity_take(struct home *home);
/* The first watched sector in the range, or `end`. */
uint64_t identity_first_watched(const struct home *home, uint64_t first, uint64_t end);
/* Waits. Records what these requests will put in watched sectors. */
int identity_announce(struct home *home, const struct io_request *requests, size_t count);
/* Waits. Once the requests have run: forgets the old values, if the new ones are durable. */
void identity_confirm(struct home *home, const struct io_request *requests, size_t count,
                      uint64_t mishaps);

#endif
