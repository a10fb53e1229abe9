/* The numbers that a run yields. The table, the JSON and the page all take their names from here.
 */
#ifndef DCD_SIM_REPLAY_FIGURES_H
#define DCD_SIM_REPLAY_FIGURES_H

#include <stdbool.h>

enum run_figure {
    FIGURE_READ_MEAN,
    FIGURE_READ_P99,
    FIGURE_WRITE_MEAN,
    FIGURE_WRITE_P99,
    FIGURE_FLUSH_MEAN,
    FIGURE_FLUSH_P99,
    FIGURE_RESPONSE_MEAN,
    FIGURE_DELAY,
    FIGURE_STALLED_WRITES,
    FIGURE_ABSORBED_WRITES,
    FIGURE_ABSORBED_BYTES,
    FIGURE_READ_HITS,
    FIGURE_PEAK_DIRTY,
    FIGURE_CACHE_WRITTEN,
    FIGURE_DATA_READS,
    FIGURE_DATA_WRITES,
    FIGURE_DATA_WRITTEN,
    FIGURE_DATA_SERVICE,
    FIGURE_DATA_BUSY,
    FIGURE_DRAIN,
    FIGURE_COUNT
};

enum run_unit {
    RUN_TIME,
    RUN_ITEMS,
    RUN_BYTES
};

struct run_figure_info {
    const char *key;
    const char *heading[2]; /* in two short lines */
    const char *meaning;
    enum run_unit unit;
    bool needs_cache;
    bool more_is_better;
};

extern const struct run_figure_info run_figures[FIGURE_COUNT];

#endif
