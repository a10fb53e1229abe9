/* The data disk, and the fingerprint that tells it from others. All that reaches it passes here. */
#ifndef DCD_BACKING_BACKING_H
#define DCD_BACKING_BACKING_H

#include "cache/cache.h"
#include "handover/handover.h"

struct backing;

/* On the context's data device. `handover` may be NULL. Unless it `learns`, only headers are
 * watched. */
struct backing *backing_create(struct context *context, struct handover *handover, bool learns);
/* At the start: what the disk is to be compared with. */
void backing_recall(struct backing *backing, const struct superblock *super);
/*
 * From now on that cache stores the fingerprint; or with NULL, the handover. No other thread is
 * using the disk. At the start, nothing is stored until the fingerprint is taken.
 */
void backing_set_cache(struct backing *backing, struct cache *cache);
/* Stores the fingerprint, whether it has changed or not. */
WAITS void backing_store_fingerprint(struct backing *backing);
/* Leaves it in the handover too, for a successor that may find no cache. */
void backing_leave_fingerprint(struct backing *backing);
struct disk_label backing_known_label(const struct backing *backing);
/* The thread of a disk that has no cache, and so no destager to look after it. */
void backing_run_keeper(void *argument);
/* Connects to a remote disk anew, which is the only way to learn its size. */
WAITS int backing_measure(struct backing *backing);
/* The disk now has this many bytes. Returns once that is on record. */
WAITS int backing_grow(struct backing *backing, uint64_t bytes);
/* `listener` hears of each write once it has ended. */
void backing_after_each_write(struct backing *backing,
                              void (*listener)(void *, uint64_t first, uint64_t end),
                              void *argument);

struct backing_state {
    uint64_t sectors, block_sectors;
    /*
     * A failed flush or a new connection may drop any unflushed write, and begins a new epoch.
     * Invariant 2: a write is durable only after a flush in the epoch in which it began.
     */
    uint64_t epoch;
    uint64_t bypassed, bypassed_flushed; /* counts of clients' writes, which cannot be sent again */
    bool bypassed_lost;                  /* an epoch has ended with some of them unflushed */
    bool away;                           /* a remote disk is not connected */
    uint64_t head_sector;                /* where the last request ended */
    uint64_t last_read_at;               /* for a client */
};

struct backing_state backing_state(const struct backing *backing);

/* Reading and writing. */

WAITS int backing_run_one(struct backing *backing, struct io_request request);
/* Reads for a client, and waits for a remote disk. Any `meanwhile` overlaps it, and may wait. */
WAITS int backing_read(struct backing *backing, struct io_batch *batch, void (*meanwhile)(void *),
                       void *argument);
/* As the device's own. */
WAITS int backing_extent(struct backing *backing, uint64_t offset, uint64_t bytes, uint64_t *length,
                         unsigned *kind);

/*
 * Writes or zeroes whole sectors, and gives the first failure. The caller makes sure that nobody
 * else writes the same blocks of the device. A failed cache cannot record a change to a watched
 * sector, so that gives -ECANCELED unless it is to be made `even_unrecorded`.
 */
WAITS int backing_write(struct backing *backing, struct io_request *requests, size_t count,
                        bool even_unrecorded);
/* Makes durable all that was written in `epoch`, or fails. */
WAITS int backing_flush(struct backing *backing, uint64_t epoch);
/* Says that a failure of a copy of the log on the same drive has been accounted for. */
void backing_end_doubt(struct backing *backing);
/* The same write for a client. Sets `*bypassed` to the count that a flush must then cover. */
WAITS int backing_bypass(struct backing *backing, struct io_request *request, bool even_unrecorded,
                         uint64_t *bypassed);
/* Makes the first `count` bypassed writes durable. */
WAITS int backing_flush_bypassed(struct backing *backing, uint64_t count);

/* A disk that fails or goes away. The last two do what is due, if anything, and say so. */

/* Makes the first connection after a fork. */
WAITS void backing_connect(struct backing *backing);
/* Tries to reach a disk that is away, for up to `stall-timeout`. */
WAITS int backing_await(struct backing *backing);
WAITS bool backing_keep_connected(struct backing *backing, struct alarm *alarm);
WAITS bool backing_recheck(struct backing *backing, struct alarm *alarm,
                           const struct run_buffer *buffer);

/* Which disk it is. */

enum identity {
    IDENTITY_SAME,
    IDENTITY_SHRUNK,
    IDENTITY_CHANGED,
    IDENTITY_UNREADABLE
};

enum occasion {
    AT_RECONNECTION,
    AT_START,   /* the log's dirty data may explain a difference */
    AT_HANDOVER /* a client waits, and the last server has only just stopped: a sample will do */
};

/* Compares the disk with the fingerprint. */
WAITS enum identity backing_identify(struct backing *backing, enum occasion occasion);
/* Given that result: whether it is plainly not the disk that the cache had, changed or not. */
bool backing_is_other_disk(const struct backing *backing, enum identity identity);
/* Given that result, takes a new fingerprint of a flushed disk, for the next checkpoint. */
WAITS int backing_take_fingerprint(struct backing *backing, enum identity identity);

static inline struct disk_label backing_label_of(const struct device *disk)
{
    return (struct disk_label){disk->hardware_id, disk->survey.contents_id};
}

/* Keeping the fingerprint up to date. */

/* The first watched sector in the range, or `end`. */
uint64_t backing_first_watched(const struct backing *backing, uint64_t first, uint64_t end);
/* A watched sector will get these contents. The next store announces all such at once. */
void backing_expect(struct backing *backing, uint64_t sector, const uint8_t *contents);
/* Forgets the old values of the sectors that a flush has covered, and perhaps `stores` that. */
WAITS void backing_confirm_watched(struct backing *backing, bool stores);
/* A client's block has been logged. */
void backing_note_logged(struct backing *backing, const struct entry *entry, const void *block);
/* The data disk is being used, or is about to be. */
void backing_note_access(struct backing *backing);
void backing_want_round(struct backing *backing);
/* Makes a round of the watched sectors if one is due, and says so. */
WAITS bool backing_watch(struct backing *backing, struct alarm *alarm);
/* The last rounds, once all else has stopped. They read only if the cache `keeps` data. */
WAITS void backing_finish(struct backing *backing, bool keeps);

#endif
