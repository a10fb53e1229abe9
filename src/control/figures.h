/* The one table of the numbers in a status. It names both the JSON keys and the metrics. */
#ifndef DCD_CONTROL_FIGURES_H
#define DCD_CONTROL_FIGURES_H

#include <stddef.h>

enum figure_type {
    FIGURE_LEVEL,      /* a uint64_t that goes up and down */
    FIGURE_TOTAL,      /* a uint64_t that only rises */
    FIGURE_TIME,       /* nanoseconds, shown as seconds; NEVER is null */
    FIGURE_TOTAL_TIME, /* the same, only rising */
    FIGURE_FLAG        /* a bool */
};

struct figure {
    const char *key; /* "NAME" or "GROUP.NAME" */
    enum figure_type type;
    size_t offset; /* in struct engine_status */
    const char *help;
};

/* Gives NULL past the last. */
const struct figure *figure_at(size_t index);

/* Bucket i of a latency counts the requests that took under 2^(LATENCY_FIRST_BITS + i) ns. */
#define LATENCY_FIRST_BITS 14
#define LATENCY_BUCKETS 22

static inline double latency_bucket_seconds(size_t bucket)
{
    return (double)(1ULL << (LATENCY_FIRST_BITS + bucket)) / 1e9;
}

#endif
