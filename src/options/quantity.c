#include "options/options.h"

#include <errno.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

#include "base/units.h"

#define DIGITS "0123456789"
#define LARGEST ((uint64_t)INT64_MAX)
#define HOUR (3600 * SECOND)

struct unit {
    uint64_t scale;
    const char *names[6]; /* the first is the one that is printed */
};

/* Largest first. Those after the unit of 1 are read but never printed. */
static const struct unit size_units[] = {
    {GIB << 30, {"E", "EiB", "EB", "Ei"}},
    {GIB << 20, {"P", "PiB", "PB", "Pi"}},
    {GIB << 10, {"T", "TiB", "TB", "Ti"}},
    {GIB, {"G", "GiB", "GB", "Gi"}},
    {MIB, {"M", "MiB", "MB", "Mi"}},
    {KIB, {"K", "KiB", "KB", "Ki"}},
    {1, {"", "B", "byte", "bytes"}},
    {SECTOR_BYTES, {"s", "sector", "sectors"}},
    {0, {NULL}},
};
static const struct unit time_units[] = {
    {24 * HOUR, {"d", "day", "days"}},
    {HOUR, {"h", "hr", "hour", "hours"}},
    {60 * SECOND, {"min", "m", "mins", "minute", "minutes"}},
    {SECOND, {"s", "sec", "secs", "second", "seconds"}},
    {MILLISECOND, {"ms", "msec", "millisecond", "milliseconds"}},
    {MICROSECOND, {"us", "usec", "\xc2\xb5s", "\xce\xbcs"}},
    {1, {"ns"}},
    {0, {NULL}},
};
static const struct unit percent_units[] = {{1, {"%", ""}}, {0, {NULL}}};
static const struct unit count_units[] = {{1, {""}}, {0, {NULL}}};

static const struct {
    const struct unit *units;
    bool whole;
    const char *example;
} kinds[] = {
    [QUANTITY_SIZE] = {size_units, false, "a size such as 64K or 1.5G"},
    [QUANTITY_TIME] = {time_units, false, "a time with its unit, such as 200ms, 30s or 1h"},
    [QUANTITY_PERCENT] = {percent_units, true, "a whole percentage such as 75%"},
    [QUANTITY_COUNT] = {count_units, true, "a whole number"},
};

/* Gives 0 for an unknown unit. */
static uint64_t scale_of(const struct unit *units, const char *name)
{
    for (const struct unit *unit = units; unit->scale; unit++)
        for (size_t i = 0; i < COUNT_OF(unit->names) && unit->names[i]; i++)
            if (same_word(unit->names[i], name))
                return unit->scale;
    return 0;
}

/* 0.DIGITS times `scale`, rounded down. Working from the last digit keeps it exact in 64 bits. */
static uint64_t scale_fraction(const char *digits, size_t count, uint64_t scale)
{
    uint64_t value = 0;
    while (count--)
        value = (value + (uint64_t)(digits[count] - '0') * scale) / 10;
    return value;
}

static const char *skip_space(const char *text)
{
    if (strncmp(text, "\xc2\xa0", 2) == 0) /* a no-break space */
        text += 2;
    return text + strspn(text, " \t");
}

int quantity_parse(enum quantity kind, const char *text, uint64_t *value)
{
    const char *whole = skip_space(text);
    size_t whole_digits = strspn(whole, DIGITS);
    const char *fraction = whole + whole_digits + (whole[whole_digits] == '.');
    size_t fraction_digits = strspn(fraction, DIGITS);
    const char *unit = skip_space(fraction + fraction_digits);
    bool fractional = strspn(fraction, "0") < fraction_digits;
    bool zero = strspn(whole, "0") == whole_digits && !fractional;

    uint64_t scale = zero && !*unit ? 1 : scale_of(kinds[kind].units, unit);
    if (!scale || whole_digits + fraction_digits == 0)
        return -EINVAL;
    /* With no unit, "65.536" is more likely a thousands separator than a part of a byte. */
    if (fractional && (kinds[kind].whole || scale == 1))
        return -EINVAL;

    uint64_t total = 0;
    for (size_t i = 0; i < whole_digits; i++)
        if (__builtin_mul_overflow(total, 10, &total) ||
            __builtin_add_overflow(total, whole[i] - '0', &total))
            return -ERANGE;
    if (__builtin_mul_overflow(total, scale, &total) ||
        __builtin_add_overflow(total, scale_fraction(fraction, fraction_digits, scale), &total) ||
        total > LARGEST)
        return -ERANGE;
    *value = total;
    return 0;
}

const char *quantity_format(enum quantity kind, uint64_t value, char text[QUANTITY_TEXT_BYTES])
{
    const struct unit *unit = kinds[kind].units;
    /* Zero would otherwise be "0E" or "0d". */
    while (value ? value % unit->scale != 0 : unit->scale != 1 && unit->scale != SECOND)
        unit++;
    (void)snprintf(text, QUANTITY_TEXT_BYTES, "%" PRIu64 "%s", value / unit->scale, unit->names[0]);
    return text;
}

const char *quantity_example(enum quantity kind)
{
    return kinds[kind].example;
}
