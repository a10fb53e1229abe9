/* Bytes pass through up to three buffers: as stored, then inflated, then as UTF-8. */
#include "base/text.h"

#define ZLIB_CONST
#include <errno.h>
#include <fcntl.h>
#include <iconv.h>
#include <inttypes.h>
#include <limits.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

#include "base/error.h"
#include "base/units.h"

#define BUFFER_BYTES ((size_t)2 * TEXT_MAX_LINE_BYTES)
#define SAMPLE_BYTES 1024 /* enough to tell the encoding */
#define GZIP_ONLY (16 + MAX_WBITS)
#define BYTE_ORDER_MARK "\xef\xbb\xbf"

struct buffer {
    size_t start, end; /* of what is not yet consumed */
    /* Adds bytes at `end`, or sets `ended`. */
    void (*produce)(struct text_reader *, struct buffer *);
    struct buffer *source;
    bool ended;
    char bytes[BUFFER_BYTES + 1];
};

struct text_reader {
    char name[PATH_MAX];
    int fd; /* -1 when reading memory */
    const char *memory;
    uint64_t read_bytes, total_bytes;

    z_stream zlib;
    bool inflating, inside_member;
    iconv_t converter;
    bool converting;

    struct buffer stored, inflated, converted;
    struct buffer *lines; /* the last buffer in use; NULL until the first read */
    uint64_t line_number;
    bool after_cr;

    /* A fault waits here until the lines before it have been delivered. */
    int fault;
    const char *fault_cause;
};

static size_t held(const struct buffer *buffer)
{
    return buffer->end - buffer->start;
}

static void end_with_fault(struct text_reader *reader, struct buffer *buffer, int code,
                           const char *cause)
{
    buffer->ended = true;
    if (reader->fault)
        return;
    reader->fault = code;
    reader->fault_cause = cause;
}

/* Gives false if there is no more. The buffer must not be full. */
static bool refill(struct text_reader *reader, struct buffer *buffer)
{
    size_t before = held(buffer);
    memmove(buffer->bytes, buffer->bytes + buffer->start, before);
    buffer->start = 0;
    buffer->end = before;
    while (!buffer->ended && buffer->end == before)
        buffer->produce(reader, buffer);
    buffer->bytes[buffer->end] = '\0';
    return buffer->end > before;
}

static void produce_stored(struct text_reader *reader, struct buffer *out)
{
    size_t count = BUFFER_BYTES - out->end;
    if (reader->fd < 0) {
        count = min_u64(count, reader->total_bytes - reader->read_bytes);
        if (count)
            memcpy(out->bytes + out->end, reader->memory + reader->read_bytes, count);
    } else {
        ssize_t got = read(reader->fd, out->bytes + out->end, count);
        if (got < 0) {
            if (errno != EINTR)
                end_with_fault(reader, out, -errno, NULL);
            return;
        }
        count = (size_t)got;
    }
    out->end += count;
    out->ended = count == 0;
    reader->read_bytes += count;
}

static void produce_inflated(struct text_reader *reader, struct buffer *out)
{
    struct buffer *in = out->source;
    bool starved = !held(in) && !refill(reader, in);
    if (starved && !reader->inside_member) {
        out->ended = true;
        return;
    }
    z_stream *zlib = &reader->zlib;
    zlib->next_in = (const Bytef *)in->bytes + in->start;
    zlib->avail_in = (uInt)held(in);
    zlib->next_out = (Bytef *)out->bytes + out->end;
    zlib->avail_out = (uInt)(BUFFER_BYTES - out->end);
    int status = inflate(zlib, Z_NO_FLUSH);
    in->start = in->end - zlib->avail_in;
    out->end = BUFFER_BYTES - zlib->avail_out;

    reader->inside_member = status != Z_STREAM_END;
    if (status == Z_STREAM_END) /* joined gzip files are one file */
        status = inflateReset(zlib);
    if (status == Z_MEM_ERROR)
        end_with_fault(reader, out, -ENOMEM, NULL);
    else if (status == Z_BUF_ERROR)
        end_with_fault(reader, out, -EBADMSG, "the gzip data is cut short; copy the file again");
    else if (status != Z_OK)
        end_with_fault(reader, out, -EBADMSG, "the gzip data is damaged; copy the file again");
}

