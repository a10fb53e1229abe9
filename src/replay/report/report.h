/* The results of a study, as a table, as JSON and as a page. Write errors stay in the stream. */
#ifndef DCD_REPLAY_REPORT_REPORT_H
#define DCD_REPLAY_REPORT_REPORT_H

#include <stdio.h>

#include "base/human.h"
#include "replay/replay.h"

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

/* Where --html puts its page. A slip of the hand must not cost a trace, a disk image or a disk. */

/* Before the long work: can the page be written, and over nothing but another page? */
int page_file_check(const char *path, struct dcd_error *error);
int page_file_write(const char *path, const struct report *report, struct dcd_error *error);

#endif
