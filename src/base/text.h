/*
 * Reads a text file line by line, however it was saved: plain or gzip; UTF-8, UTF-16 or UTF-32,
 * with or without a byte-order mark; LF, CRLF or CR. Memory does not grow with the file.
 */
#ifndef DCD_BASE_TEXT_H
#define DCD_BASE_TEXT_H

#include <stddef.h>
#include <stdint.h>

#include "dcd.h"

#define TEXT_MAX_LINE_BYTES 65536

struct text_reader;

struct text_line {
    /*
     * Terminated, without the line ending or a byte-order mark, and with no NUL inside. The caller
     * may change it, and it lasts until the next read. UTF-16 and UTF-32 arrive as UTF-8; other
     * bytes arrive as they are, since paths need not be valid UTF-8.
     */
    char *text;
    size_t length;
    uint64_t number; /* from 1, counting blank lines */
};

/* The path "-" is standard input. */
int text_open(const char *path, struct text_reader **reader, struct dcd_error *error);
/* Reads bytes that outlive the reader. */
int text_open_memory(const char *name, const void *bytes, size_t count, struct text_reader **reader,
                     struct dcd_error *error);
/* Takes NULL. */
void text_close(struct text_reader *reader);

/*
 * Gives 1 with a line, 0 at the end, or a negative errno with a message that begins "NAME:LINE: ".
 * The lines before a fault are all delivered. After a failure, only text_close may follow.
 */
int text_read_line(struct text_reader *reader, struct text_line *line, struct dcd_error *error);

/* The path, or "standard input". */
const char *text_name(const struct text_reader *reader);
/* Bytes of the file as stored, for a progress bar. `total` is 0 for a pipe. */
void text_progress(const struct text_reader *reader, uint64_t *done, uint64_t *total);

/* Cuts white space, no-break and zero-width spaces included, off both ends, in place. */
char *text_trim(char *text);

#endif
