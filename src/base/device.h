/* A region of a disk, as the engine sees it: a file, a block device, an NBD export or a model. */
#ifndef DCD_BASE_DEVICE_H
#define DCD_BASE_DEVICE_H

#include <stdbool.h>
#include <stddef.h>

#include "base/units.h"

#define DEVICE_MAX_PARTITIONS 12
/* How often a read or a write is tried before its failure counts. */
#define IO_ATTEMPTS 3

/* What a device is to its engine. */
enum role {
    ROLE_DATA,
    ROLE_CACHE,
    ROLE_MIRROR,
    ROLE_COUNT
};

enum io_kind {
    IO_READ,
    IO_WRITE,
    IO_ZERO,       /* reads back as zeroes, and stays allocated */
    IO_PUNCH,      /* reads back as zeroes, and may become a hole */
    IO_FAST_PUNCH, /* the same, but gives -ENOTSUP rather than write the range */
    IO_DISCARD     /* contents undefined, and never written; only where `can_discard` */
};

/*
 * Offsets count from the region's start. A read is aligned to 512 bytes, and all else to
 * `block_bytes`. A request may run past an unaligned end of the region, up to that alignment: the
 * device reads zeroes there and writes nothing. Buffers may lie at any address.
 */
struct io_request {
    enum io_kind kind;
    uint64_t offset;
    uint64_t bytes;
    void *buffer;
    int result; /* 0 if all of it was done, else a negative errno */
};

static inline struct io_request io_sectors(enum io_kind kind, uint64_t first, uint64_t count,
                                           void *buffer)
{
    return (struct io_request){kind, first * SECTOR_BYTES, count * SECTOR_BYTES, buffer, 0};
}

/* Any number of requests, which may run at once and in any order. */
struct io_batch {
    struct io_request *requests;
    size_t count;
    bool then_flush;  /* once every request has succeeded, flush the device */
    int flush_result; /* -ECANCELED if a request failed, so that no flush was tried */
    void *state;      /* the device's own, from `start` to `finish` */
};

/* What a device's headers say of it. */
struct survey {
    uint64_t contents_id; /* a hash of the UUIDs of its table or file system, or 0 */
    uint64_t partition_offsets[DEVICE_MAX_PARTITIONS];
    unsigned partition_count;
};

struct device;

/* Any number of threads may call these at once, `reconnect`, `rest` and `close` excepted. */
struct device_ops {
    /*
     * Optional. Sets a batch going, so that it overlaps a batch on another device. The same thread
     * then calls `finish`. It never waits for what another batch holds.
     */
    void (*start)(struct device *, struct io_batch *);
    /* Does what is left of a batch, which need not have been started, and fills in the results. */
    void (*finish)(struct device *, struct io_batch *);
    /* Optional. Describes the first `*length` bytes of a range with DCD_EXTENT_ flags. */
    int (*extent)(struct device *, uint64_t offset, uint64_t bytes, uint64_t *length,
                  unsigned *kind);
    /* Optional. Reads the headers anew. It counts as a batch that is running. */
    int (*survey)(struct device *, struct survey *);
    /*
     * Remote devices only. Once the connection is lost, everything gives -ENOTCONN until this
     * succeeds. It makes one attempt, with a deadline, and updates `size`. No batch is running.
     */
    int (*reconnect)(struct device *);
    /* Optional. Lets go of threads, rings and connections, so that the process may fork. */
    void (*rest)(struct device *);
    void (*close)(struct device *);
};

/* An implementation embeds this as its first member. */
struct device {
    const struct device_ops *ops;
    const char *name; /* for messages */
    enum role role;
    _Atomic uint64_t size;   /* a data disk may grow while it is in use */
    uint32_t block_bytes;    /* the alignment of writes: a power of two, 512 to 64 KiB */
    uint32_t sector_bytes;   /* what clients are told, if this is the data disk */
    uint32_t physical_bytes; /* the unit that a torn write can harm, or 0 if unknown */
    uint32_t track_bytes;    /* the device's hint, or 0 */
    bool zeroes_fast;        /* IO_PUNCH is known never to write the range */
    bool can_discard;
    bool shares_disk;   /* with the data disk, if it is a copy of the log */
    bool needs_threads; /* each request blocks one */
    bool is_file;       /* its blocks are quicker to rewrite than to write for the first time */
    char signature[32]; /* a file system or partition table found on it, or "" */
    uint64_t signature_offset; /* where its magic lies */
    struct survey survey;      /* when it was opened */
    uint64_t hardware_id;      /* a hash of what tells it from any copy of it, or 0 */
};

/* These give the first failure in the batch, the flush included. */
int io_batch_result(const struct io_batch *batch);
int device_run(struct device *device, struct io_batch *batch);

/* Gives `code`, which becomes the result of each. */
int io_requests_fail(struct io_request *requests, size_t count, int code);
void device_start(struct device *device, struct io_batch *batch);
int device_read(struct device *device, void *buffer, uint64_t bytes, uint64_t offset);
int device_write(struct device *device, const void *buffer, uint64_t bytes, uint64_t offset);
int device_flush(struct device *device);

#endif
