/* The pictures of `dcdctl top`, in colour and block characters where the terminal has them. */
#ifndef DCD_CLI_TOP_CHART_H
#define DCD_CLI_TOP_CHART_H

enum ink {
    INK_PLAIN,
    INK_DIRTY,
    INK_CLEAN,
    INK_GOOD,
    INK_BAD
};

enum symbol {
    SYMBOL_DIRTY,
    SYMBOL_CLEAN,
    SYMBOL_LINE,
    SYMBOL_DOT
};

/* Once curses has started. */
void chart_prepare(void);
void chart_use_ink(enum ink ink);
/* At the cursor. */
void chart_put(enum symbol symbol);
/* A column that rises from the bottom of `rows` rows. Both amounts are shares of its height. */
void chart_column(int top, int rows, int x, double dirty, double clean);

#endif
