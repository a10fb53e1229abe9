#include "replay/trace/spool.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* /var/tmp comes first because /tmp is often kept in memory. */
const char *spool_folder(void)
{
    const char *chosen = secure_getenv("TMPDIR");
    if (chosen && *chosen)
        return chosen;
    return access("/var/tmp", W_OK) == 0 ? "/var/tmp" : "/tmp";
}

int spool_create(void)
{
    char path[PATH_MAX];

    if (snprintf(path, sizeof path, "%s/dcd-trace-XXXXXX", spool_folder()) >= (int)sizeof path)
        return -ENAMETOOLONG;
    int file = mkostemp(path, O_CLOEXEC);
    if (file >= 0 && unlink(path) == 0)
        return file;
    int result = -errno;
    if (file >= 0)
        (void)close(file);
    return result;
}

int spool_flush(struct spool_writer *writer)
{
    const char *next = (const char *)writer->pending;
    size_t left = writer->count * sizeof(struct trace_request);

    for (writer->count = 0; left;) {
        ssize_t written = write(writer->file, next, left);
        if (written <= 0)
            return written ? -errno : -ENOSPC;
        next += written;
        left -= (size_t)written;
    }
    return 0;
}

int spool_add(struct spool_writer *writer, const struct trace_request *request)
{
    writer->pending[writer->count++] = *request;
    return writer->count == COUNT_OF(writer->pending) ? spool_flush(writer) : 0;
}

int spool_read(int file, uint64_t count, uint64_t position, struct trace_window *window,
               struct trace_request *request)
{
    if (position < window->first || position - window->first >= window->count) {
        uint64_t wanted = min_u64(count - position, COUNT_OF(window->requests));
        ssize_t got = pread(file, window->requests, wanted * sizeof *request,
                            (off_t)(position * sizeof *request));
        if (got != (ssize_t)(wanted * sizeof *request))
            return got < 0 ? -errno : -EIO;
        window->first = position;
        window->count = wanted;
    }
    *request = window->requests[position - window->first];
    return 0;
}

/* One pass of a merge sort, from one file to another, so that memory does not grow with them. */
struct pass {
    int file;
    uint64_t count;
    struct trace_window windows[2];
    struct spool_writer writer;
};

/* Merges the two sorted stretches of `width` requests that begin at `start`. */
static int merge(struct pass *pass, uint64_t start, uint64_t width)
{
    const uint64_t ends[2] = {min_u64(start + width, pass->count),
                              min_u64(start + 2 * width, pass->count)};
    uint64_t next[2] = {start, ends[0]};
    int result = 0;

    while (!result && (next[0] < ends[0] || next[1] < ends[1])) {
        struct trace_request heads[2] = {{.time = NEVER}, {.time = NEVER}};
        for (size_t side = 0; side < 2 && !result; side++)
            if (next[side] < ends[side])
                result = spool_read(pass->file, pass->count, next[side], &pass->windows[side],
                                    &heads[side]);
        size_t earlier = heads[1].time < heads[0].time;
        next[earlier]++;
        if (!result)
            result = spool_add(&pass->writer, &heads[earlier]);
    }
    return result;
}

static int merge_all(int *file, uint64_t count, uint64_t width)
{
    struct pass pass = {.file = *file, .count = count, .writer.file = spool_create()};
    int result = 0;

    if (pass.writer.file < 0)
        return pass.writer.file;
    for (uint64_t start = 0; start < count && !result; start += 2 * width)
        result = merge(&pass, start, width);
    (void)close(*file);
    *file = pass.writer.file;
    return result ? result : spool_flush(&pass.writer);
}

int spool_sort(int *file, uint64_t count)
{
    int result = 0;
    for (uint64_t width = 1; width < count && !result; width *= 2)
        result = merge_all(file, count, width);
    return result;
}
