/* The peaks of a quantity over a time that is not known in advance, in fixed memory. */
#ifndef DCD_SIM_REPLAY_TIMELINE_H
#define DCD_SIM_REPLAY_TIMELINE_H

#include <stdint.h>

#define TIMELINE_POINTS 512

/* Starts as {.step = a time above 0}. The step doubles whenever the points run out. */
struct timeline {
    uint64_t step;
    unsigned count;
    uint64_t latest;
    uint64_t peaks[TIMELINE_POINTS];
};

/* Times never fall. A step without a sample keeps the value from before it. */
void timeline_add(struct timeline *timeline, uint64_t time, uint64_t value);
uint64_t timeline_peak(const struct timeline *timeline);

#endif
