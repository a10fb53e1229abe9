/* The results as one page, with no script and nothing to fetch. */
#include "replay/report/page.h"

#include <ctype.h>
#include <errno.h>
#include <jansson.h>
#include <string.h>

#include "control/status/status.h"

static const enum run_figure columns[] = {
    FIGURE_READ_MEAN,  FIGURE_READ_P99,    FIGURE_WRITE_MEAN,     FIGURE_WRITE_P99,
    FIGURE_FLUSH_MEAN, FIGURE_FLUSH_P99,   FIGURE_STALLED_WRITES, FIGURE_ABSORBED_WRITES,
    FIGURE_READ_HITS,  FIGURE_DATA_WRITES, FIGURE_DATA_BUSY,      FIGURE_CACHE_WRITTEN};

/* For any text that the user had a hand in. Gives false if there is no memory. */
static bool print_text(const char *text, FILE *out)
{
    json_t *valid = text_to_json(text);
    if (!valid)
        return false;
    for (const char *next = json_string_value(valid); *next; next++) {
        if (strchr("<>&\"'", *next))
            (void)fprintf(out, "&#%d;", *next);
        else
            (void)fputc(iscntrl((unsigned char)*next) ? '?' : *next, out);
    }
    json_decref(valid);
    return true;
}

static bool print_head(const struct report *report, FILE *out)
{
    (void)fputs("<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n"
                "<meta name=\"viewport\" content=\"width=device-width,initial-scale=1\">\n"
                "<meta http-equiv=\"Content-Security-Policy\" "
                "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n<title>dcd replay: ",
                out);
    bool printed = print_text(report->trace_name, out);
    (void)fputs("</title>\n", out);
    page_style(out);
    (void)fputs("</head>\n<body>\n<header><p>dcd replay, on modelled disks</p>\n<h1>", out);
    printed &= print_text(report->trace_name, out);
    (void)fputs("</h1>\n", out);
    return printed;
}

static void print_setting(const struct report *report, FILE *out)
{
    static const char *const names[TRACE_KINDS] = {"Reads", "Writes", "Zeroes", "Trims", "Flushes"};
    const struct trace *trace = report->trace;
    const struct rig *rig = &report->study->rig;

    (void)fprintf(out, "<dl><div><dt>Requests (%s)</dt><dd>%s in %s</dd></div>\n", trace->format,
                  human_count(trace->requests).text, human_time(trace->duration).text);
    for (size_t kind = 0; kind < TRACE_KINDS; kind++) {
        if (!trace->counts[kind])
            continue;
        (void)fprintf(out, "<div><dt>%s</dt><dd>%s", names[kind],
                      human_count(trace->counts[kind]).text);
        if (trace->bytes[kind])
            (void)fprintf(out, " (%s)", human_bytes(trace->bytes[kind]).text);
        (void)fputs("</dd></div>\n", out);
    }
    (void)fprintf(out,
                  "<div><dt>Data disk</dt><dd>%s (%s)</dd></div>\n"
                  "<div><dt>Cache disk</dt><dd>%s</dd></div>\n"
                  "<div><dt>In flight</dt><dd>up to %u%s</dd></div></dl></header>\n",
                  rig->data_disk.spec.name, human_bytes(trace->disk_bytes).text,
                  report_cache_disk(report), rig->depth,
                  rig->synchronous ? ", writes synchronous" : "");
}

static void print_gain(const struct report *report, enum run_figure figure, const char *name,
                       FILE *out)
{
    const struct run *bare = report->study->bare;
    const struct run *run = report->recommended;

    if (report_has_figure(run, figure))
        (void)fprintf(out,
                      "<div><dt>%s</dt><dd><b%s>%s</b><small>bare disk: %s</small></dd></div>\n",
                      name, run->figures[figure] < bare->figures[figure] ? " class=\"better\"" : "",
                      report_figure(run, figure).text, report_figure(bare, figure).text);
}

