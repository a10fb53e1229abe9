/*
 * Finds the gap to leave before a record on a rotating cache, so that the record lies just ahead of
 * the head when it reaches the disk. It knows the disk only by the timing of commits.
 *
 *     last commit ends      record is placed      its commit begins      and ends
 *            |------- idle -------|------- fill -------|---- latency ----|
 */
#ifndef DCD_LOG_GAP_H
#define DCD_LOG_GAP_H

#include "base/context.h"

struct gap_tuner;

struct gap_aim {
    uint32_t blocks;
    /* For the tuner. */
    uint8_t rung;
    bool at_once, in_reach;
};

struct gap_outcome {
    uint64_t idle, fill, latency;
    uint64_t skipped_blocks, written_blocks;
    uint64_t owed_blocks; /* the later work that the gap makes, in blocks of transfer */
    bool disturbed;       /* the device had other work since the last commit */
};

/*
 * Gaps are multiples of `step_blocks`, up to `max_blocks`. `block_time` is roughly how long a block
 * takes to pass the head. Gives NULL if there is no memory.
 */
struct gap_tuner *gap_create(struct context *context, uint32_t step_blocks, uint32_t max_blocks,
                             uint64_t block_time);

/* The gap for the next commit's record, which may be a trial. `at_once`: it will have no fill. */
struct gap_aim gap_choose(const struct gap_tuner *tuner, uint64_t idle, bool at_once);
void gap_observe(struct gap_tuner *tuner, struct gap_aim aim, const struct gap_outcome *outcome);

#endif
