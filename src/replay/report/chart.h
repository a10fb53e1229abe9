/* Line charts as inline SVG. The page's style sheet gives them their colours. */
#ifndef DCD_REPLAY_REPORT_CHART_H
#define DCD_REPLAY_REPORT_CHART_H

#include <stdbool.h>
#include <stdio.h>

enum axis_unit {
    AXIS_TIME,
    AXIS_BYTES,
    AXIS_SHARE
};

/* A linear axis starts at 0. chart_begin widens an axis to round numbers. */
struct axis {
    const char *title;
    enum axis_unit unit;
    bool logarithmic;
    double low, high;
};

/* All text is the program's own, and goes into the page as it is. */
struct chart {
    FILE *out;
    const char *title;
    bool wide;
    struct axis x, y;

    bool dotted, line_started; /* of the line being drawn */
};

void chart_begin(struct chart *chart);
/* `style` is the line's classes. A dotted line shows its points. */
void chart_line_begin(struct chart *chart, const char *style, bool dotted);
/* What lies outside the axes is drawn on their edge. */
void chart_point(struct chart *chart, double x, double y);
void chart_line_end(struct chart *chart, const char *name);
void chart_mark_x(const struct chart *chart, double x, const char *label);
void chart_end(const struct chart *chart);

#endif
