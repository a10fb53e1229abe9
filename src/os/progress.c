#include "os/progress.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/clock.h"

#define FIRST_BAR_AFTER (300 * MILLISECOND)
#define BAR_INTERVAL (100 * MILLISECOND)
#define FIRST_LINE_AFTER SECOND
#define LINE_INTERVAL (10 * SECOND)

/* The bar's width ignores the figures beside it, or it would jump as they change. */
#define FIGURES_COLUMNS 56
#define NARROWEST_BAR 5
#define WIDEST_BAR 40
#define ERASE_TO_END "\033[K"

void progress_begin(struct progress *progress, const char *label, enum progress_unit unit)
{
    const char *terminal = getenv("TERM");
    bool on_terminal = isatty(STDERR_FILENO) && !(terminal && strcmp(terminal, "dumb") == 0);

    *progress = (struct progress){
        .label = label,
        .pace.counts_items = unit == PROGRESS_ITEMS,
        .next_show = clock_now() + (on_terminal ? FIRST_BAR_AFTER : FIRST_LINE_AFTER),
        .on_terminal = on_terminal,
    };
}

static int terminal_columns(void)
{
    struct winsize size;
    return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 0 ? size.ws_col : 80;
}

static void draw_bar(struct progress *progress, const char *figures)
{
    int columns = terminal_columns() - 1; /* a full line would wrap */
    int width = columns - (int)strlen(progress->label) - FIGURES_COLUMNS - 4;
    char line[PACE_TEXT_BYTES * 2];

    if (width < NARROWEST_BAR || progress->pace.total == 0) {
        (void)snprintf(line, sizeof line, "%s: %s", progress->label, figures);
    } else {
        char bar[WIDEST_BAR + 1] = {0};
        size_t cells = min_u64((uint64_t)width, WIDEST_BAR);
        memset(bar, '-', cells);
        memset(bar, '#', cells * pace_percent(&progress->pace) / 100);
        (void)snprintf(line, sizeof line, "%s [%s] %s", progress->label, bar, figures);
    }
    (void)fprintf(stderr, "\r%.*s" ERASE_TO_END, columns, line);
    progress->bar_drawn = true;
}

static void show(struct progress *progress)
{
    char figures[PACE_TEXT_BYTES];

    pace_describe(&progress->pace, figures);
    if (progress->on_terminal)
        draw_bar(progress, figures);
    else
        (void)fprintf(stderr, "%s: %s\n", progress->label, figures);
    progress->shown = true;
}

void progress_report(struct progress *progress, uint64_t done, uint64_t total)
{
    uint64_t now = clock_now();
    bool complete = total > 0 && done >= total; /* progress_end says so */

    pace_note(&progress->pace, now, done, total);
    /* The first moment gives no rate yet. */
    if (now >= progress->next_show && !complete && progress->pace.recent_seconds > 0) {
        show(progress);
        progress->next_show = now + (progress->on_terminal ? BAR_INTERVAL : LINE_INTERVAL);
    }
}

void progress_clear(struct progress *progress)
{
    if (progress->bar_drawn)
        (void)fputs("\r" ERASE_TO_END, stderr);
    progress->bar_drawn = false;
}

void progress_end(struct progress *progress)
{
    if (progress->shown)
        show(progress);
    if (progress->bar_drawn)
        (void)fputc('\n', stderr);
    progress->shown = progress->bar_drawn = false;
}
