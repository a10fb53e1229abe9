#include "replay/report/chart.h"

#include <math.h>

#include "base/human.h"
#include "base/units.h"

#define NARROW 500.0
#define WIDE 1040.0
#define HEIGHT 290.0
#define LEFT 76.0
#define RIGHT 26.0
#define TOP 12.0
#define BOTTOM 46.0
#define MOST_STEPS 7.0
#define MOST_WIDE_STEPS 13.0
#define SLACK 1e-9 /* so that rounding adds no step to an axis and takes none away */

#define MINUTE (60 * SECOND)
#define HOUR (60 * MINUTE)
#define DAY (24 * HOUR)

struct unit {
    uint64_t size;
    const char *name;
};

/* Largest first. A logarithmic axis keeps to seconds and below, where powers of ten are round. */
static const struct unit time_units[] = {{DAY, "d"},          {HOUR, "h"},
                                         {MINUTE, "min"},     {SECOND, "s"},
                                         {MILLISECOND, "ms"}, {MICROSECOND, "&micro;s"}};
static const struct unit byte_units[] = {
    {KIB * GIB, "TiB"}, {GIB, "GiB"}, {MIB, "MiB"}, {KIB, "KiB"}, {1, "B"}};

static struct unit unit_for(const struct axis *axis, double value)
{
    const struct unit *units = axis->unit == AXIS_TIME ? time_units : byte_units;
    size_t count = axis->unit == AXIS_TIME ? COUNT_OF(time_units) : COUNT_OF(byte_units);
    size_t i = 0;

    while (i + 1 < count && (value * (1 + SLACK) < (double)units[i].size ||
                             (axis->logarithmic && units == time_units && units[i].size > SECOND)))
        i++;
    return units[i];
}

static struct human tick_label(const struct axis *axis, double value, double step)
{
    struct human label = {"0"};
    struct unit unit = unit_for(axis, axis->logarithmic ? value : step);

    if (axis->unit == AXIS_SHARE)
        (void)snprintf(label.text, sizeof label.text, "%g%%", value * 100);
    else if (value > 0)
        (void)snprintf(label.text, sizeof label.text, "%g %s", value / (double)unit.size,
                       unit.name);
    return label;
}

/* The least of 1, 2, 5, 10 and so on that reaches `value`. */
static double round_number(double value)
{
    double power = pow(10, floor(log10(value)));
    double leading = value / power / (1 + SLACK);
    if (leading <= 2)
        return power * ceil(leading);
    return power * (leading <= 5 ? 5 : 10);
}

/* Clocks do not count in tens, so the steps from a second to a day are those that divide the next
 * unit. */
static double round_time(double least)
{
    static const uint64_t steps[] = {SECOND,      2 * SECOND,  5 * SECOND, 10 * SECOND, 15 * SECOND,
                                     30 * SECOND, MINUTE,      2 * MINUTE, 5 * MINUTE,  10 * MINUTE,
                                     15 * MINUTE, 30 * MINUTE, HOUR,       2 * HOUR,    3 * HOUR,
                                     6 * HOUR,    12 * HOUR};

    if (least < (double)SECOND)
        return round_number(least);
    for (size_t i = 0; i < COUNT_OF(steps); i++)
        if (least <= (double)steps[i])
            return (double)steps[i];
    return (double)DAY * round_number(fmax(least / (double)DAY, 1));
}

static double linear_step(const struct axis *axis, double most_steps)
{
    double least = axis->high / most_steps;
    if (axis->unit == AXIS_BYTES)
        return exp2(ceil(log2(least)));
    return axis->unit == AXIS_TIME ? round_time(fmax(least, MICROSECOND)) : round_number(least);
}

/* Gives the step between ticks, which on a logarithmic axis is a factor. */
static double widen(struct axis *axis, double most_steps)
{
    if (!axis->logarithmic) {
        axis->low = 0;
        axis->high = fmax(axis->high, axis->unit == AXIS_SHARE ? 0.01 : (double)BLOCK_BYTES);
        return linear_step(axis, most_steps);
    }
    double base = axis->unit == AXIS_BYTES ? 2 : 10;
    double first = floor(log(axis->low) / log(base) + SLACK);
    double last = fmax(ceil(log(fmax(axis->high, axis->low)) / log(base) - SLACK), first + 1);
    axis->low = pow(base, first);
    axis->high = pow(base, last);
    return pow(base, ceil((last - first) / most_steps));
}

