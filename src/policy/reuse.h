/*
 * Estimates how many written blocks a hot zone of each size would absorb, and the size at the knee
 * of that curve. It follows a sample of the blocks, chosen by hash, in order of their last write: a
 * block written again at depth d would have been absorbed by any zone larger than d.
 */
#ifndef DCD_POLICY_REUSE_H
#define DCD_POLICY_REUSE_H

#include "base/treap.h"
#include "policy/policy.h"
#include "policy/queue.h"

#define REUSE_SAMPLES 4096U

struct reuse {
    struct reuse_sample {
        uint64_t block;
        struct treap_links by_block;
        struct queue_links by_age;
        unsigned band;
    } samples[REUSE_SAMPLES + 1];
    struct treap by_block;
    struct queue by_age;
    uint32_t sample_count;
    uint64_t blocks_per_sample;

    /* The order is cut into bands, one for each point of the curve, so no depth is ever counted. */
    struct reuse_band {
        uint32_t depth;  /* the samples in this band and all before it, when they are full */
        uint32_t oldest; /* its last sample, once it is full */
        double hits;
    } bands[HIT_CURVE_POINTS];
    unsigned band_count;

    double misses;
    double writes; /* sampled or not. Like the hits and misses, it fades */
    uint64_t period_writes, period_length;
    uint64_t knee_blocks;
};

/* The structure starts as zeroes, and does not move afterwards. */
void reuse_init(struct reuse *reuse, uint64_t limit_blocks);
void reuse_note(struct reuse *reuse, uint64_t block);
void reuse_curve(const struct reuse *reuse, struct hit_curve *curve);

#endif
