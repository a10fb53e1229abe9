/*
 * A block trace, read once from its text and then played any number of times. The requests wait in
 * a temporary file, so memory does not grow with the trace.
 */
#ifndef DCD_REPLAY_TRACE_TRACE_H
#define DCD_REPLAY_TRACE_TRACE_H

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

/* What the reader had to assume or leave out, over all devices. */
struct trace_remarks {
    /* fio's logs after the first: whole ones by how they are played, and the rest. */
    uint64_t logs_together, logs_in_turn, logs_mingled;
    uint64_t torn_lines;
    uint64_t failed_requests; /* when they were traced */
    bool cut_off;
};

/* The counts cover the chosen devices. */
struct trace {
    const char *format;
    uint64_t requests; /* all but flushes */
    uint64_t counts[TRACE_KINDS], bytes[TRACE_KINDS];
    uint64_t fua_requests, empty_requests;
    uint64_t steps_back, restarts, skipped_lines;
    struct trace_remarks remarks;
    uint64_t duration;
    uint64_t disk_bytes; /* whole MiB */

    struct trace_device *devices;
    unsigned device_count, chosen_count;

    int spool;
    uint64_t spooled;
    uint64_t origin; /* the first request's time in the spool */
};

/* How to play whole fio logs that follow one another in a file. */
enum trace_logs {
    TRACE_LOGS_GUESSED,
    TRACE_LOGS_TOGETHER,
    TRACE_LOGS_IN_TURN
};

struct trace_options {
    const char *format; /* NULL to detect it */
    const char *device; /* NULL for all */
    enum trace_logs logs;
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

/* A part of a spool that is in memory. */
struct trace_window {
    uint64_t first, count;
    struct trace_request requests[TRACE_CURSOR_REQUESTS];
};

/* Starts as {.trace = trace}. Any number of threads may each have one. */
struct trace_cursor {
    const struct trace *trace;
    uint64_t position; /* requests given so far, of `trace->spooled` */
    struct trace_window window;
};

/* Gives 1 with a request, whose offset is on the replayed disk; 0 at the end; or -errno. */
int trace_next(struct trace_cursor *cursor, struct trace_request *request);

/* Copies as much as fits, with '?' for what a terminal would obey. */
void trace_show_name(const char *name, char *text, size_t capacity);

#endif
