/* Finds a trace's format, and decides what becomes of each line that holds no request. */
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/error.h"
#include "replay/trace/format.h"

#define MAX_TITLES 20
#define FORMAT_NAMES "msr, spc, blkparse, fio or nbdkit"
#define FORMATS                                                                                    \
    "MSR Cambridge CSV, SPC, blkparse's default text, a fio iolog or the output of nbdkit's log "  \
    "filter"
#define END_OF_FILE_MARK "\x1a"

/* The tables come last, since any row of numbers resembles them. */
static const struct trace_format *const formats[] = {&fio_format, &nbdkit_format, &blkparse_format,
                                                     &msr_format, &spc_format};

static const struct trace_format *format_named(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(formats); i++)
        if (strcasecmp(formats[i]->name, name) == 0)
            return formats[i];
    return NULL;
}

static const struct trace_format *format_of(const char *line, const char *wanted)
{
    for (size_t i = 0; i < COUNT_OF(formats); i++)
        if (formats[i]->resembles(line))
            return wanted ? format_named(wanted) : formats[i];
    return NULL;
}

/* Undoes what editors and spreadsheets do to a line. Gives NULL if nothing is left to read. */
static char *tidy(char *line)
{
    static const char no_break_space[] = "\xc2\xa0";

    line = text_trim(line);
    for (char *found = strstr(line, no_break_space); found; found = strstr(found, no_break_space)) {
        *found++ = ' ';
        memmove(found, found + 1, strlen(found));
    }
    char *quote = *line == '"' ? strchr(line + 1, '"') : NULL;
    if (quote && !quote[1]) {
        *quote = '\0';
        line = text_trim(line + 1);
    }
    bool blank = !line[strspn(line, " \t,;|\"" END_OF_FILE_MARK)];
    /* A row that opens with a spreadsheet's "#REF!" is damage, not a comment. */
    bool comment = *line == '#' && !(isupper((unsigned char)line[1]) && format_of(line, NULL));
    return blank || comment ? NULL : line;
}

static void notice(const struct trace_parser *parser, const char *what, const char *why)
{
    struct dcd_error message;
    error_describe(&message, "%s:%" PRIu64 ": %s: %s", text_name(parser->text), parser->line_number,
                   what, why);
    if (parser->options->notice)
        parser->options->notice(parser->options->context, message.message);
}

static int refuse_unknown(const struct trace_parser *parser, struct dcd_error *error)
{
    return FAIL(error, -EINVAL, "%s: no trace was found up to line %" PRIu64 ". Give " FORMATS,
                text_name(parser->text), parser->line_number);
}

/* Leaves the format unknown if the line is a title. */
static int detect(struct trace_parser *parser, const char *line, struct dcd_error *error)
{
    const struct trace_format *format = format_of(line, parser->options->format);
    if (!format) {
        char shown[64];
        if (++parser->titles > MAX_TITLES)
            return refuse_unknown(parser, error);
        field_show((struct field){line, strlen(line)}, shown, sizeof shown);
        notice(parser, "taken for a title", shown);
        return 0;
    }
    parser->state = calloc(1, format->state_bytes);
    if (!parser->state)
        return FAIL(error, -ENOMEM, "out of memory");
    parser->format = format;
    return 0;
}

static int parse(struct trace_parser *parser, const char *line, struct trace_event *event,
                 struct dcd_error *cause)
{
    const struct trace_request *request = &event->request;

    event->request = (struct trace_request){0};
    event->alongside = false;
    int content = parser->format->parse(parser, line, event, cause);
    if (content != LINE_REQUEST)
        return content;
    if (request->bytes > TRACE_MAX_REQUEST_BYTES)
        return FAIL(cause, -EINVAL, "a request of %" PRIu64 " bytes is above the limit of 4 GiB",
                    request->bytes);
    if (request->offset > TRACE_MAX_DEVICE_BYTES - request->bytes)
        return FAIL(cause, -EINVAL, "a request at byte %" PRIu64 " ends past the limit of 1 PiB",
                    request->offset);
    return LINE_REQUEST;
}

static int take_line(struct trace_parser *parser, const char *line, struct trace_event *event,
                     struct dcd_error *error)
{
    int result = parser->format ? 0 : detect(parser, line, error);
    if (!parser->format)
        return result;

    struct dcd_error cause;
    result = parse(parser, line, event, &cause);
    parser->has_request |= result == LINE_REQUEST;
    if (result >= 0)
        return result;
    if (!parser->options->skip_bad_lines)
        return FAIL(error, result,
                    "%s:%" PRIu64 ": %s (read as %s). Mend the line, or pass --skip-bad-lines%s",
                    text_name(parser->text), parser->line_number, cause.message,
                    parser->format->name,
                    parser->has_request ? "" : ". If that is not its format, give " FORMATS);
    parser->skipped_lines++;
    notice(parser, "skipped", cause.message);
    return LINE_OTHER;
}

/* For what is not text, in the two ways that the tools themselves write such a file. */
static int add_remedy(const struct trace_parser *parser, int result, struct dcd_error *error)
{
    if (!error)
        return result;
    struct dcd_error cause = *error;
    if (result == -E2BIG && parser->format == &nbdkit_format)
        return FAIL(error, result,
                    "%s:%" PRIu64 ": the line is too long. If it is an answer to Extents, which is "
                    "not replayed, leave those out with grep -v Extents",
                    text_name(parser->text), parser->line_number + 1);
    if (result == -EILSEQ && !parser->format)
        return FAIL(error, result, "%s (what blktrace writes must first go through blkparse)",
                    cause.message);
    return result;
}

int trace_parser_next(struct trace_parser *parser, struct trace_event *event,
                      struct dcd_error *error)
{
    const char *wanted = parser->options->format;
    if (!parser->format && wanted && !format_named(wanted))
        return FAIL(error, -EINVAL, "'%s' is not a format of trace. Use " FORMAT_NAMES, wanted);

    struct text_line line;
    int result;
    while ((result = text_read_line(parser->text, &line, error)) > 0) {
        parser->line_number = line.number;
        parser->line_start = parser->line_end;
        parser->line_end += line.length + 1;
        const char *text = tidy(line.text);
        result = text ? take_line(parser, text, event, error) : LINE_OTHER;
        if (result != LINE_OTHER)
            return result;
    }
    if (result < 0)
        return add_remedy(parser, result, error);
    return !parser->format && parser->titles ? refuse_unknown(parser, error) : 0;
}

void trace_parser_free(struct trace_parser *parser)
{
    free(parser->state);
    parser->state = NULL;
}
