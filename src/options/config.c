#include "options/options.h"

#include <errno.h>
#include <iconv.h>
#include <inttypes.h>
#include <string.h>

#include "base/error.h"
#include "options/config_line.h"
#include "options/table.h"

struct config {
    struct dcd_options *options;
    struct dcd_options alone; /* what the file says, overridden or not */
    const char *name, *folder;
    uint64_t line_number;
    bool past_title;
};

static bool is_one_of(const char *word, const char *const *words)
{
    while (*words && !same_word(*words, word))
        words++;
    return *words;
}

/* A spreadsheet's column names, or its hint at the separator. */
static bool is_header(const struct config_line *line)
{
    static const char *const names[] = {"option", "name", "key", "setting", "parameter", NULL};
    return (is_one_of(line->name, names) && same_word(line->value, "value")) ||
           (same_word(line->name, "sep") && strlen(line->value) <= 1);
}

/* Anything that might be an option, even a mistyped one, is not a title. */
static bool could_be_title(const struct config_line *line)
{
    if (line->separator == '=')
        return false;
    bool prose = line->separator == ' ' && !line->quoted && !strpbrk(line->value, "/=.");
    const struct option_info *option = option_named(line->name);
    if (option) /* "Cache for the archive" */
        return row_of(option)->kind == VALUE_PATH && prose && strchr(line->value, ' ');
    struct suggestion suggestion = {.typed = line->name};
    for (size_t i = 0; option_at(i); i++)
        suggestion_consider(&suggestion, option_at(i)->name);
    return !strchr(line->value, '=') &&
           (!suggestion.nearest || (prose && strchr(line->value, ' ')));
}

static void report_title(const struct config *config)
{
    struct dcd_error note;
    error_describe(&note, "%s:%" PRIu64 ": taken for a title; begin it with # to make it a comment",
                   config->name, config->line_number);
    if (config->options->log)
        config->options->log(config->options->log_context, DCD_LOG_WARNING, note.message);
    else
        (void)fprintf(stderr, "dcd: %s\n", note.message);
}

/* A command line pasted whole would otherwise pass for one long path. */
static bool holds_another_option(const char *value)
{
    for (const char *word = value; (word = strpbrk(word, " \t,;")) != NULL;) {
        char name[32];
        size_t length = strcspn(++word, "= \t,;");
        if (word[length] != '=' || length >= sizeof name)
            continue;
        memcpy(name, word, length);
        name[length] = '\0';
        if (option_named(name))
            return true;
    }
    return false;
}

/* In a legacy code page, a path would name another file than the one its writer saw. */
static bool is_utf8(const char *text)
{
    iconv_t converter = iconv_open("UTF-8", "UTF-8");
    if ((intptr_t)converter == -1)
        return true;
    char *from = (char *)text;
    size_t left = strlen(text);
    int stop = E2BIG;
    while (stop == E2BIG) {
        char copy[256];
        char *to = copy;
        size_t room = sizeof copy;
        stop = iconv(converter, &from, &left, &to, &room) == (size_t)-1 ? errno : 0;
    }
    (void)iconv_close(converter);
    return stop == 0;
}

static int check_value(const struct config_line *line, struct dcd_error *error)
{
    if (!is_utf8(line->value))
        return FAIL(error, -EILSEQ, "the value of %s is not UTF-8; save the file as UTF-8",
                    line->name);
    if (line->quoted)
        return 0;
    if (holds_another_option(line->value))
        return FAIL(error, -EINVAL, "several options on one line; give each a line of its own");
    if (strchr(",;|", line->separator) && strchr(line->value, line->separator))
        return FAIL(error, -EINVAL, "more than two columns; keep the name and the value only");
    return 0;
}

static int apply(struct config *config, const struct config_line *line, struct dcd_error *error)
{
    const struct option_row *row;
    int result = row_find(line->name, &row, error);
    if (result)
        return result;
    if (row->field == offsetof(struct dcd_options, config))
        return FAIL(error, -EINVAL, "a config file cannot name another; copy its lines here");
    result = check_value(line, error);
    if (result)
        return result;

    char before[OPTION_VALUE_BYTES];
    char after[OPTION_VALUE_BYTES];
    option_format(&row->info, &config->alone, before);
    result = row_store(row, &config->alone, line->value, config->folder, error);
    if (result)
        return result;
    option_format(&row->info, &config->alone, after);
    if ((config->alone.set_by_file & row_bit(row)) && strcmp(before, after) != 0)
        return FAIL(error, -EINVAL, "%s was set to %.200s on an earlier line; keep one of the two",
                    row->info.name, before);
    config->alone.set_by_file |= row_bit(row);

    config->options->set_by_file |= row_bit(row);
    if (config->options->set_directly & row_bit(row))
        return 0;
    return row_store(row, config->options, line->value, config->folder, error);
}

static int take_line(struct config *config, char *text, struct dcd_error *error)
{
    if (config->line_number > CONFIG_MAX_LINES)
        return FAIL(error, -E2BIG, "a config file has at most %d lines; is this the right file?",
                    CONFIG_MAX_LINES);
    text = text_trim(text);
    bool first = !config->past_title;
    config->past_title |= text[strspn(text, ",;-=*\"")] != '\0';

    struct config_line line;
    int result = config_line_split(text, &line, error);
    if (result || !line.name || (!config->alone.set_by_file && is_header(&line)))
        return result;
    if (first && could_be_title(&line)) {
        report_title(config);
        return 0;
    }
    return apply(config, &line, error);
}

int config_read(struct dcd_options *options, struct text_reader *reader, const char *folder,
                struct dcd_error *error)
{
    struct config config = {.options = options, .name = text_name(reader), .folder = folder};
    options_init(&config.alone);
    for (;;) {
        struct text_line line;
        int result = text_read_line(reader, &line, error);
        if (result <= 0)
            return result;
        config.line_number = line.number;
        struct dcd_error cause;
        result = take_line(&config, line.text, &cause);
        if (result)
            return FAIL(error, result, "%s:%" PRIu64 ": %s", config.name, line.number,
                        cause.message);
    }
}
