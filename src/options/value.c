/* An option's value, from text and back. */
#include <assert.h>
#include <errno.h>
#include <string.h>

#include "base/error.h"
#include "options/options.h"
#include "options/table.h"

static_assert(sizeof(enum io_method) == sizeof(unsigned), "a choice is stored as unsigned");

/* The alternatives in a row's syntax. */
struct words {
    char text[64];
    const char *at[POLICY_COUNT];
    unsigned count;
};

static void split_syntax(const struct option_row *row, struct words *words)
{
    *words = (struct words){0};
    (void)snprintf(words->text, sizeof words->text, "%s", row->info.syntax);
    for (char *rest = words->text; rest; words->count++) {
        assert(words->count < COUNT_OF(words->at));
        words->at[words->count] = strsep(&rest, "|");
    }
}

/* People write a switch in several ways. Gives 1 for on, 0 for off, and -1 for neither. */
static int switch_position(const char *text)
{
    static const char *const names[] = {"off", "on", "false", "true", "no", "yes", "0", "1"};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (same_word(names[i], text))
            return (int)(i % 2);
    return -1;
}

static int store_choice(const struct option_row *row, void *field, const char *text,
                        struct dcd_error *error)
{
    struct words words;
    split_syntax(row, &words);
    struct suggestion suggestion = {.typed = text};
    int position = switch_position(text);
    for (unsigned i = 0; i < words.count; i++) {
        const char *word = words.at[i];
        suggestion_consider(&suggestion, word);
        if (!same_word(word, text) && (position < 0 || position != switch_position(word)))
            continue;
        if (row->kind == VALUE_BOOLEAN)
            *(bool *)field = position == 1;
        else
            memcpy(field, &i, sizeof i);
        return 0;
    }
    if (suggestion.nearest)
        return FAIL(error, -EINVAL, "%s=%s is not one of %s; did you mean '%s'?", row->info.name,
                    text, row->info.syntax, suggestion.nearest);
    return FAIL(error, -EINVAL, "%s=%.80s is not known; give one of %s", row->info.name, text,
                row->info.syntax);
}

static int check_limits(const struct option_row *row, uint64_t value, const char *text,
                        struct dcd_error *error)
{
    const char *name = row->info.name;
    char limit[QUANTITY_TEXT_BYTES];
    if (value < row->least)
        return FAIL(error, -ERANGE, "%s=%.80s is too small; give at least %s", name, text,
                    quantity_format(row->quantity, row->least, limit));
    if (row->most && value > row->most)
        return FAIL(error, -ERANGE, "%s=%.80s is too large; give at most %s", name, text,
                    quantity_format(row->quantity, row->most, limit));
    if (value > INT64_MAX)
        return FAIL(error, -ERANGE, "%s=%.80s is too large; give less than 8E", name, text);
    if (row->multiple && value % row->multiple)
        return FAIL(error, -EINVAL, "%s=%.80s is not aligned; give a multiple of %s", name, text,
                    quantity_format(row->quantity, row->multiple, limit));
    if (row->power_of_two && (value & (value - 1)))
        return FAIL(error, -EINVAL, "%s=%.80s is not a power of two; give one, such as 512K or 1M",
                    name, text);
    return 0;
}

static int store_number(const struct option_row *row, uint64_t *field, const char *text,
                        struct dcd_error *error)
{
    bool takes_auto = strstr(row->info.syntax, "|auto");
    bool takes_off = strstr(row->info.syntax, "|off");
    if (takes_auto && same_word(text, "auto")) {
        *field = SETTING_AUTO;
        return 0;
    }
    if (takes_off && strcmp(text, "0") != 0 && switch_position(text) == 0) {
        *field = SETTING_OFF;
        return 0;
    }
    uint64_t value = UINT64_MAX; /* stays so on overflow, which the limits then refuse */
    if (quantity_parse(row->quantity, text, &value) == -EINVAL)
        return FAIL(error, -EINVAL, "%s=%.80s is not valid; give %s%s%s", row->info.name, text,
                    quantity_example(row->quantity), takes_auto ? ", or auto" : "",
                    takes_off ? ", or off" : "");
    int result = check_limits(row, value, text, error);
    if (!result)
        *field = value;
    return result;
}

