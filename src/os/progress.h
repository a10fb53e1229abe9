/*
 * Shows how a long job is going, on standard error: a bar with the time left on a terminal, and
 * occasional lines elsewhere. A job that ends within a moment shows nothing.
 */
#ifndef DCD_OS_PROGRESS_H
#define DCD_OS_PROGRESS_H

#include "base/pace.h"

enum progress_unit {
    PROGRESS_BYTES,
    PROGRESS_ITEMS
};

struct progress {
    const char *label;
    struct pace pace;
    uint64_t next_show;
    bool on_terminal;
    bool shown;     /* ever */
    bool bar_drawn; /* now, with the cursor behind it */
};

/* `label`, such as "Draining", is not copied. */
void progress_begin(struct progress *progress, const char *label, enum progress_unit unit);
/* `total` is 0 if unknown. */
void progress_report(struct progress *progress, uint64_t done, uint64_t total);
/* Takes the bar off the screen, so that a message can be printed. A later report redraws it. */
void progress_clear(struct progress *progress);
/* Leaves the last state on a line of its own, if anything was shown. */
void progress_end(struct progress *progress);

#endif
