/* Cuts a line of a trace into fields, without changing it, and reads numbers from them. */
#ifndef DCD_REPLAY_TRACE_FIELDS_H
#define DCD_REPLAY_TRACE_FIELDS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "dcd.h"

#define MAX_FIELDS 64

struct field {
    const char *text; /* not terminated */
    size_t length;
};

/* Fields past `count` are empty, and those past MAX_FIELDS are left out. */
struct fields {
    size_t count;
    struct field at[MAX_FIELDS];
};

/* Words: any run of white space, commas, semicolons, bars and quotes parts them. */
void fields_split_words(const char *line, struct fields *fields);
/*
 * A row of a table, whose cells may be quoted, padded or empty. `*separator` starts as a space and
 * carries over to rows that are too short to show their own.
 */
void fields_split_row(const char *line, char *separator, struct fields *fields);
struct field field_at(const struct fields *fields, size_t index);

/* These ignore letter case. */
bool field_is(struct field field, const char *word);
bool field_drop_prefix(struct field *field, const char *prefix);

bool field_is_number(struct field field);
/* These name the field as `what` when they fail. */
int field_whole(struct field field, const char *what, uint64_t *value, struct dcd_error *error);
/* A whole number of units, such as sectors. */
int field_scaled(struct field field, const char *what, uint64_t unit, uint64_t *value,
                 struct dcd_error *error);
int field_seconds(struct field field, const char *what, uint64_t *time, struct dcd_error *error);
/* Gives -EINVAL and says "the WHAT 'FIELD' COMPLAINT", or that it is missing. */
int field_refuse(struct field field, const char *what, const char *complaint,
                 struct dcd_error *error);

/* Copies as much as fits, with '?' for what a terminal would obey. */
void field_show(struct field field, char *text, size_t capacity);

#endif
