/*
 * Data that nobody touches is copied from the log's tail on every lap, which wears flash for
 * nothing. So copies have a budget, which clients earn. Data that is new earns much, since it will
 * push the old out in time; data that only replaces dirty data earns little.
 */
#ifndef DCD_DESTAGE_WEAR_H
#define DCD_DESTAGE_WEAR_H

#include "log/log.h"

/* Start with zeroes. */
struct wear {
    int64_t dirty_balance, clean_balance; /* in bytes */
    uint64_t earned_bytes;                /* since the start */
};

/* These blocks are being copied. The clean ones have not been read for a lap. */
void wear_note_copies(struct wear *wear, const struct log *log, uint64_t dirty, uint64_t clean);
bool wear_wants_destaging(const struct wear *wear, const struct log *log);
bool wear_wants_dropping(const struct wear *wear, const struct log *log);

#endif
