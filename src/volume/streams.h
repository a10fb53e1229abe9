/* Recognises sequential runs among requests that several threads interleave and reorder. */
#ifndef DCD_VOLUME_STREAMS_H
#define DCD_VOLUME_STREAMS_H

#include <stdint.h>

/* Room for the pieces that 16 requests out of order leave, and as many streams again. */
#define STREAM_COUNT 32

/* All zeroes is an empty table. */
struct streams {
    struct stream {
        uint64_t start, end; /* offsets between which requests have left no gap */
        uint64_t lead_bytes; /* of the run just before it, which late requests have yet to join */
        uint64_t requests;   /* 0 if the entry is free */
        uint64_t unflushed_bytes; /* noted since the last flush */
        uint64_t expiry;          /* by `clock`; the lowest gives way to a new run */
    } table[STREAM_COUNT];
    uint64_t clock; /* counts requests */
    uint64_t unflushed_bytes;
};

/* Notes a request, and gives the bytes that its run held before it: 0 if it continues none. */
uint64_t streams_note(struct streams *streams, uint64_t offset, uint64_t bytes);
/*
 * A run that is flushed as it goes is a journal, which gains most from a cache, so its count starts
 * again. A flush has no sender, so this one spares the runs that look like somebody else's copy.
 */
void streams_interrupt(struct streams *streams);
/* The same for a write that asks to be durable itself: it concerns only its own run. */
void streams_interrupt_at(struct streams *streams, uint64_t offset);

#endif
