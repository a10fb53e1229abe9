/*
 * fio's iolog: "[TIME] FILE ACTION [OFFSET LENGTH]". Version 3 has the time, in microseconds, and
 * version 2 has `wait` lines in its place. Lines are read from the right, as a name may hold
 * spaces.
 *
 * Each job writes a log of its own, with its own clock, and appends it to the file a buffer at a
 * time. Long logs of jobs that run side by side are therefore mingled: where one buffer meets the
 * next, a line is half one job's and half another's, and may yet look right. Such lines are found
 * by counting bytes.
 */
#include <errno.h>
#include <limits.h>
#include <string.h>

#include "base/error.h"
#include "replay/trace/format.h"

#define NO_REQUEST TRACE_KINDS
#define BUFFER_BYTES 8192 /* fio's own */
#define BANNER "fio version 3 iolog"
#define NAME_BITS 65536

struct iolog {
    uint64_t version; /* 0 if the first line is missing */
    uint64_t origin;  /* where this log starts, if several were joined */
    uint64_t clock, latest;
    bool alongside;

    uint64_t buffer_start; /* the last byte at which a buffer is known to have begun */
    uint64_t last_end;     /* of the line before */
    bool after_close, after_tear;
    bool mingled;
    unsigned running;                    /* of the mingled jobs */
    uint8_t names[NAME_BITS / CHAR_BIT]; /* hashes of the files that were added or opened */
};

/* A line other than a banner. */
struct entry {
    const struct action *action;
    struct field file;
    uint64_t time, offset, bytes;
};

static const struct action {
    const char *name;
    enum trace_kind kind;
    bool has_range;
} actions[] = {
    {"read", TRACE_READ, true},      {"write", TRACE_WRITE, true},
    {"trim", TRACE_TRIM, true},      {"sync", TRACE_FLUSH, true},
    {"datasync", TRACE_FLUSH, true}, {"sync_file_range", NO_REQUEST, true},
    {"wait", NO_REQUEST, true},      {"add", NO_REQUEST, false},
    {"open", NO_REQUEST, false},     {"close", NO_REQUEST, false},
};

static const struct action *action_named(struct field word)
{
    for (size_t i = 0; i < COUNT_OF(actions); i++)
        if (field_is(word, actions[i].name))
            return &actions[i];
    return NULL;
}

static bool is_banner(const struct fields *words)
{
    return field_is(field_at(words, 0), "fio") && field_is(field_at(words, 1), "version") &&
           field_is(field_at(words, 3), "iolog");
}

static bool fio_resembles(const char *line)
{
    struct fields words;
    fields_split_words(line, &words);
    size_t name = field_is_number(field_at(&words, 0));
    return is_banner(&words) || (words.count > name + 1 && words.at[name].text[0] == '/' &&
                                 action_named(words.at[name + 1]));
}

static int read_time(uint64_t from, struct field microseconds, uint64_t *time,
                     struct dcd_error *error)
{
    if (field_scaled(microseconds, "time", MICROSECOND, time, error))
        return -EINVAL;
    if (__builtin_add_overflow(*time, from, time))
        return field_refuse(microseconds, "time", "is too large", error);
    return 0;
}

/* Gives the place of the last word after `name` that is an action, or of the one that should be. */
static size_t find_action(const struct fields *words, size_t name)
{
    for (size_t place = words->count; place > name + 1; place--)
        if (action_named(words->at[place - 1]))
            return place - 1;
    return name + 1;
}

static int read_entry(const struct iolog *log, const struct fields *words, struct entry *entry,
                      struct dcd_error *error)
{
    bool timed = log->version ? log->version == 3 : field_is_number(field_at(words, 0));
    size_t name = timed ? 1 : 0;
    size_t place = find_action(words, name);

    *entry = (struct entry){.action = action_named(field_at(words, place)), .time = log->clock};
    if (!entry->action)
        return field_refuse(field_at(words, place), "action", "is not one of fio's", error);
    if (timed && read_time(log->origin, words->at[0], &entry->time, error))
        return -EINVAL;

