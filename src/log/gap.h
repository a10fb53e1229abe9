/*
 * Finds the gap to leave before a record on a rotating cache, so that a commit catches the same
 * rotation as the one before it. It knows the disk only by the latency of commits.
 */
#ifndef DCD_LOG_GAP_H
#define DCD_LOG_GAP_H

#include <stdint.h>

#include "base/env.h"

struct gap_tuner;

/* Gaps are multiples of `step_blocks`, up to `max_blocks`. Gives NULL if there is no memory. */
struct gap_tuner *gap_create(struct env *env, uint32_t step_blocks, uint32_t max_blocks);
void gap_destroy(struct gap_tuner *tuner, struct env *env);

/* The gap for the next commit's record, which may be a trial. Other commits may be in flight. */
uint32_t gap_next(struct gap_tuner *tuner);
/* The best gap known. */
uint32_t gap_best(const struct gap_tuner *tuner);
/* A commit of `blocks` blocks after a gap took `latency`; it began `pause` after the last ended. */
void gap_observe(struct gap_tuner *tuner, uint32_t gap_blocks, uint64_t blocks, uint64_t pause,
                 uint64_t latency);

#endif
