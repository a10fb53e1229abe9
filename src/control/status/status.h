/* A disk's state as JSON. docs/monitoring.md lists the keys. */
#ifndef DCD_CONTROL_STATUS_STATUS_H
#define DCD_CONTROL_STATUS_STATUS_H

#include <jansson.h>
#include <stddef.h>

#include "engine/engine.h"

/* Enough digits for any time, and too few to show binary fractions. */
#define CONTROL_JSON_DIGITS JSON_REAL_PRECISION(12)

/* These give NULL if memory runs out. `stopping` says that the drain at exit has begun. */
json_t *status_to_json(const struct engine_status *status, bool stopping);
json_t *settings_to_json(const struct settings *settings);
/* Paths and messages need not be UTF-8. Where they are not, '?' stands for all but ASCII. */
json_t *text_to_json(const char *text);

/* The status of a running engine, as text that the caller frees with free(). */
int status_text(struct engine *engine, char **json);

/* Reading a status. A key is a path, such as "latency.read.count". What is missing is 0 or "". */
json_t *status_find(const json_t *status, const char *key);
double status_number(const json_t *status, const char *key);
uint64_t status_count(const json_t *status, const char *key);
const char *status_string(const json_t *status, const char *key);
bool status_flag(const json_t *status, const char *key);

/* What can be wrong with a disk, under names that do not change. Gives NULL past the last. */
const char *status_problem_name(size_t index);

/* The one table of the numbers in a status. It names both the JSON keys and the metrics. */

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
