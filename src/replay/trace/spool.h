/* An unnamed temporary file of requests. Failures are negative errnos. */
#ifndef DCD_REPLAY_TRACE_SPOOL_H
#define DCD_REPLAY_TRACE_SPOOL_H

#include "replay/trace/trace.h"

struct spool_writer {
    int file;
    size_t count;
    struct trace_request pending[TRACE_CURSOR_REQUESTS];
};

const char *spool_folder(void);
/* Gives a descriptor. */
int spool_create(void);

int spool_add(struct spool_writer *writer, const struct trace_request *request);
int spool_flush(struct spool_writer *writer);

/* Reads one of the file's `count` requests. The window starts as zeroes. */
int spool_read(int file, uint64_t count, uint64_t position, struct trace_window *window,
               struct trace_request *request);

/* Replaces the file with one in order of time. Requests of the same time keep their order. */
int spool_sort(int *file, uint64_t count);

#endif
