/* Recognises sequential runs among requests that several threads interleave and reorder. */
#ifndef DCD_POLICY_STREAMS_H
#define DCD_POLICY_STREAMS_H

#include <stdint.h>

#define STREAM_COUNT 16

/* All zeroes is an empty table. */
struct streams {
    struct stream {
        uint64_t end;   /* the offset after the furthest request */
        uint64_t bytes; /* in the run so far */
        uint64_t used;  /* `clock` at its last request */
    } table[STREAM_COUNT];
    uint64_t clock;
};

/* Notes a request, and gives the bytes that its run held before it: 0 if it continues none. */
uint64_t streams_note(struct streams *streams, uint64_t offset, uint64_t bytes);
/* Starts every run's count again. */
void streams_interrupt(struct streams *streams);

#endif
