/* Counts of times, in buckets an eighth of a power of two wide. */
#ifndef DCD_BASE_HISTOGRAM_H
#define DCD_BASE_HISTOGRAM_H

#include <stdint.h>

#define HISTOGRAM_BUCKETS 320 /* the last one takes everything above an hour or so */

struct histogram {
    uint64_t count;
    uint64_t sum;
    uint64_t buckets[HISTOGRAM_BUCKETS];
};

void histogram_add(struct histogram *histogram, uint64_t value);
/* The largest value that falls in the bucket. */
uint64_t histogram_bucket_top(unsigned bucket);
/* The top of the bucket at or below which `share` (0 to 1) of the values lie; 0 if empty. */
uint64_t histogram_quantile(const struct histogram *histogram, double share);

#endif
