/*
 * fio's iolog: "[TIME] FILE ACTION [OFFSET LENGTH]". Version 3 has the time, in microseconds, and
 * version 2 has `wait` lines in its place. Lines are read from the right, as a name may hold
 * spaces.
 */
#include <errno.h>

#include "base/error.h"
#include "sim/trace/format.h"

#define NO_REQUEST TRACE_KINDS

struct iolog {
    uint64_t version; /* 0 if the first line is missing */
    uint64_t origin;  /* where this log starts, if several were joined */
    uint64_t clock;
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

static int read_banner(struct iolog *log, struct field version, struct dcd_error *error)
{
    if (!field_is(version, "2") && !field_is(version, "3"))
        return field_refuse(version, "iolog version", "is neither 2 nor 3", error);
    log->origin = log->clock;
    return field_whole(version, "iolog version", &log->version, error);
}

static int set_clock(struct iolog *log, uint64_t from, struct field microseconds,
                     struct dcd_error *error)
{
    uint64_t time = 0;
    if (field_scaled(microseconds, "time", MICROSECOND, &time, error))
        return -EINVAL;
    if (time > UINT64_MAX - from)
        return field_refuse(microseconds, "time", "is too large", error);
    log->clock = from + time;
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

static int fio_parse(void *state, const char *line, struct trace_event *event,
                     struct dcd_error *error)
{
    struct iolog *log = state;
    struct trace_request *request = &event->request;
    struct fields words;

    fields_split_words(line, &words);
    if (is_banner(&words))
        return read_banner(log, words.at[2], error);
    bool timed = log->version ? log->version == 3 : field_is_number(field_at(&words, 0));
    size_t name = timed ? 1 : 0;
    size_t place = find_action(&words, name);
    const struct action *action = action_named(field_at(&words, place));
    if (!action)
        return field_refuse(field_at(&words, place), "action", "is not one of fio's", error);
    if (timed && set_clock(log, log->origin, words.at[0], error))
        return -EINVAL;

    size_t end = place + (action->has_range ? 3 : 1);
    if (words.count > end)
        return field_refuse(words.at[end], "word", "comes after the end of the action", error);
    if (!timed && field_is(words.at[place], "wait"))
        return set_clock(log, log->clock, field_at(&words, place + 1), error);
    if (action->kind == NO_REQUEST)
        return LINE_OTHER;
    if (action->kind != TRACE_FLUSH &&
        (field_whole(field_at(&words, place + 1), "offset", &request->offset, error) ||
         field_whole(field_at(&words, place + 2), "length", &request->bytes, error)))
        return -EINVAL;

    struct field last = words.at[place - 1];
    struct field file = words.at[name];
    file.length = (size_t)(last.text + last.length - file.text);
    if (file.length >= sizeof event->device)
        return field_refuse(file, "file name", "is too long", error);
    field_show(file, event->device, sizeof event->device);
    request->kind = action->kind;
    request->time = log->clock;
    return LINE_REQUEST;
}

const struct trace_format fio_format = {"fio", sizeof(struct iolog), fio_resembles, fio_parse};
