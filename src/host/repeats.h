/*
 * Keeps a log short. Messages that differ only in their numbers are of one kind. The first few of a
 * kind pass, and the rest are counted, and summed up at ever longer intervals.
 */
#ifndef DCD_HOST_REPEATS_H
#define DCD_HOST_REPEATS_H

#include <stdbool.h>

#include "base/units.h"
#include "dcd.h"

#define REPEATS_PASSED 5
#define REPEATS_KINDS 64
#define REPEATS_NAMES 5

struct message {
    enum dcd_log_level level;
    char text[DCD_ERROR_BYTES];
};

struct repeat {
    uint64_t kind;
    uint64_t passed, held;
    uint64_t last_seen, last_told, interval;
    struct message last;
};

/* Starts as zeroes. */
struct repeats {
    struct repeat table[REPEATS_KINDS];
    char names[REPEATS_NAMES][DCD_ERROR_BYTES];
    unsigned name_count;
};

/* The numbers in a device's name, as in "disk at offset 512", tell one kind from another. */
void repeats_add_name(struct repeats *repeats, const char *name);
/* Gives true if the message is to be shown now. */
bool repeats_pass(struct repeats *repeats, const struct message *message, uint64_t now);
/* When the next summary is due, or NEVER. */
uint64_t repeats_due(const struct repeats *repeats);
/* Takes the oldest of the summaries that are due by `horizon`, which may be NEVER. */
bool repeats_sum_up(struct repeats *repeats, uint64_t now, uint64_t horizon,
                    struct message *summary);

#endif
