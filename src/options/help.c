/* The table of options, for --help. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "options/table.h"

#define INDENT 6
#define COLUMNS 79

/* Continues a paragraph, which has reached `*column`. */
static void print_words(FILE *out, const char *text, size_t *column)
{
    while (*text) {
        size_t length = strcspn(text, " ");
        if (*column == 0 || *column + 1 + length > COLUMNS) {
            (void)fprintf(out, "\n%*s", INDENT - 1, "");
            *column = INDENT - 1;
        }
        (void)fprintf(out, " %.*s", (int)length, text);
        *column += 1 + length;
        text += length + strspn(text + length, " ");
    }
}

void options_print_help(FILE *out, enum option_selection selection)
{
    for (size_t i = 0; option_at(i); i++) {
        const struct option_info *option = option_at(i);
        if ((selection == OPTIONS_LIVE && !option->live) ||
            (selection == OPTIONS_SETTINGS && !row_is_setting(row_of(option))))
            continue;
        (void)fprintf(out, "  %s=%s", option->name, option->syntax);
        if (option->fallback)
            (void)fprintf(out, "  (default %s)", option->fallback);
        size_t column = 0;
        print_words(out, option->help, &column);
        if (option->live && selection == OPTIONS_ALL)
            print_words(out, "(live)", &column);
        (void)fputc('\n', out);
    }
}

int dcd_options_help(char *text, size_t bytes)
{
    char *all = NULL;
    size_t length = 0;
    FILE *out = open_memstream(&all, &length);
    if (!out)
        return -ENOMEM;
    options_print_help(out, OPTIONS_ALL);
    int result = fclose(out) || !all ? -ENOMEM : 0;
    if (!result && (size_t)snprintf(text, bytes, "%s", all) >= bytes)
        result = -ERANGE;
    free(all);
    return result;
}