    struct field last = words->at[place - 1];
    entry->file = words->at[name];
    entry->file.length = (size_t)(last.text + last.length - entry->file.text);
    if (entry->file.length >= TRACE_MAX_NAME_BYTES)
        return field_refuse(entry->file, "file name", "is too long", error);
    size_t end = place + (entry->action->has_range ? 3 : 1);
    if (words->count > end)
        return field_refuse(words->at[end], "word", "comes after the end of the action", error);
    if (!timed && field_is(words->at[place], "wait"))
        return read_time(log->clock, field_at(words, place + 1), &entry->time, error);
    if (entry->action->kind < TRACE_FLUSH &&
        (field_whole(field_at(words, place + 1), "offset", &entry->offset, error) ||
         field_whole(field_at(words, place + 2), "length", &entry->bytes, error)))
        return -EINVAL;
    return 0;
}

static unsigned hash_name(struct field name)
{
    uint64_t hash = 0;
    for (size_t i = 0; i < name.length; i++)
        hash = scatter(hash + (unsigned char)name.text[i]);
    return (unsigned)(hash % NAME_BITS);
}

/* Whether a line could be the next of the same job. */
static bool follows_on(const struct iolog *log, const struct entry *entry)
{
    unsigned name = hash_name(entry->file);
    /* After a tear the job's clock is unknown, but a time that has lost digits is far too early. */
    uint64_t earliest =
        log->after_tear ? log->origin + (log->latest - log->origin) / 8 : log->clock;

    return (entry->time >= earliest || (log->after_tear && !log->after_close)) &&
           (log->names[name / CHAR_BIT] & 1U << name % CHAR_BIT ||
            strcmp(entry->action->name, "add") == 0);
}

/* A job's last buffer is short, and ends with a `close`. Others begin where it ends. */
static void end_job(struct iolog *log)
{
    log->buffer_start = log->last_end;
    log->running -= log->running > 0;
}

/* Whether a buffer begins within these bytes. */
static bool meets_buffer(const struct iolog *log, uint64_t start, uint64_t end)
{
    return round_up(start - log->buffer_start, BUFFER_BYTES) < end - log->buffer_start;
}

static int leave_torn_line(struct trace_parser *parser, const char *line)
{
    struct iolog *log = parser->state;

    parser->remarks.torn_lines++;
    log->after_tear = true;
    /* It may be the end of that word, or only the line ending after it. */
    log->after_close =
        line[strlen(line) - 1] == 'e' || meets_buffer(log, parser->line_end - 1, parser->line_end);
    return LINE_OTHER;
}

/*
 * A whole log that follows another may be a later run or a job that ran beside it. Had the earlier
 * one filled a buffer, two jobs would probably have been mingled.
 */
static void start_whole_log(struct trace_parser *parser, uint64_t start)
{
    struct iolog *log = parser->state;
    enum trace_logs wanted = parser->options->logs;
    bool follows_short = !log->mingled && start - log->buffer_start < BUFFER_BYTES;

    log->alongside = wanted == TRACE_LOGS_GUESSED ? follows_short && log->version == 3
                                                  : wanted == TRACE_LOGS_TOGETHER;
    if (log->alongside)
        parser->remarks.logs_together++;
    else
        log->origin = log->latest;
    parser->remarks.logs_in_turn += !log->alongside && log->latest > 0;
    log->mingled = false;
    log->running = 0;
}

/* `start` is the banner's place in the file. */
static int start_log(struct trace_parser *parser, uint64_t start, struct field version,
                     struct dcd_error *error)
{
    struct iolog *log = parser->state;
    bool amid_line = start > parser->line_start;

