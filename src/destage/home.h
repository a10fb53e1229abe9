/* The data disk. All that reaches it passes through here. */
#ifndef DCD_DESTAGE_HOME_H
#define DCD_DESTAGE_HOME_H

#include "destage/watcher.h"
#include "index/index.h"
#include "log/log.h"

/* Watched sectors, and what a read has found in them. */
struct sample {
    uint32_t count;
    struct watched sectors[MAX_WATCHED];
    uint32_t values[MAX_WATCHED];
    bool readable[MAX_WATCHED];
};

/* A call of home_write, from its start to the end of its requests. */
struct writing {
    const struct io_request *requests;
    size_t count;
    struct writing *next;
};

struct home {
    /* Fixed once open. */
    struct context *context;
    struct device *device;
    uint64_t bytes;  /* its size when opened; a remote disk may grow */
    struct log *log; /* its superblock has the fingerprint */
    const struct index *index;
    bool learns;          /* which sectors to watch */
    uint8_t *patch_block; /* for writes smaller than the device's block */
    uint8_t *sample_bytes;
    uint32_t zero_checksum; /* of a sector */
    /* Hears of each write once it has ended. */
    void (*on_write)(void *, uint64_t first_sector, uint64_t end_sector);
    void *on_write_argument;

    /* A write is known to be durable only if this stood still from before it until its flush. */
    uint64_t mishaps;
    uint64_t bypassed, bypassed_flushed; /* counts of finished writes that cannot be sent again */
    bool bypassed_lost;
    bool flushing, patching, guarding;
    uint64_t writes, writes_flushed; /* counts of all that have ended */
    struct writing *writings;
    /* After a failed flush or a discard, a read may show what a power cut would not leave. */
    bool reads_may_mislead;

    struct watchlist watches;
    struct watcher watcher;
    struct sample sample;

    bool away, reconnecting;
    unsigned batches_running;
    uint64_t answered_at, reconnect_at;
    bool warned_of_stranger;
    bool unreadable; /* it is away only since it fails the reads that would show which disk it is */
    uint32_t probes;

    uint64_t head_sector; /* where the last request ended */
    uint64_t last_read_at;
};

/* home.c */

/* After a failed init, destroy is still due. */
int home_init(struct home *home, struct context *context, struct device *device, struct log *log,
              const struct index *index);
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
/* Waits. As the device's own. */
int home_survey(struct home *home, struct survey *survey);

/* Waits. For one of the flags that let one thread at a time do a thing. */
void home_take_turn(struct home *home, bool *busy);
void home_end_turn(struct home *home, bool *busy);

#define HOME_FOR_CLIENT 0x1U
#define HOME_EVEN_UNRECORDED 0x2U

/*
 * Waits. Writes or zeroes whole sectors, and gives the first failure. The caller makes sure that
 * nobody else writes the same blocks of the device. Once the cache has failed, a change to a
 * watched sector cannot be recorded, and is made only with HOME_EVEN_UNRECORDED.
 */
int home_write(struct home *home, struct io_request *requests, size_t count, unsigned flags);
/* Whether a write is under way to any block of the device that these sectors lie in. */
bool home_is_writing(const struct home *home, uint64_t first, uint64_t end);
/* Waits. Writes a listed sector again as it was read, unless a write has `spoiled` that. */
int home_pin_sector(struct home *home, uint64_t sector, void *contents, const bool *spoiled);
/* Waits. Makes durable what was written since `mishaps` was read, or fails. */
int home_flush(struct home *home, uint64_t mishaps);
/* Waits. Makes the first `count` bypassed writes durable. */
int home_flush_bypassed(struct home *home, uint64_t count);

/* An idle server may have gone unnoticed, or be waiting for dcd to leave so that it can stop. */
uint64_t home_ping_at(const struct home *home);
/* Waits. */
void home_ping(struct home *home);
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

enum occasion {
    AT_RECONNECTION,
    AT_START,  /* the log's dirty data may explain a difference */
    AT_RESTART /* a client waits, and the last server has only just stopped: a sample will do */
};

/* Waits. Compares the disk with the fingerprint. */
enum identity identity_check(struct home *home, enum occasion occasion);
/* Waits. Reads one watched sector, another at each call, and says whether that went well. */
bool identity_probe(struct home *home);
/* Given that result: whether it is plainly not the disk that the cache had, changed or not. */
bool identity_is_other_disk(const struct home *home, enum identity identity);
/* Waits. Given that result, takes a new fingerprint of a flushed disk, for the next checkpoint. */
int identity_take(struct home *home, enum identity identity);
/* Lists the sectors of tables and headers. Says whether all are listed now. */
bool identity_list_headers(struct home *home, const struct survey *survey);

static inline struct disk_label identity_label_of(const struct device *disk)
{
    return (struct disk_label){disk->hardware_id, disk->survey.contents_id};
}

#endif
