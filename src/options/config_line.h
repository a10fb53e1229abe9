/* Takes a line of a config file apart, with no regard to what the options mean. */
#ifndef DCD_OPTIONS_CONFIG_LINE_H
#define DCD_OPTIONS_CONFIG_LINE_H

#include <stdbool.h>

#include "dcd.h"

struct config_line {
    const char *name; /* NULL for a blank line, a comment, a rule or a [section] */
    const char *value;
    char separator; /* '=', ':', ',', ';', '|', or ' ' for white space or none */
    bool quoted;    /* the value was in quotes */
};

/* Cuts `text` up in place. */
int config_line_split(char *text, struct config_line *line, struct dcd_error *error);

#endif