static int store_path(const struct option_row *row, char *field, const char *text,
                      const char *folder, struct dcd_error *error)
{
    const char *name = row->info.name;
    bool takes_uri = strstr(row->info.syntax, "|URI");
    bool takes_none = strstr(row->info.syntax, "|" NO_DEVICE);
    if (takes_none && same_word(text, NO_DEVICE)) {
        memcpy(field, NO_DEVICE, sizeof NO_DEVICE);
        return 0;
    }
    /* A replace would make a file of that name, and put it in. */
    if (takes_none && switch_position(text) >= 0)
        return FAIL(error, -EINVAL,
                    "%s=%s is not a switch; give a path or none, or ./%s for a file of that name",
                    name, text, text);
    if (is_uri(text) && !takes_uri)
        return FAIL(error, -EINVAL, "%s must be local, so it cannot be a URI; give a path", name);
    if (is_uri(text) && !is_nbd_uri(text))
        return FAIL(error, -EINVAL,
                    "%s=%.80s is not an NBD URI; give a path, nbd://HOST or "
                    "nbd+unix:///?socket=PATH",
                    name, text);

    char path[OPTION_VALUE_BYTES];
    int result = path_absolute(text, folder, path);
    if (result == -ENAMETOOLONG)
        return FAIL(error, result, "the path of %s is too long; give one of at most %d bytes", name,
                    OPTION_VALUE_BYTES - 1);
    if (result)
        return FAIL(error, result, "cannot find the working directory; give %s an absolute path",
                    name);
    memcpy(field, path, strlen(path) + 1);
    return 0;
}

int row_store(const struct option_row *row, struct dcd_options *options, const char *text,
              const char *folder, struct dcd_error *error)
{
    void *field = (char *)options + row->field;
    if (!*text)
        return FAIL(error, -EINVAL, "%s has no value; write %s=%s", row->info.name, row->info.name,
                    row->info.syntax);
    if (row->kind == VALUE_PATH)
        return store_path(row, field, text, folder, error);
    if (row->kind == VALUE_NUMBER)
        return store_number(row, field, text, error);
    return store_choice(row, field, text, error);
}

static const char *number_text(const struct option_row *row, uint64_t value,
                               char digits[QUANTITY_TEXT_BYTES])
{
    if (value == SETTING_AUTO)
        return "auto";
    if (value == SETTING_OFF)
        return "off";
    if (value == 0 && !row->info.fallback)
        return "";
    return quantity_format(row->quantity, value, digits);
}

static const char *choice_text(const struct option_row *row, const void *field, struct words *words)
{
    unsigned place;
    memcpy(&place, field, sizeof place);
    split_syntax(row, words);
    assert(place < words->count);
    return words->at[place];
}

static void format_field(const struct option_row *row, const void *field,
                         char text[OPTION_VALUE_BYTES])
{
    char digits[QUANTITY_TEXT_BYTES];
    struct words words;
    const char *value = field;
    if (row->kind == VALUE_NUMBER)
        value = number_text(row, *(const uint64_t *)field, digits);
    else if (row->kind == VALUE_CHOICE)
        value = choice_text(row, field, &words);
    else if (row->kind == VALUE_BOOLEAN)
        value = *(const bool *)field ? "true" : "false";
    (void)snprintf(text, OPTION_VALUE_BYTES, "%s", value);
}

void option_format(const struct option_info *option, const struct dcd_options *options,
                   char text[OPTION_VALUE_BYTES])
{
    format_field(row_of(option), (const char *)options + row_of(option)->field, text);
}

bool option_format_setting(const struct option_info *option, const struct settings *settings,
                           char text[OPTION_VALUE_BYTES])
{
    const struct option_row *row = row_of(option);
    if (!row_is_setting(row))
        return false;
    size_t offset = row->field - offsetof(struct dcd_options, settings);
    format_field(row, (const char *)settings + offset, text);
    return true;
}
