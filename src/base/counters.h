/* What has happened since the disk was opened. Every number only rises. */
#ifndef DCD_BASE_COUNTERS_H
#define DCD_BASE_COUNTERS_H

#include <stdint.h>

#include "base/histogram.h"

struct traffic {
    uint64_t reads, read_bytes;
    uint64_t writes, written_bytes; /* zeroing counts as a write of no bytes */
    uint64_t flushes;
    uint64_t errors;
};

struct counters {
    /* Clients' requests. Each histogram also counts them. */
    struct histogram read_latency, write_latency, flush_latency;
    uint64_t read_bytes, written_bytes;
    uint64_t zeroes, trims;
    uint64_t failed_requests;

    uint64_t read_hits;      /* reads served wholly by the cache */
    uint64_t read_hit_bytes; /* of any read */
    uint64_t read_ahead_bytes;
    uint64_t admitted_bytes; /* to the read cache */

    uint64_t logged_bytes, bypassed_bytes;
    uint64_t absorbed_writes, absorbed_bytes; /* writes that replaced dirty data, and how much */
    uint64_t stalled_writes, stall_time;      /* writes that waited for space or were slowed */

    uint64_t commits;
    uint64_t destaged_bytes;
    uint64_t copied_bytes; /* from the log's tail to its head */
    uint64_t checksum_errors;
    uint64_t mended_bytes; /* bad in one copy of the log, and written again from a good one */
    uint64_t reconnects;
    uint64_t restarts; /* of the server, since the disk was attached */
    struct traffic cache, mirror, data;
};

#endif
