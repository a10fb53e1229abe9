/* Draws one screen of `dcdctl top` with curses. */
#ifndef DCD_CLI_TOP_VIEW_H
#define DCD_CLI_TOP_VIEW_H

#include <jansson.h>

#define TOP_HISTORY 512

struct top_view {
    const char *path;
    json_t *latest;
    json_t *previous;           /* rates are measured from this; if NULL, from the server's start */
    const char *trouble;        /* why `latest` is out of date, or NULL */
    float history[TOP_HISTORY]; /* dirty space as a share of its limit, newest first */
    size_t history_count;
};

void top_view_draw(const struct top_view *view);

#endif
