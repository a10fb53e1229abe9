#include "base/human.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/units.h"

static struct human three_digits(double value, const char *unit)
{
    struct human human;
    int decimals = (value < 99.95) + (value < 9.995);
    (void)snprintf(human.text, sizeof human.text, "%.*f %s", decimals, value, unit);
    return human;
}

static struct human whole(uint64_t value, const char *unit)
{
    struct human human;
    (void)snprintf(human.text, sizeof human.text, "%" PRIu64 " %s", value, unit);
    return human;
}

static struct human two_units(uint64_t value, unsigned ratio, const char *large, const char *small)
{
    struct human human;
    (void)snprintf(human.text, sizeof human.text, "%u %s %02u %s", (unsigned)(value / ratio), large,
                   (unsigned)(value % ratio), small);
    return human;
}

struct human human_bytes(uint64_t bytes)
{
    static const char *const units[] = {"KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
    if (bytes < KIB)
        return whole(bytes, "B");
    double value = (double)bytes / 1024;
    size_t unit = 0;
    for (; value >= 1023.5 && unit + 1 < COUNT_OF(units); unit++)
        value /= 1024;
    return three_digits(value, units[unit]);
}

struct human human_time(uint64_t nanoseconds)
{
    uint64_t seconds = nanoseconds / SECOND;
    if (nanoseconds == 0)
        return whole(0, "s");
    if (nanoseconds < MICROSECOND)
        return whole(nanoseconds, "ns");
    if (nanoseconds < MILLISECOND)
        return whole(nanoseconds / MICROSECOND, "us");
    if (seconds == 0)
        return three_digits((double)nanoseconds / MILLISECOND, "ms");
    if (seconds < 60)
        return nanoseconds % SECOND ? three_digits((double)nanoseconds / SECOND, "s")
                                    : whole(seconds, "s");
    uint64_t minutes = seconds / 60;
    if (minutes < 60)
        return two_units(seconds, 60, "min", "s");
    uint64_t hours = minutes / 60;
    return hours < 24 ? two_units(minutes, 60, "h", "min") : two_units(hours, 24, "d", "h");
}

struct human human_count(uint64_t count)
{
    char digits[24];
    int length = snprintf(digits, sizeof digits, "%" PRIu64, count);
    struct human human = {{0}};
    char *next = human.text;
    for (int i = 0; i < length; i++) {
        if (i > 0 && (length - i) % 3 == 0)
            *next++ = ',';
        *next++ = digits[i];
    }
    return human;
}
