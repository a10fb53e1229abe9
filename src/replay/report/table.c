/* The results for a terminal: two tables, so that each fits in 80 columns. */
#include <string.h>

#include "replay/report/report.h"

#define LINE_COLUMNS 79
#define COLUMNS 6

static const enum run_figure response_columns[COLUMNS] = {FIGURE_READ_MEAN,  FIGURE_READ_P99,
                                                          FIGURE_WRITE_MEAN, FIGURE_WRITE_P99,
                                                          FIGURE_FLUSH_MEAN, FIGURE_FLUSH_P99};
static const enum run_figure work_columns[COLUMNS] = {FIGURE_STALLED_WRITES, FIGURE_ABSORBED_WRITES,
                                                      FIGURE_READ_HITS,      FIGURE_DATA_WRITES,
                                                      FIGURE_DATA_BUSY,      FIGURE_CACHE_WRITTEN};

/* Row 0 is the bare disk. */
static const struct run *row_run(const struct report *report, size_t row)
{
    return row ? &report->study->runs[row - 1] : report->study->bare;
}

/* 0 for a column with nothing to show. */
static int column_width(const struct report *report, enum run_figure figure)
{
    const char *const *heading = run_figures[figure].heading;
    uint64_t width = max_u64(strlen(heading[0]), strlen(heading[1]));

    if (!report_has_figure(report->recommended, figure))
        return 0;
    for (size_t row = 0; row <= report->study->run_count; row++)
        width = max_u64(width, strlen(report_figure(row_run(report, row), figure).text));
    return (int)width + 2;
}

static void print_table(const struct report *report, const enum run_figure *columns, FILE *out)
{
    int widths[COLUMNS];
    uint64_t name_width = 0;

    for (size_t i = 0; i < COLUMNS; i++)
        widths[i] = column_width(report, columns[i]);
    for (size_t row = 0; row <= report->study->run_count; row++)
        name_width =
            max_u64(name_width, strlen(report_run_name(report, row_run(report, row)).text));

    for (size_t line = 0; line < 2; line++) {
        (void)fprintf(out, "\n  %*s", (int)name_width, "");
        for (size_t i = 0; i < COLUMNS; i++)
            if (widths[i])
                (void)fprintf(out, "%*s", widths[i], run_figures[columns[i]].heading[line]);
    }
    for (size_t row = 0; row <= report->study->run_count; row++) {
        const struct run *run = row_run(report, row);
        bool marked = run == report->recommended && report->study->run_count > 1;
        (void)fprintf(out, "\n%c %-*s", marked ? '*' : ' ', (int)name_width,
                      report_run_name(report, run).text);
        for (size_t i = 0; i < COLUMNS; i++)
            if (widths[i])
                (void)fprintf(out, "%*s", widths[i], report_figure(run, columns[i]).text);
    }
    (void)fputc('\n', out);
}

static void print_note(const char *text, FILE *out)
{
    size_t column = LINE_COLUMNS;

    while (*text) {
        size_t length = strcspn(text, " ");
        bool fits = column + 1 + length <= LINE_COLUMNS;
        (void)fprintf(out, "%c%.*s", fits ? ' ' : '\n', (int)length, text);
        column = fits ? column + 1 + length : length;
        text += length + strspn(text + length, " ");
    }
    (void)fputc('\n', out);
}

static void print_setting(const struct report *report, FILE *out)
{
    const struct trace *trace = report->trace;
    const struct study *study = report->study;
    char name[REPORT_TEXT_BYTES];

    trace_show_name(report->trace_name, name, sizeof name);
    (void)fprintf(out, "Trace:  %s (%s), %s requests in %s\n", name, trace->format,
                  human_count(trace->requests).text, human_time(trace->duration).text);
    (void)fprintf(
        out, "        %s reads (%s), %s writes (%s), %s flushes\n",
        human_count(trace->counts[TRACE_READ]).text, human_bytes(trace->bytes[TRACE_READ]).text,
        human_count(trace->counts[TRACE_WRITE]).text, human_bytes(trace->bytes[TRACE_WRITE]).text,
        human_count(trace->counts[TRACE_FLUSH]).text);
    (void)fprintf(out, "Models: data on %s (%s), cache on %s", study->rig.data_disk.spec.name,
                  human_bytes(trace->disk_bytes).text,
                  study->rig.one_disk ? "the same disk" : report_cache_disk(report));
    if (study->size_count == 1)
        (void)fprintf(out, " (%s)", human_bytes(study->cache_sizes[0]).text);
    (void)fprintf(out, "%s\n", study->rig.synchronous ? ", synchronous writes" : "");
}

void report_table(const struct report *report, FILE *out)
{
    print_setting(report, out);
    print_table(report, response_columns, out);
    print_table(report, work_columns, out);
    for (size_t i = 0; i < report->note_count; i++)
        print_note(report->notes[i], out);
    if (report->study->run_count > 1)
        (void)fprintf(out, "\n* Recommended: %s\n", report->options);
    else
        (void)fprintf(out, "\nOptions: %s (--compare tries every policy)\n", report->options);
}
