/* A simulated device: a region of a medium that takes time, checks its requests, and can fail. */
#ifndef DCD_TESTS_SIM_DRIVE_H
#define DCD_TESTS_SIM_DRIVE_H

#include "base/device.h"
#include "medium.h"
#include "sim/sim.h"

enum access {
    ACCESS_READ,
    ACCESS_WRITE,
    ACCESS_FLUSH,
    ACCESS_COUNT
};

#define SLOW_IO_FACTOR 200

/* All zero is no fault. A write that fails may be done in part, and a flush may lose data. */
struct fault {
    uint64_t nth;           /* this access fails, counting from 1 */
    int lasting;            /* a negative errno: every access fails with it, */
    uint64_t offset, bytes; /* or, if `bytes` is set, those that touch this range, */
    uint64_t until;         /* and, if this is set, only until the drive has failed so often */
};

struct drive {
    struct device device;
    struct scheduler *scheduler;
    struct medium *medium;
    uint64_t first_sector;
    struct random random;

    uint64_t latency;      /* the longest that an access takes, */
    unsigned slow_percent; /* but for this share, which take up to SLOW_IO_FACTOR times as long */
    uint64_t next_delay[ACCESS_COUNT]; /* holds up one read, write or flush's reply */
    uint64_t read_delay;               /* holds up every read */
    uint64_t discard_delay;            /* and every discard */
    uint64_t reply_delay;              /* holds up one batch, once it is done */
    bool discards_wear_off; /* a discarded sector reads as zeroes, but only until a power cut */
    struct fault faults[ACCESS_COUNT];
    bool write_back_fails; /* behind a page cache: a flush fails if it has anything to write */
    bool disconnected, server_down, is_lost;

    /* Two roles on one disk flush in turn and hear of each other's failures, as local ones do. */
    struct drive *partner;
    bool flushing, partner_failed;

    uint64_t accesses[ACCESS_COUNT], failures, failed_flushes;
    /* Failed flushes that the server cannot know of yet; and one whose batch has just returned. */
    unsigned unheard_failures;
    bool returns_failure;
    uint64_t stored_bytes; /* written or zeroed */
    uint64_t discards, discarded_bytes;
    unsigned batches_running;

    /* After each write, and before each flush takes effect: where a cut can do the most harm. */
    void (*at_risk)(void *context);
    /* The engine has broken a rule of base/device.h. It does not return. */
    void (*misused)(void *context, const char *rule);
    /* Optional. Whether it has been dropped, so that a write on its way may carry anything. */
    bool (*is_dropped)(void *context, const struct drive *drive);
    /* Optional. */
    void (*trace)(void *context, const struct drive *drive, const char *event);
    void *context;
};

extern const struct device_ops local_drive_ops, remote_drive_ops;

/* Makes the sector 0 of a disk with one partition, as a survey of the drive understands it. */
void drive_make_table(struct sector *sector, uint64_t partition_offset);
/* The server of a remote drive goes down, and loses writes that were not flushed. */
void drive_lose_server(struct drive *drive);
void drive_fail_all(struct drive *drive, int error);
/* It fails everything, and harms no other drive by that. */
void drive_lose(struct drive *drive);
void drive_mend(struct drive *drive);
uint64_t drive_accesses(const struct drive *drive);

#endif
