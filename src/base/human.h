/* Numbers as people like to read them, rounded to about three digits. */
#ifndef DCD_BASE_HUMAN_H
#define DCD_BASE_HUMAN_H

#include <stdint.h>

/* Returned by value, so that `human_bytes(n).text` can be an argument of printf. */
struct human {
    char text[32];
};

struct human human_bytes(uint64_t bytes);      /* 512 B, 1.50 MiB */
struct human human_time(uint64_t nanoseconds); /* 85 us, 1.20 s, 3 min 20 s, 2 h 05 min */
struct human human_count(uint64_t count);      /* 1,234,567 */

#endif
