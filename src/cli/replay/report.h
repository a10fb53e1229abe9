/* The results of a study, as a table, as JSON and as a page. Write errors stay in the stream. */
#ifndef DCD_CLI_REPLAY_REPORT_H
#define DCD_CLI_REPLAY_REPORT_H

#include <stdio.h>

#include "base/human.h"
#include "sim/replay/study.h"

#define REPORT_MAX_NOTES 20
#define REPORT_TEXT_BYTES 1024

struct report {
    const char *trace_name;
    const struct trace *trace;
    const struct study *study;
    const struct run *recommended;
    char options[REPORT_TEXT_BYTES]; /* those of the recommended run, to paste */
    char notes[REPORT_MAX_NOTES][REPORT_TEXT_BYTES];
    size_t note_count;
};

void report_init(struct report *report, const char *trace_name, const struct study *study);

void report_table(const struct report *report, FILE *out);
int report_json(const struct report *report, FILE *out);
int report_html(const struct report *report, FILE *out);

/* Parts that the three share. */
const char *report_cache_disk(const struct report *report);
/* "stack", with the cache's size if several were tried; or "bare disk". */
struct human report_run_name(const struct report *report, const struct run *run);
/* False for the cache's figures on the bare disk, and for the times of requests that never came. */
bool report_has_figure(const struct run *run, enum run_figure figure);
struct human report_figure(const struct run *run, enum run_figure figure);
struct human report_value(enum run_unit unit, uint64_t value);

#endif
