/*
 * The output of nbdkit's log filter: "DATE TIME [connection=N] ACTION KEY=VALUE... [...]". A call
 * ends in three dots, and its answer begins with them. Each export is a device. Newer versions
 * write "!" for the date and time where they have none.
 */
#include <ctype.h>
#include <errno.h>
#include <string.h>
#include <time.h>

#include "base/error.h"
#include "replay/trace/format.h"

#define CONNECTIONS 1024 /* the latest ones, whose exports are remembered */
#define DEFAULT_EXPORT "default"

struct connections {
    struct connection {
        uint64_t number;
        char export[TRACE_MAX_NAME_BYTES];
    } table[CONNECTIONS];
    uint64_t time; /* of the last line that had one */
};

static const char *const request_names[TRACE_KINDS] = {[TRACE_READ] = "Read",
                                                       [TRACE_WRITE] = "Write",
                                                       [TRACE_ZERO] = "Zero",
                                                       [TRACE_TRIM] = "Trim",
                                                       [TRACE_FLUSH] = "Flush"};
static const char *const other_names[] = {"Ready",   "Fork",    "Preconnect", "ListExports",
                                          "Connect", "Extents", "Cache",      "Disconnect"};

static size_t place_among(struct field word, const char *const *names, size_t count)
{
    size_t place = 0;
    while (place < count && !field_is(word, names[place]))
        place++;
    return place;
}

static bool is_other_action(struct field word)
{
    return field_drop_prefix(&word, "...") ||
           place_among(word, other_names, COUNT_OF(other_names)) < COUNT_OF(other_names);
}

static struct field value_of(const struct fields *words, const char *key)
{
    for (size_t i = 0; i < words->count; i++) {
        struct field word = words->at[i];
        if (field_drop_prefix(&word, key))
            return word;
    }
    return (struct field){"", 0};
}

static size_t stamp_words(const struct fields *words)
{
    return field_is(field_at(words, 0), "!") ? 1 : 2;
}

static bool nbdkit_resembles(const char *line)
{
    struct fields words;
    fields_split_words(line, &words);
    return value_of(&words, "connection=").length ||
           ((isdigit((unsigned char)*line) || *line == '!') &&
            is_other_action(field_at(&words, stamp_words(&words))));
}

static int read_time(struct field date, struct field clock, uint64_t *time, struct dcd_error *error)
{
    char text[32];
    struct tm parts = {0};

    field_show(date, text, sizeof text);
    const char *rest = strptime(text, "%Y-%m-%d", &parts);
    if (!rest || *rest || parts.tm_year < 70 || parts.tm_year > 500)
        return field_refuse(date, "date", "is not YYYY-MM-DD, from 1970 to 2400", error);

    field_show(clock, text, sizeof text);
    rest = strptime(text, "%H:%M:", &parts);
    if (!rest || field_seconds((struct field){rest, strlen(rest)}, "", time, NULL) ||
        *time >= 61 * SECOND)
        return field_refuse(clock, "time", "is not HH:MM:SS", error);
    *time += (uint64_t)timegm(&parts) * SECOND;
    return 0;
}

static void note_export(struct connection *connection, uint64_t number, const char *line)
{
    static const char key[] = " export=";
    const char *start = strcasestr(line, key);
    const char *end = start ? strcasestr(start, " tls=") : NULL;
    struct field name = {"", 0};

    if (end)
        name = (struct field){start + strlen(key), (size_t)(end - start) - strlen(key)};
    if (name.length >= 2 && field_drop_prefix(&name, "\""))
        name.length--;
    connection->number = number;
    field_show(name, connection->export, sizeof connection->export);
}

static int read_call(const struct fields *words, struct trace_request *request,
                     struct dcd_error *error)
{
    if (request->kind != TRACE_FLUSH &&
        (field_whole(value_of(words, "offset="), "offset", &request->offset, error) ||
         field_whole(value_of(words, "count="), "count", &request->bytes, error)))
        return -EINVAL;
    if (!field_is(words->at[words->count - 1], "..."))
        return FAIL(error, -EINVAL, "the call is cut short: it does not end in '...'");
    if (field_is(value_of(words, "fua="), "1"))
        request->flags |= TRACE_FUA;
    if (field_is(value_of(words, "trim="), "1"))
        request->flags |= TRACE_MAY_TRIM;
    return LINE_REQUEST;
}

static bool is_failed_request(const struct fields *words, struct field action)
{
    return field_drop_prefix(&action, "...") &&
           place_among(action, request_names, TRACE_KINDS) < TRACE_KINDS &&
           field_is(value_of(words, "return="), "-1");
}

/* A log that was cut off amid a line, and then joined to another. An export may have any name. */
static bool holds_two_lines(struct field action)
{
    return !field_is(action, "Connect") && !field_is(action, "...ListExports") &&
           strcasestr(action.text, " connection=");
}

static int nbdkit_parse(struct trace_parser *parser, const char *line, struct trace_event *event,
                        struct dcd_error *error)
{
    struct connections *connections = parser->state;
    struct fields words;
    uint64_t number = 0;

    fields_split_words(line, &words);
    size_t stamp = stamp_words(&words);
    struct field source = field_at(&words, stamp);
    bool connected = field_drop_prefix(&source, "connection=");
    event->request.time = connections->time;
    if ((stamp == 2 &&
         read_time(field_at(&words, 0), field_at(&words, 1), &event->request.time, error)) ||
        (connected && field_whole(source, "connection", &number, error)))
        return -EINVAL;
    connections->time = event->request.time;

    struct connection *connection = &connections->table[number % CONNECTIONS];
    struct field action = field_at(&words, stamp + connected);
    if (holds_two_lines(action))
        return FAIL(error, -EINVAL, "the line is cut short, and another begins in it");
    if (field_is(action, "Connect"))
        note_export(connection, number, line);
    parser->remarks.failed_requests += is_failed_request(&words, action);
    if (is_other_action(action))
        return LINE_OTHER;
    event->request.kind = (enum trace_kind)place_among(action, request_names, TRACE_KINDS);
    if (event->request.kind == TRACE_KINDS)
        return field_refuse(action, "action", "is not one that nbdkit logs", error);

    bool named = connection->number == number && *connection->export;
    const char *export = named ? connection->export : DEFAULT_EXPORT;
    memcpy(event->device, export, strlen(export) + 1);
    return read_call(&words, &event->request, error);
}

const struct trace_format nbdkit_format = {"nbdkit", sizeof(struct connections), nbdkit_resembles,
                                           nbdkit_parse};
