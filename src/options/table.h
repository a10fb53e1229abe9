/* The rows of the table of options, for the files of this folder. */
#ifndef DCD_OPTIONS_TABLE_H
#define DCD_OPTIONS_TABLE_H

#include "options/options.h"

enum value_kind {
    VALUE_PATH,   /* char[OPTION_VALUE_BYTES] */
    VALUE_NUMBER, /* uint64_t */
    VALUE_CHOICE, /* an enum, whose values are the places of the words in `info.syntax` */
    VALUE_BOOLEAN /* bool */
};

/* A number also takes "auto" and "off" where `info.syntax` lists them. */
struct option_row {
    struct option_info info;
    size_t field; /* its offset in struct dcd_options */
    enum value_kind kind;
    enum quantity quantity;
    uint64_t least, most, multiple; /* the last two may be 0, for no such rule */
    bool power_of_two;
};

static inline const struct option_row *row_of(const struct option_info *option)
{
    return (const struct option_row *)option;
}

/* The row's bit in `set_directly` and `set_by_file`. */
uint64_t row_bit(const struct option_row *row);
bool row_is_setting(const struct option_row *row);
/* Fails for an unknown name, and suggests the nearest. */
int row_find(const char *name, const struct option_row **row, struct dcd_error *error);

/*
 * Parses `text` into the row's field, which a failure leaves as it was. Relative paths start from
 * `folder`, or from the working directory if that is NULL.
 */
int row_store(const struct option_row *row, struct dcd_options *options, const char *text,
              const char *folder, struct dcd_error *error);

#endif
