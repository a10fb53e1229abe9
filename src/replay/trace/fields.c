#include "replay/trace/fields.h"

#include <ctype.h>
#include <errno.h>
#include <string.h>
#include <strings.h>

#include "base/error.h"
#include "base/units.h"

#define BLANKS " \t"
#define SEPARATORS ",;\t|"
#define QUOTES "\"'"
#define FEWEST_SEPARATORS 3
#define NANOSECOND_DIGITS 9
#define LARGEST_EXPONENT 99
#define SHOWN_BYTES 48

static void add_field(struct fields *fields, const char *text, size_t length)
{
    while (length && isblank((unsigned char)text[length - 1]))
        length--;
    for (; length && isblank((unsigned char)*text); length--)
        text++;
    fields->at[fields->count++] = (struct field){text, length};
}

void fields_split_words(const char *line, struct fields *fields)
{
    static const char gaps[] = BLANKS SEPARATORS QUOTES;

    fields->count = 0;
    for (line += strspn(line, gaps); *line && fields->count < MAX_FIELDS;) {
        size_t length = strcspn(line, gaps);
        add_field(fields, line, length);
        line += length + strspn(line + length, gaps);
    }
}

static size_t count_unquoted(const char *line, char wanted)
{
    size_t count = 0;
    bool quoted = false;
    for (; *line; line++) {
        quoted ^= *line == '"';
        count += *line == wanted && !quoted;
    }
    return count;
}

static char find_separator(const char *line, char usual)
{
    size_t most = usual == ' ' && !strchr(line, ' ') ? 0 : FEWEST_SEPARATORS - 1;
    for (const char *candidate = SEPARATORS; *candidate; candidate++) {
        size_t count = strchr(line, *candidate) ? count_unquoted(line, *candidate) : 0;
        if (count > most) {
            most = count;
            usual = *candidate;
        }
    }
    return usual;
}

/* The quote that closes the cell at `start`: the first one with the cell's end behind it. */
static const char *closing_quote(const char *start, const char *ends)
{
    if (!*start || !strchr(QUOTES, *start))
        return NULL;
    for (const char *quote = strchr(start + 1, *start); quote; quote = strchr(quote + 1, *start)) {
        if (quote[1] == *start)
            quote++;
        else if (strchr(ends, quote[1]) || strchr(ends, quote[1 + strspn(quote + 1, " ")]))
            return quote;
    }
    return NULL;
}

void fields_split_row(const char *line, char *separator, struct fields *fields)
{
    *separator = find_separator(line, *separator);
    const char single[] = {*separator, '\0'};
    const char *ends = *separator == ' ' ? BLANKS : single;

    for (fields->count = 0; fields->count < MAX_FIELDS; line++) {
        line += strspn(line, *separator == '\t' ? " " : BLANKS);
        const char *quote = closing_quote(line, ends);
        const char *end = quote ? quote + strcspn(quote, ends) : line + strcspn(line, ends);
        if (quote)
            add_field(fields, line + 1, (size_t)(quote - line - 1));
        else
            add_field(fields, line, (size_t)(end - line));
        line = end;
        if (!*line)
            break;
    }
}

struct field field_at(const struct fields *fields, size_t index)
{
    return index < fields->count ? fields->at[index] : (struct field){"", 0};
}

bool field_is(struct field field, const char *word)
{
    return field_drop_prefix(&field, word) && field.length == 0;
}

bool field_drop_prefix(struct field *field, const char *prefix)
{
    size_t length = strlen(prefix);
    if (field->length < length || strncasecmp(field->text, prefix, length) != 0)
        return false;
    field->text += length;
    field->length -= length;
    return true;
}

static struct field take_digits(struct field *field, unsigned base)
{
    struct field digits = {field->text, 0};
    for (; digits.length < field->length; digits.length++) {
        unsigned char next = (unsigned char)digits.text[digits.length];
        if (!(base == 16 ? isxdigit(next) : isdigit(next)))
            break;
    }
    field->text += digits.length;
    field->length -= digits.length;
    return digits;
}

static bool append_digit(uint64_t *value, unsigned base, char digit)
{
    int worth = digit <= '9' ? digit - '0' : tolower((unsigned char)digit) - 'a' + 10;
    return !__builtin_mul_overflow(*value, base, value) &&
           !__builtin_add_overflow(*value, (unsigned)worth, value);
}

static bool append_digits(uint64_t *value, unsigned base, struct field digits)
{
    for (size_t i = 0; i < digits.length; i++)
        if (!append_digit(value, base, digits.text[i]))
            return false;
    return true;
}

struct decimal {
    struct field whole, fraction;
    bool has_exponent;
    int exponent;
};

