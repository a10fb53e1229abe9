/* A modelled disk in real time, shown as files in a FUSE mount. One thread does all the work. */
#ifndef DCD_TESTS_BENCH_MODELDISK_H
#define DCD_TESTS_BENCH_MODELDISK_H

#define FUSE_USE_VERSION 35
#include <fuse_lowlevel.h>

#include "sim/model/model.h"

#define MAX_REGIONS 8

/* A file that shows a part of the disk. All of them share its one head. */
struct region {
    const char *name;
    uint64_t offset, size;
};

struct modeldisk {
    struct model_spec spec;
    struct model *model;
    int store; /* a sparse file in RAM */
    struct region regions[MAX_REGIONS];
    unsigned region_count;
    struct model_totals untimed; /* what passed while `timed` was off */
    bool timed;
    uint64_t now; /* when the request in hand arrived */
};

/* Their user data is the struct modeldisk. */
extern const struct fuse_lowlevel_ops modeldisk_operations;

/* Replies to every request that is done by `disk->now`. */
void modeldisk_answer(struct modeldisk *disk);

#endif
