/* How fast a long job is going, and the words for it. */
#ifndef DCD_BASE_PACE_H
#define DCD_BASE_PACE_H

#include <stdbool.h>
#include <stdint.h>

#define PACE_TEXT_BYTES 160

/* Start with zeroes. */
struct pace {
    bool counts_items; /* rather than bytes */
    bool begun;
    uint64_t done, total; /* `total` is 0 if unknown */
    uint64_t sampled_at, sampled_done;
    double recent_done, recent_seconds; /* sums in which the past fades */
};

/* `now` is in nanoseconds, on any monotonic clock. */
void pace_note(struct pace *pace, uint64_t now, uint64_t done, uint64_t total);
/* Whole seconds, as nanoseconds; or NEVER while there is no telling. */
uint64_t pace_time_left(const struct pace *pace);
unsigned pace_percent(const struct pace *pace);
/* Such as "45%, 450 MiB of 1.00 GiB, 12.0 MiB/s, 47 s left". Returns `text`. */
const char *pace_describe(const struct pace *pace, char text[PACE_TEXT_BYTES]);

#endif