static double share_along(const struct axis *axis, double value)
{
    value = fmin(fmax(value, axis->low), axis->high);
    if (axis->logarithmic)
        return log(value / axis->low) / log(axis->high / axis->low);
    return value / axis->high;
}

static double width_of(const struct chart *chart)
{
    return chart->wide ? WIDE : NARROW;
}

static double place_x(const struct chart *chart, double value)
{
    return LEFT + share_along(&chart->x, value) * (width_of(chart) - LEFT - RIGHT);
}

static double place_y(const struct chart *chart, double value)
{
    return HEIGHT - BOTTOM - share_along(&chart->y, value) * (HEIGHT - BOTTOM - TOP);
}

static void draw_ticks(const struct chart *chart, const struct axis *axis, double step)
{
    for (int i = 0;; i++) {
        double value = axis->logarithmic ? axis->low * pow(step, i) : step * i;
        if (value > axis->high * (1 + SLACK))
            return;
        struct human label = tick_label(axis, value, step);
        double x = place_x(chart, value);
        double y = place_y(chart, value);
        if (axis == &chart->x)
            (void)fprintf(chart->out,
                          "<path class=\"grid\" d=\"M%.1f %gV%g\"/>"
                          "<text x=\"%.1f\" y=\"%g\" text-anchor=\"middle\">%s</text>\n",
                          x, TOP, HEIGHT - BOTTOM, x, HEIGHT - BOTTOM + 18, label.text);
        else
            (void)fprintf(chart->out,
                          "<path class=\"grid\" d=\"M%g %.1fH%g\"/>"
                          "<text x=\"%g\" y=\"%.1f\" text-anchor=\"end\">%s</text>\n",
                          LEFT, y, width_of(chart) - RIGHT, LEFT - 7, y + 4, label.text);
    }
}

void chart_begin(struct chart *chart)
{
    (void)fprintf(chart->out,
                  "<figure%s><figcaption>%s</figcaption>\n"
                  "<svg viewBox=\"0 0 %g %g\" role=\"img\" aria-label=\"%s\">\n",
                  chart->wide ? " class=\"wide\"" : "", chart->title, width_of(chart), HEIGHT,
                  chart->title);
    double x_step = widen(&chart->x, chart->wide ? MOST_WIDE_STEPS : MOST_STEPS);
    double y_step = widen(&chart->y, MOST_STEPS);
    if (!chart->y.logarithmic)
        chart->y.high = y_step * ceil(chart->y.high / y_step - SLACK);
    draw_ticks(chart, &chart->x, x_step);
    draw_ticks(chart, &chart->y, y_step);
    (void)fprintf(chart->out,
                  "<text x=\"%g\" y=\"%g\" text-anchor=\"middle\">%s</text>\n"
                  "<text transform=\"translate(11 %g) rotate(-90)\" text-anchor=\"middle\">%s"
                  "</text>\n",
                  (LEFT + width_of(chart) - RIGHT) / 2, HEIGHT - 6, chart->x.title,
                  (TOP + HEIGHT - BOTTOM) / 2, chart->y.title);
}

void chart_line_begin(struct chart *chart, const char *style, bool dotted)
{
    chart->dotted = dotted;
    chart->line_started = false;
    (void)fprintf(chart->out, "<path class=\"line %s\" d=\"", style);
}

void chart_point(struct chart *chart, double x, double y)
{
    (void)fprintf(chart->out, "%c%.1f %.1f", chart->line_started ? 'L' : 'M', place_x(chart, x),
                  place_y(chart, y));
    if (chart->dotted)
        (void)fputs("m-2 0a2 2 0 1 0 4 0a2 2 0 1 0-4 0m2 0", chart->out);
    chart->line_started = true;
}

void chart_line_end(struct chart *chart, const char *name)
{
    (void)fprintf(chart->out, "\"><title>%s</title></path>\n", name);
    chart->line_started = false;
}

void chart_mark_x(const struct chart *chart, double x, const char *label)
{
    double place = place_x(chart, x);
    bool on_left = share_along(&chart->x, x) > 0.5;

    (void)fprintf(chart->out,
                  "<path class=\"mark\" d=\"M%.1f %gV%g\"/>"
                  "<text class=\"mark\" x=\"%.1f\" y=\"%g\" text-anchor=\"%s\">%s</text>\n",
                  place, TOP, HEIGHT - BOTTOM, place + (on_left ? -7 : 7), HEIGHT - BOTTOM - 9,
                  on_left ? "end" : "start", label);
}

void chart_end(const struct chart *chart)
{
    (void)fputs("</svg></figure>\n", chart->out);
}
