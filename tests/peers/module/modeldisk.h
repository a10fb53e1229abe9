/*
 * Modelled disks inside the guest's kernel, so that they run on the guest's clock.
 *
 *   insmod modeldisk.ko disks=hdd:65536,ssd:1024       KIND:MIB, as /dev/model0, /dev/model1, ...
 *
 * docs/peers.md gives their timing. All times are in nanoseconds.
 */
#ifndef MODELDISK_H
#define MODELDISK_H

#include <linux/blk-mq.h>
#include <linux/xarray.h>

#define US 1000ULL
#define MS 1000000ULL
#define CACHE_EXTENTS 64

/* A request, or, with no request, an extent in a hard disk's write cache. */
struct job {
    struct list_head link;
    struct request *request;
    bool write;
    u64 order; /* how many writes have come, this one included */
    u64 offset, bytes;
    u64 arrived, due;
};

/* A hard disk's mechanics and write cache. */
struct spindle {
    struct list_head waiting; /* writes for which the write cache has no room yet */
    struct list_head media;   /* reads and extents that wait for the head */
    struct list_head flushes;
    struct list_head spare; /* unused extents */
    struct list_head *replies;
    struct job *active; /* under the head until free_at */
    struct job extents[CACHE_EXTENTS];
    u64 size, order, head, cached_bytes, free_at;
    bool last_was_write;
};

static inline void reply_at(struct list_head *replies, struct job *job, u64 time)
{
    job->due = time;
    list_add_tail(&job->link, replies);
}

/* Carries out a read or a write on a disk's pages, which are in RAM. */
int contents_transfer(struct xarray *pages, struct request *request);

/* Finished requests will go to `replies`. Fails if the module's parameters describe no disk. */
int spindle_init(struct spindle *spindle, u64 size, struct list_head *replies);
void spindle_submit(struct spindle *spindle, struct job *job, bool flush);
/* Runs the drive up to `time`, and returns when it must next run, or U64_MAX. */
u64 spindle_advance(struct spindle *spindle, u64 time);

#endif
