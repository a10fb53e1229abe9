/* What each format of trace provides, and the parser that picks one and feeds it lines. */
#ifndef DCD_REPLAY_TRACE_FORMAT_H
#define DCD_REPLAY_TRACE_FORMAT_H

#include "replay/trace/fields.h"
#include "replay/trace/trace.h"

/* A request as its line gives it: the time is on the trace's own clock. */
struct trace_event {
    struct trace_request request;
    char device[TRACE_MAX_NAME_BYTES];
    bool alongside; /* its job ran beside those of earlier lines, so its time decides its place */
};

enum line_content {
    LINE_OTHER, /* well formed, but no request */
    LINE_REQUEST
};

struct trace_parser;

struct trace_format {
    const char *name;
    size_t state_bytes; /* zeroed at first */
    /* Generous, so that a damaged first line is reported and not taken for a title. */
    bool (*resembles)(const char *line);
    /* Gives a line_content, or -EINVAL with the cause. `event->request` starts as zeroes. */
    int (*parse)(struct trace_parser *, const char *line, struct trace_event *event,
                 struct dcd_error *error);
};

extern const struct trace_format msr_format, spc_format, blkparse_format, fio_format, nbdkit_format;

struct trace_parser {
    struct text_reader *text;
    const struct trace_options *options;
    const struct trace_format *format; /* NULL until a line has shown it */
    void *state;                       /* the format's own */
    uint64_t line_number, titles, skipped_lines;
    uint64_t line_start, line_end; /* in bytes, were each line ending one byte long */
    bool has_request;
    struct trace_remarks remarks;
};

/* Starts as {text, options}. Gives 1 with an event, 0 at the end, or a negative errno. */
int trace_parser_next(struct trace_parser *parser, struct trace_event *event,
                      struct dcd_error *error);
void trace_parser_free(struct trace_parser *parser);

#endif