    if (!field_is(version, "2") && !field_is(version, "3"))
        return field_refuse(version, "iolog version", "is neither 2 nor 3", error);
    if (log->after_close && !amid_line && log->mingled)
        end_job(log);
    else if (log->after_close && !amid_line)
        log->running = 0;
    bool mingles = log->running && meets_buffer(log, start, start + 1);
    if (mingles) {
        log->mingled = log->alongside = true;
        parser->remarks.logs_mingled++;
        parser->remarks.torn_lines += amid_line;
    } else if (log->last_end) {
        start_whole_log(parser, start);
    }
    log->running++;
    log->buffer_start = start;
    log->clock = log->origin;
    log->after_close = log->after_tear = false;
    log->version = field_is(version, "2") ? 2 : 3;
    if (amid_line && !mingles)
        return FAIL(error, -EINVAL, "the line is cut short, and another log begins in it");
    return LINE_OTHER;
}

/* Gives the version of a banner that ends the line, or an empty field. */
static struct field final_banner(const char *line)
{
    size_t length = strlen(line);
    struct fields words;

    if (length < strlen(BANNER) || line[length - 1] != 'g')
        return (struct field){"", 0};
    fields_split_words(line + length - strlen(BANNER), &words);
    return is_banner(&words) ? words.at[2] : (struct field){"", 0};
}

static int take_entry(struct trace_parser *parser, const struct entry *entry,
                      struct trace_event *event)
{
    struct iolog *log = parser->state;

    log->clock = entry->time;
    log->latest = max_u64(log->latest, entry->time);
    log->after_close = strcmp(entry->action->name, "close") == 0;
    log->after_tear = false;
    if (!entry->action->has_range) {
        unsigned name = hash_name(entry->file);
        log->names[name / CHAR_BIT] |= (uint8_t)(1U << name % CHAR_BIT);
        parser->remarks.cut_off = !log->after_close;
    }
    if (entry->action->kind == NO_REQUEST)
        return LINE_OTHER;
    field_show(entry->file, event->device, sizeof event->device);
    event->alongside = log->alongside;
    event->request = (struct trace_request){.time = entry->time,
                                            .offset = entry->offset,
                                            .bytes = entry->bytes,
                                            .kind = entry->action->kind};
    return LINE_REQUEST;
}

static int read_mingled(struct trace_parser *parser, const char *line, const struct fields *words,
                        struct trace_event *event, struct dcd_error *error)
{
    struct iolog *log = parser->state;
    struct entry entry;
    bool follows = read_entry(log, words, &entry, NULL) == 0 && follows_on(log, &entry);

    /* What is left of a line may be only its ending, which comes as a blank line before this. */
    if (log->after_close && (!follows || parser->line_start > log->last_end))
        end_job(log);
    if (meets_buffer(log, log->last_end, parser->line_end))
        return leave_torn_line(parser, line);
    if (!follows)
        return FAIL(error, -EINVAL,
                    "several jobs wrote this log at once, and their lines cannot be told apart "
                    "here. It is best to give each job its own write_iolog, and join the files");
    return take_entry(parser, &entry, event);
}

static int read_line(struct trace_parser *parser, const char *line, struct trace_event *event,
                     struct dcd_error *error)
{
    const struct iolog *log = parser->state;
    struct fields words;
    struct entry entry;

    fields_split_words(line, &words);
    if (is_banner(&words))
        return start_log(parser, parser->line_start, words.at[2], error);
    struct field version = final_banner(line);
    if (version.length)
        return start_log(parser, parser->line_end - sizeof BANNER, version, error);
    if (log->mingled)
        return read_mingled(parser, line, &words, event, error);
    return read_entry(log, &words, &entry, error) ? -EINVAL : take_entry(parser, &entry, event);
}

static int fio_parse(struct trace_parser *parser, const char *line, struct trace_event *event,
                     struct dcd_error *error)
{
    struct iolog *log = parser->state;
    int result = read_line(parser, line, event, error);

    log->last_end = parser->line_end;
    return result;
}

const struct trace_format fio_format = {"fio", sizeof(struct iolog), fio_resembles, fio_parse};