static bool print_recommendation(const struct report *report, FILE *out)
{
    bool printed = true;

    if (report->study->run_count > 1)
        (void)fputs("<section><h2>Recommended options</h2>\n<p>The best balance of response time "
                    "and work for the data disk, in the smallest cache that comes close to it."
                    "</p>\n",
                    out);
    else
        (void)fputs("<section><h2>Options</h2>\n<p>Only these were tried. For a recommendation, "
                    "add <code>--compare</code> or a list of cache sizes.</p>\n",
                    out);
    (void)fprintf(out, "<pre>%s</pre>\n<dl class=\"gains\">\n", report->options);
    print_gain(report, FIGURE_READ_MEAN, "Mean read", out);
    print_gain(report, FIGURE_WRITE_MEAN, "Mean write", out);
    print_gain(report, FIGURE_FLUSH_MEAN, "Mean flush", out);
    print_gain(report, FIGURE_DATA_BUSY, "Data disk busy", out);
    print_gain(report, FIGURE_DATA_WRITES, "Data disk writes", out);
    (void)fputs(report->note_count ? "</dl>\n<ul>\n" : "</dl>\n", out);
    for (size_t i = 0; i < report->note_count; i++) {
        (void)fputs("<li>", out);
        printed &= print_text(report->notes[i], out);
        (void)fputs("</li>\n", out);
    }
    (void)fputs(report->note_count ? "</ul></section>\n" : "</section>\n", out);
    return printed;
}

static void print_cell(const struct study *study, const struct run *run, enum run_figure figure,
                       FILE *out)
{
    uint64_t value = run->figures[figure];
    uint64_t least = UINT64_MAX;
    uint64_t most = 0;

    for (size_t i = 0; i < study->run_count; i++) {
        least = min_u64(least, study->runs[i].figures[figure]);
        most = max_u64(most, study->runs[i].figures[figure]);
    }
    bool best = run->cache_bytes && least < most &&
                value == (run_figures[figure].more_is_better ? most : least);
    uint64_t longest = max_u64(max_u64(most, study->bare->figures[figure]), 1);
    (void)fprintf(out, "<td%s>%s<i style=\"width:%.0f%%\"></i></td>", best ? " class=\"best\"" : "",
                  report_figure(run, figure).text, 100 * (double)value / (double)longest);
}

static void print_row(const struct report *report, const struct run *run, bool first, FILE *out)
{
    (void)fprintf(out, "<tr class=\"%s%s\"><th>%s</th>", page_series(report, run).text,
                  first ? " first" : "", report_run_name(report, run).text);
    for (size_t i = 0; i < COUNT_OF(columns); i++)
        if (report_has_figure(report->recommended, columns[i]))
            print_cell(report->study, run, columns[i], out);
    (void)fputs("</tr>\n", out);
}

static void print_table(const struct report *report, FILE *out)
{
    const struct study *study = report->study;

    (void)fputs("<section><h2>Side by side</h2>\n<p>The best of each column is in bold. The data "
                "disk's figures include the final drain. Point at a heading for its meaning.</p>\n"
                "<div class=\"scroll\"><table>\n<thead><tr><th></th>",
                out);
    for (size_t i = 0; i < COUNT_OF(columns); i++) {
        const struct run_figure_info *info = &run_figures[columns[i]];
        if (report_has_figure(report->recommended, columns[i]))
            (void)fprintf(out, "<th title=\"%s\">%s<br>%s</th>", info->meaning, info->heading[0],
                          info->heading[1]);
    }
    (void)fputs("</tr></thead>\n<tbody>\n", out);
    print_row(report, study->bare, false, out);
    for (size_t i = 0; i < study->run_count; i++)
        print_row(report, &study->runs[i], study->every_policy && i % POLICY_COUNT == 0, out);
    (void)fputs("</tbody></table></div></section>\n", out);
}

int report_html(const struct report *report, FILE *out)
{
    bool printed = print_head(report, out);
    print_setting(report, out);
    printed &= print_recommendation(report, out);
    print_table(report, out);
    page_charts(report, out);
    (void)fputs("</body>\n</html>\n", out);
    return printed ? 0 : -ENOMEM;
}
