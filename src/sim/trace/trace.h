/*
 * A block trace, read once from its text and then played any number of times. The requests wait in
 * a temporary file, so memory does not grow with the trace.
 */
#ifndef DCD_SIM_TRACE_TRACE_H
#define DCD_SIM_TRACE_TRACE_H

#include <stdbool.h>
#include <stdint.h>

#include "base/text.h"
#include "base/units.h"
#include "dcd.h"

#define TRACE_MAX_DEVICES 1024
#define TRACE_MAX_NAME_BYTES 512
#define TRACE_MAX_REQUEST_BYTES (4 * GIB)
#define TRACE_MAX_DEVICE_BYTES (GIB * MIB)
#define TRACE_MAX_DURATION (SECOND * 3600 * 24 * 3653)
/* A longer step back in time is a clock that started again, not a request logged late. */
#define TRACE_RESTART_STEP (5 * SECOND)

enum trace_kind {
    TRACE_READ,
    TRACE_WRITE,
    TRACE_ZERO,
    TRACE_TRIM,
    TRACE_FLUSH,
    TRACE_KINDS
};

#define TRACE_FUA 0x1U
#define TRACE_FLUSH_FIRST 0x2U
#define TRACE_MAY_TRIM 0x4U

struct trace_request {
    uint64_t time; /* from the first request; it never falls */
    uint64_t offset, bytes;
    enum trace_kind kind;
    uint16_t flags;
    uint16_t device;
};

struct trace_device {
    char name[TRACE_MAX_NAME_BYTES];
    bool chosen;
    uint64_t requests;
    uint64_t end;  /* of its furthest request */
    uint64_t base; /* where it starts on the replayed disk, which holds the chosen ones in a row */
};

/* The counts cover the chosen devices. */
struct trace {
    const char *format;
    uint64_t requests; /* all but flushes */
    uint64_t counts[TRACE_KINDS], bytes[TRACE_KINDS];
    uint64_t fua_requests, empty_requests;
    uint64_t steps_back, restarts, skipped_lines;
    uint64_t duration;
    uint64_t disk_bytes; /* whole MiB */

    struct trace_device *devices;
    unsigned device_count, chosen_count;

    int spool;
    uint64_t spooled;
};

struct trace_options {
    const char *format; /* NULL to detect it */
    const char *device; /* NULL for all */
    bool skip_bad_lines;
    /* Optional. Hears of each line that was passed over as a title, or as malformed. */
    void (*notice)(void *context, const char *message);
    dcd_progress_fn *progress; /* optional */
    void *context;
};

/* Reads all of the text. After a failure there is nothing to free. */
int trace_load(struct text_reader *text, const struct trace_options *options, struct trace *trace,
               struct dcd_error *error);
void trace_free(struct trace *trace);

#define TRACE_CURSOR_REQUESTS 1024

/* Starts as {.trace = trace}. Any number of threads may each have one. */
struct trace_cursor {
    const struct trace *trace;
    uint64_t position; /* requests given so far, of `trace->spooled` */
    struct trace_request buffer[TRACE_CURSOR_REQUESTS];
};

/* Gives 1 with a request, whose offset is on the replayed disk; 0 at the end; or -errno. */
int trace_next(struct trace_cursor *cursor, struct trace_request *request);

#endif