static void produce_converted(struct text_reader *reader, struct buffer *out)
{
    struct buffer *in = out->source;
    char *from = in->bytes + in->start;
    char *to = out->bytes + out->end;
    size_t left = held(in);
    size_t room = BUFFER_BYTES - out->end;
    int stop = iconv(reader->converter, &from, &left, &to, &room) == (size_t)-1 ? errno : 0;
    bool produced = to > out->bytes + out->end;
    in->start = in->end - left;
    out->end = BUFFER_BYTES - room;

    if (produced)
        return;
    if (stop == EILSEQ)
        end_with_fault(reader, out, -EILSEQ, "not valid UTF-16 or UTF-32; save the file as UTF-8");
    else if (refill(reader, in))
        return;
    else if (left)
        end_with_fault(reader, out, -EILSEQ, "the file ends inside a character; it is cut short");
    else
        out->ended = true;
}

static bool begins_with(const struct buffer *buffer, const char *magic, size_t bytes)
{
    return held(buffer) >= bytes && memcmp(buffer->bytes + buffer->start, magic, bytes) == 0;
}

/* Gives NULL for UTF-8. Without a mark, wide text shows in where its zero bytes fall. */
static const char *wide_encoding(const struct buffer *buffer)
{
    if (begins_with(buffer, "\xff\xfe\0\0", 4))
        return "UTF-32LE";
    if (begins_with(buffer, "\0\0\xfe\xff", 4))
        return "UTF-32BE";
    if (begins_with(buffer, "\xff\xfe", 2))
        return "UTF-16LE";
    if (begins_with(buffer, "\xfe\xff", 2))
        return "UTF-16BE";

    size_t groups = min_u64(held(buffer), SAMPLE_BYTES) / 4;
    size_t zeroes[4] = {0};
    for (size_t i = 0; i < 4 * groups; i++)
        zeroes[i % 4] += buffer->bytes[buffer->start + i] == '\0';
    if (zeroes[3] == groups && 2 * zeroes[2] > groups && 2 * zeroes[0] < groups)
        return "UTF-32LE";
    if (zeroes[0] == groups && 2 * zeroes[1] > groups && 2 * zeroes[3] < groups)
        return "UTF-32BE";
    size_t even = zeroes[0] + zeroes[2];
    size_t odd = zeroes[1] + zeroes[3];
    if (2 * odd > groups && odd > 4 * even)
        return "UTF-16LE";
    if (2 * even > groups && even > 4 * odd)
        return "UTF-16BE";
    return NULL;
}

static bool is_packed_otherwise(const struct buffer *buffer)
{
    return begins_with(buffer, "\xfd\x37zXZ", 5) || begins_with(buffer, "\x28\xb5\x2f\xfd", 4) ||
           begins_with(buffer, "PK\3\4", 4) || begins_with(buffer, "BZh91AY&SY", 10);
}

static void add_stage(struct text_reader *reader, struct buffer *buffer,
                      void (*produce)(struct text_reader *, struct buffer *))
{
    buffer->produce = produce;
    buffer->source = reader->lines;
    reader->lines = buffer;
    while (held(buffer) < SAMPLE_BYTES && refill(reader, buffer))
        continue;
}

static void give_up(struct text_reader *reader, int code, const char *cause)
{
    reader->lines->start = reader->lines->end;
    end_with_fault(reader, reader->lines, code, cause);
}

static void choose_stages(struct text_reader *reader)
{
    add_stage(reader, &reader->stored, produce_stored);
    if (begins_with(reader->lines, "\x1f\x8b", 2)) {
        reader->inflating = inflateInit2(&reader->zlib, GZIP_ONLY) == Z_OK;
        if (reader->inflating)
            add_stage(reader, &reader->inflated, produce_inflated);
        else
            give_up(reader, -ENOMEM, NULL);
    }
    if (is_packed_otherwise(reader->lines))
        give_up(reader, -EBADMSG, "of compressed files only gzip can be read; unpack this first");

    const char *encoding = wide_encoding(reader->lines);
    if (!encoding)
        return;
    reader->converter = iconv_open("UTF-8", encoding);
    reader->converting = (intptr_t)reader->converter != -1;
    if (reader->converting)
        add_stage(reader, &reader->converted, produce_converted);
    else
        give_up(reader, -ENOTSUP, "this system cannot read UTF-16 or UTF-32; save it as UTF-8");
}

int text_open_memory(const char *name, const void *bytes, size_t count, struct text_reader **reader,
                     struct dcd_error *error)
{
    struct text_reader *fresh = calloc(1, sizeof *fresh);
    *reader = fresh;
    if (!fresh)
        return FAIL(error, -ENOMEM, "no memory to read %s", name);
    memcpy(fresh->name, name, strnlen(name, sizeof fresh->name - 1));
    fresh->fd = -1;
    fresh->memory = bytes;
    fresh->total_bytes = count;
    return 0;
}

