/* blkparse's default text. A request counts when it is queued, which is its Q event. */
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "replay/trace/format.h"

enum word {
    WORD_MAJOR,
    WORD_MINOR,
    WORD_CPU,
    WORD_SEQUENCE,
    WORD_TIME,
    WORD_PROCESS,
    WORD_ACTION,
    WORD_FLAGS,
    WORD_SECTOR,
    WORD_PLUS,
    WORD_SECTORS
};

struct blkparse {
    bool in_summary;
};

static bool is_action(struct field word)
{
    return word.length >= 1 && word.length <= 2 &&
           strchr("ABCDFGIMPQRSTUX", toupper((unsigned char)word.text[0]));
}

static bool is_file_notice(const struct fields *words)
{
    return field_is(field_at(words, 0), "input") && field_is(field_at(words, 1), "file") &&
           field_is(field_at(words, words->count - 1), "added");
}

/* Such as "CPU0 (8,0):", "Total (sda):" or, with -s, "fio (1234)". */
static bool opens_summary(const char *line)
{
    const char *bracket = strrchr(line, ')');
    return bracket && strchr(line, '(') && (!bracket[1] || strcmp(bracket, "):") == 0);
}

static bool blkparse_resembles(const char *line)
{
    struct fields words;
    size_t numbers = 0;

    fields_split_words(line, &words);
    for (size_t i = 0; i < WORD_ACTION; i++)
        numbers += field_is_number(field_at(&words, i));
    return is_file_notice(&words) ||
           (numbers >= WORD_ACTION - 1 && field_is_number(field_at(&words, WORD_SEQUENCE)) &&
            is_action(field_at(&words, WORD_ACTION)));
}

/* An F before the operation's letter is a flush that comes first, and one after it is FUA. */
static int read_flags(struct field flags, struct trace_request *request, struct dcd_error *error)
{
    struct field rest = flags;

    if (field_drop_prefix(&rest, "F"))
        request->flags |= TRACE_FLUSH_FIRST;
    if (field_drop_prefix(&rest, "W"))
        request->kind = TRACE_WRITE;
    else if (field_drop_prefix(&rest, "D"))
        request->kind = TRACE_TRIM;
    else if (field_drop_prefix(&rest, "R"))
        request->kind = TRACE_READ;
    else if (field_drop_prefix(&rest, "N") || request->flags)
        request->kind = TRACE_FLUSH;
    else
        return field_refuse(flags, "operation", "has none of R, W, D and N", error);
    if (field_drop_prefix(&rest, "F"))
        request->flags |= TRACE_FUA;
    return 0;
}

/* What stands before the process's name or, with -t, a time; or before a SCSI command's bytes. */
static bool ends_range(struct field word)
{
    return word.length && (word.text[0] == '[' || word.text[0] == '(');
}

static int read_queued(const struct fields *words, struct trace_request *request,
                       struct dcd_error *error)
{
    struct field plus = field_at(words, WORD_PLUS);

    if (read_flags(field_at(words, WORD_FLAGS), request, error))
        return -EINVAL;
    if (!ends_range(field_at(words, WORD_SECTOR)) && !ends_range(plus)) {
        if (field_scaled(field_at(words, WORD_SECTOR), "sector", SECTOR_BYTES, &request->offset,
                         error))
            return -EINVAL;
        if (!field_is(plus, "+"))
            return field_refuse(plus, "sign after the sector", "is not '+'", error);
        if (field_scaled(field_at(words, WORD_SECTORS), "count of sectors", SECTOR_BYTES,
                         &request->bytes, error))
            return -EINVAL;
    }
    if (request->bytes && request->kind != TRACE_FLUSH)
        return LINE_REQUEST;
    if (!(request->flags & TRACE_FLUSH_FIRST))
        return LINE_OTHER;
    *request = (struct trace_request){.time = request->time, .kind = TRACE_FLUSH};
    return LINE_REQUEST;
}

static int blkparse_parse(struct trace_parser *parser, const char *line, struct trace_event *event,
                          struct dcd_error *error)
{
    struct blkparse *reader = parser->state;
    struct fields words;
    uint64_t major = 0;
    uint64_t minor = 0;

    fields_split_words(line, &words);
    bool is_event = field_is_number(field_at(&words, WORD_MAJOR)) || blkparse_resembles(line);
    if (is_file_notice(&words))
        return LINE_OTHER;
    reader->in_summary = !is_event && (reader->in_summary || opens_summary(line));
    if (reader->in_summary)
        return LINE_OTHER;

    struct field action = field_at(&words, WORD_ACTION);
    if (field_whole(field_at(&words, WORD_MAJOR), "device's major number", &major, error) ||
        field_whole(field_at(&words, WORD_MINOR), "device's minor number", &minor, error) ||
        field_seconds(field_at(&words, WORD_TIME), "time", &event->request.time, error))
        return -EINVAL;
    if (!is_action(action))
        return field_refuse(action, "action", "is not one that blkparse prints", error);
    if (!field_is(action, "Q"))
        return LINE_OTHER;
    (void)snprintf(event->device, sizeof event->device, "%" PRIu64 ",%" PRIu64, major, minor);
    return read_queued(&words, &event->request, error);
}

const struct trace_format blkparse_format = {"blkparse", sizeof(struct blkparse),
                                             blkparse_resembles, blkparse_parse};