static bool split_decimal(struct field field, struct decimal *number)
{
    *number = (struct decimal){.fraction = {"", 0}};
    (void)field_drop_prefix(&field, "+");
    number->whole = take_digits(&field, 10);
    if (field_drop_prefix(&field, ".") || field_drop_prefix(&field, ","))
        number->fraction = take_digits(&field, 10);
    number->has_exponent = field_drop_prefix(&field, "e");
    if (number->has_exponent) {
        bool negative = !field_drop_prefix(&field, "+") && field_drop_prefix(&field, "-");
        struct field digits = take_digits(&field, 10);
        uint64_t exponent = 0;
        if (!digits.length || !append_digits(&exponent, 10, digits) || exponent > LARGEST_EXPONENT)
            return false;
        number->exponent = negative ? -(int)exponent : (int)exponent;
    }
    return field.length == 0 && number->whole.length + number->fraction.length > 0;
}

bool field_is_number(struct field field)
{
    struct decimal number;
    (void)field_drop_prefix(&field, "-");
    return split_decimal(field, &number);
}

void field_show(struct field field, char *text, size_t capacity)
{
    size_t length = min_u64(field.length, capacity - 1);
    for (size_t i = 0; i < length; i++) {
        text[i] = field.text[i];
        if (iscntrl((unsigned char)text[i]))
            text[i] = '?';
    }
    text[length] = '\0';
}

int field_refuse(struct field field, const char *what, const char *complaint,
                 struct dcd_error *error)
{
    char shown[SHOWN_BYTES];
    if (!field.length)
        return FAIL(error, -EINVAL, "the %s is missing", what);
    field_show(field, shown, sizeof shown);
    return FAIL(error, -EINVAL, "the %s '%s%s' %s", what, shown,
                field.length < sizeof shown ? "" : "...", complaint);
}

/* Takes ",234,567" from after the first digits of a number that a spreadsheet has grouped. */
static bool append_groups(uint64_t *value, struct field *rest)
{
    for (;;) {
        struct field ahead = *rest;
        if (!field_drop_prefix(&ahead, ",") && !field_drop_prefix(&ahead, " ") &&
            !field_drop_prefix(&ahead, "'"))
            return true;
        struct field group = take_digits(&ahead, 10);
        if (group.length != 3)
            return true;
        if (!append_digits(value, 10, group))
            return false;
        *rest = ahead;
    }
}

/* Three zeroes after a point are left out: they could be a group of thousands. */
static bool is_empty_fraction(struct field rest)
{
    return (field_drop_prefix(&rest, ".") || field_drop_prefix(&rest, ",")) &&
           (field_is(rest, "0") || field_is(rest, "00"));
}

static char digit_at(const struct decimal *number, size_t index)
{
    if (index < number->whole.length)
        return number->whole.text[index];
    index -= number->whole.length;
    if (index < number->fraction.length)
        return number->fraction.text[index];
    return '0';
}

/* The number times 10^`shift`, by digits: a double cannot hold the nanoseconds since 1970. */
static bool decimal_value(const struct decimal *number, long shift, uint64_t *value)
{
    long digits = (long)number->whole.length + number->exponent + shift;
    *value = 0;
    for (long i = 0; i < digits; i++)
        if (!append_digit(value, 10, digit_at(number, (size_t)i)))
            return false;
    return true;
}

int field_whole(struct field field, const char *what, uint64_t *value, struct dcd_error *error)
{
    struct field rest = field;
    unsigned base = field_drop_prefix(&rest, "0x") ? 16 : 10;
    (void)field_drop_prefix(&rest, "+");
    struct field digits = take_digits(&rest, base);

    *value = 0;
    if (!append_digits(value, base, digits) ||
        (base == 10 && digits.length <= 3 && !append_groups(value, &rest)))
        return field_refuse(field, what, "is too large", error);
    if (digits.length && (!rest.length || is_empty_fraction(rest)))
        return 0;

    struct decimal number;
    if (!split_decimal(field, &number) || !number.has_exponent ||
        number.exponent < (long)number.fraction.length)
        return field_refuse(field, what, "is not a whole number from 0 up", error);
    if (number.exponent > (long)number.fraction.length)
        return field_refuse(field, what, "may have lost digits; save numbers in full", error);
    return decimal_value(&number, 0, value) ? 0 : field_refuse(field, what, "is too large", error);
}

int field_scaled(struct field field, const char *what, uint64_t unit, uint64_t *value,
                 struct dcd_error *error)
{
    int result = field_whole(field, what, value, error);
    if (!result && __builtin_mul_overflow(*value, unit, value))
        return field_refuse(field, what, "is too large", error);
    return result;
}

int field_seconds(struct field field, const char *what, uint64_t *time, struct dcd_error *error)
{
    struct decimal number;
    if (!split_decimal(field, &number))
        return field_refuse(field, what, "is not a number of seconds from 0 up", error);
    if (!decimal_value(&number, NANOSECOND_DIGITS, time))
        return field_refuse(field, what, "is too large", error);
    return 0;
}