int text_open(const char *path, struct text_reader **reader, struct dcd_error *error)
{
    bool standard = strcmp(path, "-") == 0;
    const char *name = standard ? "standard input" : path;
    *reader = NULL;
    int fd = standard ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0) : open(path, O_RDONLY | O_CLOEXEC);
    struct stat status = {0};
    int cause = fd < 0 || fstat(fd, &status) < 0 ? errno : 0;
    if (S_ISDIR(status.st_mode))
        cause = EISDIR;
    size_t bytes = S_ISREG(status.st_mode) ? (size_t)status.st_size : 0;
    int result =
        cause ? FAIL(error, -cause, "cannot read %s: %s; check the path", name, strerror(cause))
              : text_open_memory(name, NULL, bytes, reader, error);
    if (*reader)
        (*reader)->fd = fd;
    else if (fd >= 0)
        (void)close(fd);
    return result;
}

void text_close(struct text_reader *reader)
{
    if (!reader)
        return;
    if (reader->inflating)
        (void)inflateEnd(&reader->zlib);
    if (reader->converting)
        (void)iconv_close(reader->converter);
    if (reader->fd >= 0)
        (void)close(reader->fd);
    free(reader);
}

/* The length of the next line. It stops at a line ending, a NUL, the limit or the file's end. */
static size_t measure_line(struct text_reader *reader)
{
    struct buffer *buffer = reader->lines;
    if (reader->after_cr && (held(buffer) || refill(reader, buffer)))
        buffer->start += buffer->bytes[buffer->start] == '\n';
    size_t length = 0;
    do
        length += strcspn(buffer->bytes + buffer->start + length, "\r\n");
    while (length == held(buffer) && length <= TEXT_MAX_LINE_BYTES && refill(reader, buffer));
    return length;
}

int text_read_line(struct text_reader *reader, struct text_line *line, struct dcd_error *error)
{
    if (!reader->lines)
        choose_stages(reader);
    struct buffer *buffer = reader->lines;
    size_t length = measure_line(reader);
    char *text = buffer->bytes + buffer->start;
    bool last = length == held(buffer);
    uint64_t number = reader->line_number + 1;

    if (length > TEXT_MAX_LINE_BYTES)
        return FAIL(error, -E2BIG,
                    "%s:%" PRIu64 ": the line is longer than %d bytes; is this the right file?",
                    reader->name, number, TEXT_MAX_LINE_BYTES);
    if (last && reader->fault)
        return FAIL(error, reader->fault, "%s:%" PRIu64 ": %s", reader->name, number,
                    reader->fault_cause ? reader->fault_cause : strerror(-reader->fault));
    if (last && !length)
        return 0;
    if (!last && text[length] == '\0')
        return FAIL(error, -EILSEQ,
                    "%s:%" PRIu64 ": a NUL byte, so this is not text; is it the right file?",
                    reader->name, number);

    reader->after_cr = text[length] == '\r';
    reader->line_number = number;
    text[length] = '\0';
    buffer->start += length + !last;
    /* On any line, since files that each had a mark may have been joined. */
    size_t mark = strncmp(text, BYTE_ORDER_MARK, 3) == 0 ? 3 : 0;
    *line = (struct text_line){.text = text + mark, .length = length - mark, .number = number};
    return 1;
}

const char *text_name(const struct text_reader *reader)
{
    return reader->name;
}

void text_progress(const struct text_reader *reader, uint64_t *done, uint64_t *total)
{
    *done = reader->read_bytes - held(&reader->stored);
    *total = reader->total_bytes ? max_u64(reader->total_bytes, *done) : 0;
}

/* The length of the space at the start or the end of `length` bytes, or 0. */
static size_t space_bytes(const char *text, size_t length, bool at_end)
{
    /* No-break, thin, zero-width, narrow no-break and ideographic. */
    static const char *const wide[] = {"\xc2\xa0",     "\xe2\x80\x89", "\xe2\x80\x8b",
                                       "\xe2\x80\xaf", "\xe3\x80\x80", BYTE_ORDER_MARK};
    if (!length)
        return 0;
    unsigned char edge = (unsigned char)text[at_end ? length - 1 : 0];
    if (edge < 0x80) /* 0x1a ends some files from DOS */
        return edge == ' ' || (edge >= '\t' && edge <= '\r') || edge == 0x1a;
    for (size_t i = 0; i < COUNT_OF(wide); i++) {
        size_t bytes = strlen(wide[i]);
        if (bytes <= length && memcmp(at_end ? text + length - bytes : text, wide[i], bytes) == 0)
            return bytes;
    }
    return 0;
}

char *text_trim(char *text)
{
    size_t length = strlen(text);
    for (size_t bytes; (bytes = space_bytes(text, length, false)) > 0; length -= bytes)
        text += bytes;
    for (size_t bytes; (bytes = space_bytes(text, length, true)) > 0;)
        length -= bytes;
    text[length] = '\0';
    return text;
}
