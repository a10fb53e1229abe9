#include "options/config_line.h"

#include <errno.h>
#include <string.h>

#include "base/error.h"
#include "base/text.h"
#include "base/units.h"

#define SEPARATORS "=:,;|"
#define PADDING ",; \t" /* what a spreadsheet leaves of empty cells */

/* Word processors turn straight quotes into the last two. */
static const struct quotes {
    const char *open, *close;
} known_quotes[] = {
    {"\"", "\""},
    {"'", "'"},
    {"\xe2\x80\x9c", "\xe2\x80\x9d"},
    {"\xe2\x80\x98", "\xe2\x80\x99"},
};

static const struct quotes *opening_quote(const char *text)
{
    for (size_t i = 0; i < COUNT_OF(known_quotes); i++)
        if (strncmp(text, known_quotes[i].open, strlen(known_quotes[i].open)) == 0)
            return &known_quotes[i];
    return NULL;
}

/* Leaves at `text` what its quotes hold; a doubled quote stands for one. `*rest` follows them. */
static int unquote(char *text, char **rest, struct dcd_error *error)
{
    const struct quotes *quotes = opening_quote(text);
    size_t close_bytes = strlen(quotes->close);
    char *from = text + strlen(quotes->open);
    while (*from) {
        if (strncmp(from, quotes->close, close_bytes) == 0) {
            from += close_bytes;
            if (strncmp(from, quotes->close, close_bytes) != 0) {
                *text = '\0';
                *rest = from;
                return 0;
            }
        }
        *text++ = *from++;
    }
    return FAIL(error, -EINVAL, "a quote is opened and not closed; close it on the same line");
}

static bool says_nothing(const char *text)
{
    text += strspn(text, PADDING);
    return !*text || *text == '#';
}

static bool is_decoration(const char *text)
{
    bool comment = *text == ';' || strncmp(text, "//", 2) == 0;
    bool rule = !text[strspn(text, "-=_*\"" PADDING)];
    const char *bracket = strchr(text, ']');
    bool section = *text == '[' && bracket && says_nothing(bracket + 1);
    return says_nothing(text) || comment || rule || section;
}

/* A comment needs white space before it, since a path may hold '#' or ';'. */
static char *cut_comment_and_padding(char *text)
{
    size_t length = 0;
    while (text[length] &&
           !(strchr(" \t", text[length]) && text[length + 1] && strchr("#;", text[length + 1])))
        length++;
    while (length && strchr(PADDING, text[length - 1]))
        length--;
    text[length] = '\0';
    return text_trim(text);
}

static int take_value(char *text, struct config_line *line, struct dcd_error *error)
{
    char *value = text_trim(text);
    line->quoted = opening_quote(value);
    if (!line->quoted) {
        line->value = value > text && *value == '#' ? "" : cut_comment_and_padding(value);
        return 0;
    }
    char *rest;
    int result = unquote(value, &rest, error);
    if (result)
        return result;
    line->value = value;
    rest = cut_comment_and_padding(rest);
    if (!says_nothing(rest))
        return FAIL(error, -EINVAL, "'%.80s' follows the closing quote; move it inside or drop it",
                    rest);
    return 0;
}

/* Takes the separator and the value from `rest`, which the name ends at or before. */
static int take_rest(char *name, char *rest, struct config_line *line, struct dcd_error *error)
{
    char *value = rest + strspn(rest, " \t");
    line->separator = ' ';
    if (*value && strchr(SEPARATORS, *value))
        line->separator = *value++;
    if (value > rest)
        *rest = '\0';
    line->name = text_trim(name);
    return take_value(value, line, error);
}

static int split_plain(char *text, struct config_line *line, struct dcd_error *error)
{
    return take_rest(text, text + strcspn(text, SEPARATORS " \t"), line, error);
}

int config_line_split(char *text, struct config_line *line, struct dcd_error *error)
{
    *line = (struct config_line){.value = ""};
    text = text_trim(text);
    if (is_decoration(text))
        return 0;
    if (!opening_quote(text))
        return split_plain(text, line, error);

    char *rest;
    int result = unquote(text, &rest, error);
    if (result)
        return result;
    text = text_trim(text);
    if (is_decoration(text))
        return 0;
    /* A spreadsheet quotes a whole line that it holds in one cell. */
    if (says_nothing(rest))
        return split_plain(text, line, error);
    return take_rest(text, rest, line, error);
}
