#include "cli/top_chart.h"

#include <curses.h>
#include <langinfo.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#define EIGHTHS 8

static bool has_blocks(void)
{
    return strcmp(nl_langinfo(CODESET), "UTF-8") == 0;
}

void chart_prepare(void)
{
    const char *no_colour = getenv("NO_COLOR");
    if ((no_colour && no_colour[0]) || !has_colors() || start_color() == ERR)
        return;
    short background = use_default_colors() == OK ? -1 : COLOR_BLACK;
    init_pair(INK_DIRTY, COLOR_YELLOW, background);
    init_pair(INK_CLEAN, COLOR_CYAN, background);
    init_pair(INK_GOOD, COLOR_GREEN, background);
    init_pair(INK_BAD, COLOR_RED, background);
}

void chart_use_ink(enum ink ink)
{
    color_set((short)ink, NULL);
}

static void put_in(enum ink ink, const char *text)
{
    chart_use_ink(ink);
    addstr(text);
    chart_use_ink(INK_PLAIN);
}

void chart_put(enum symbol symbol)
{
    static const struct {
        enum ink ink;
        const char *block, *ascii;
    } symbols[] = {
        [SYMBOL_DIRTY] = {INK_DIRTY, "█", "#"},
        [SYMBOL_CLEAN] = {INK_CLEAN, "▒", "+"},
        [SYMBOL_LINE] = {INK_PLAIN, "━", "="},
        [SYMBOL_DOT] = {INK_PLAIN, "·", "."},
    };
    put_in(symbols[symbol].ink, has_blocks() ? symbols[symbol].block : symbols[symbol].ascii);
}

void chart_column(int top, int rows, int x, double dirty, double clean)
{
    static const char *const blocks[EIGHTHS] = {"▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"};
    static const char *const ascii[EIGHTHS] = {"_", "_", "_", "o", "o", "o", "#", "#"};
    /* Rounded up, so that any dirty data at all can be seen. */
    int dirty_eighths = (int)ceil(dirty * rows * EIGHTHS);
    int all_eighths = (int)ceil((dirty + clean) * rows * EIGHTHS);

    for (int row = 0; row < rows; row++) {
        int dirty_here = dirty_eighths - row * EIGHTHS;
        int all_here = all_eighths - row * EIGHTHS;
        move(top + rows - 1 - row, x);
        if (dirty_here >= EIGHTHS)
            chart_put(SYMBOL_DIRTY);
        else if (dirty_here > 0 && (row == 0 || 2 * dirty_here >= all_here))
            put_in(INK_DIRTY, has_blocks() ? blocks[dirty_here - 1] : ascii[dirty_here - 1]);
        else if (all_here > 0)
            chart_put(SYMBOL_CLEAN);
    }
}
