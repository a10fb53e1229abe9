#include <math.h>

#include "options/options.h"
#include "replay/report/chart.h"
#include "replay/report/page.h"

#define QUICKEST_SHOWN (10 * MICROSECOND)
#define RAREST_SHOWN 1e-5

struct human page_series(const struct report *report, const struct run *run)
{
    const struct study *study = report->study;
    struct human classes = {"bare"};

    if (run->cache_bytes) {
        unsigned series =
            study->every_policy ? run->settings.policy : (unsigned)(run - study->runs);
        (void)snprintf(classes.text, sizeof classes.text, "s%u c%u%s", series % STUDY_MAX_SIZES,
                       series % PAGE_COLOURS, run == report->recommended ? " chosen" : "");
    }
    return classes;
}

/* The runs that are drawn: every policy at the recommended size, or one policy at every size. */
struct drawn {
    const struct run *runs[STUDY_MAX_SIZES + 1]; /* the bare disk first, the recommended run last */
    size_t count;
};

static bool is_drawn(const struct report *report, const struct run *run)
{
    return !report->study->every_policy || run->cache_bytes == report->recommended->cache_bytes;
}

static struct drawn choose_runs(const struct report *report)
{
    const struct study *study = report->study;
    struct drawn drawn = {{study->bare}, 1};

    for (const struct run *run = study->runs; run < study->runs + study->run_count; run++)
        if (is_drawn(report, run) && run != report->recommended)
            drawn.runs[drawn.count++] = run;
    drawn.runs[drawn.count++] = report->recommended;
    return drawn;
}

static void open_section(const char *heading, const char *text, FILE *out)
{
    (void)fprintf(out, "<section><h2>%s</h2>\n<p>%s</p>\n", heading, text);
}

static void close_section(FILE *out)
{
    (void)fputs("</div></section>\n", out);
}

enum key_parts {
    KEY_BARE = 1,
    KEY_SIZES = 2
};

static void print_key(const struct report *report, unsigned parts, FILE *out)
{
    const struct study *study = report->study;

    (void)fprintf(out, "<div class=\"key\">%s",
                  parts & KEY_BARE ? "<span class=\"bare\">bare disk</span>" : "");
    for (const struct run *run = study->runs; run < study->runs + study->run_count; run++)
        if (parts & KEY_SIZES ? is_drawn(report, run)
                              : run->cache_bytes == report->recommended->cache_bytes)
            (void)fprintf(out, "<span class=\"%s\">%s</span>", page_series(report, run).text,
                          parts & KEY_SIZES ? report_run_name(report, run).text
                                            : policy_name(run->settings.policy));
    (void)fputs("</div>\n<div class=\"charts\">\n", out);
}

static const struct histogram *responses_of(const struct run *run, enum trace_kind kind)
{
    if (kind == TRACE_FLUSH)
        return &run->responses.flushes;
    return kind == TRACE_READ ? &run->responses.reads : &run->responses.writes;
}

static void draw_tail(struct chart *chart, const struct histogram *histogram)
{
    uint64_t slower = histogram->count;
    double share = 1;

    for (unsigned bucket = 0; bucket < HISTOGRAM_BUCKETS && share >= chart->y.low; bucket++) {
        slower -= histogram->buckets[bucket];
        share = (double)slower / (double)histogram->count;
        double top = (double)histogram_bucket_top(bucket);
        if (top >= chart->x.low)
            chart_point(chart, top, share);
    }
    if (!chart->line_started) {
        chart_point(chart, chart->x.low, 0);
        chart_point(chart, chart->x.high, 0);
    }
}

static void chart_responses(const struct report *report, enum trace_kind kind, const char *title,
                            FILE *out)
{
    struct drawn drawn = choose_runs(report);
    uint64_t count = responses_of(report->recommended, kind)->count;
    if (!count)
        return;

    struct chart chart = {.out = out,
                          .title = title,
                          .x = {"response time", AXIS_TIME, true, QUICKEST_SHOWN, MILLISECOND},
                          .y = {"share that took longer", AXIS_SHARE, true,
                                fmax(0.5 / (double)count, RAREST_SHOWN), 1}};
    for (size_t i = 0; i < drawn.count; i++)
        chart.x.high =
            fmax(chart.x.high,
                 (double)histogram_quantile(responses_of(drawn.runs[i], kind), 1 - RAREST_SHOWN));
    chart_begin(&chart);
    for (size_t i = 0; i < drawn.count; i++) {
        chart_line_begin(&chart, page_series(report, drawn.runs[i]).text, false);
        draw_tail(&chart, responses_of(drawn.runs[i], kind));
        chart_line_end(&chart, report_run_name(report, drawn.runs[i]).text);
    }
    chart_end(&chart);
}

static void section_responses(const struct report *report, FILE *out)
{
    open_section("Latency distributions",
                 "Lower and further left is better. Point at a name to pick out its line.", out);
    print_key(report, KEY_BARE | KEY_SIZES, out);
    chart_responses(report, TRACE_READ, "Reads", out);
    chart_responses(report, TRACE_WRITE, "Writes", out);
    chart_responses(report, TRACE_FLUSH, "Flushes", out);
    close_section(out);
}

static void section_dirty(const struct report *report, FILE *out)
{
    struct drawn drawn = choose_runs(report);
    struct chart chart = {.out = out,
                          .title = "Peak of each interval",
                          .wide = true,
                          .x = {.title = "time from the first request", .unit = AXIS_TIME},
                          .y = {.title = "dirty data", .unit = AXIS_BYTES}};

    for (size_t i = 1; i < drawn.count; i++) {
        const struct timeline *dirty = &drawn.runs[i]->dirty;
        chart.x.high = fmax(chart.x.high, (double)dirty->step * dirty->count);
        chart.y.high = fmax(chart.y.high, (double)timeline_peak(dirty));
    }
    open_section(
        "Dirty data over time",
        "What the cache held that was not yet on the data disk, up to the end of the final "
        "drain. It is what losing the cache device would cost.",
        out);
    print_key(report, KEY_SIZES, out);
    chart_begin(&chart);
    for (size_t i = 1; i < drawn.count; i++) {
        const struct timeline *dirty = &drawn.runs[i]->dirty;
        chart_line_begin(&chart, page_series(report, drawn.runs[i]).text, false);
        chart_point(&chart, 0, 0);
        for (unsigned point = 0; point < dirty->count; point++)
            chart_point(&chart, (double)dirty->step * (point + 0.5), (double)dirty->peaks[point]);
        chart_point(&chart, (double)dirty->step * dirty->count, (double)dirty->latest);
        chart_line_end(&chart, report_run_name(report, drawn.runs[i]).text);
    }
    chart_end(&chart);
    close_section(out);
}

static void section_hits(const struct report *report, FILE *out)
{
    const struct run *run = report->recommended;
    const struct hit_curve *curve = &run->hit_curve;
    char label[64];

    if (!curve->count || !report->trace->counts[TRACE_WRITE])
        return;
    struct chart chart = {
        .out = out,
        .title = "The engine's estimate at the end of the trace, in which older writes count less",
        .wide = true,
        .x = {"size of the hot zone", AXIS_BYTES, true, fmax((double)curve->bytes[0], 1),
              (double)curve->bytes[curve->count - 1]},
        .y = {"written blocks absorbed", AXIS_SHARE, false, 0, curve->hits[curve->count - 1]}};
    open_section(
        "Write-hit curve",
        "The share of written blocks that would be overwritten in a hot zone of each size, "
        "and so never reach the data disk. More room past the knee gains little, and "
        "<code>hot-size=auto</code> follows it.",
        out);
    (void)fputs("<div class=\"charts\">\n", out);
    chart_begin(&chart);
    chart_line_begin(&chart, page_series(report, run).text, true);
    for (unsigned i = 0; i < curve->count; i++)
        chart_point(&chart, (double)curve->bytes[i], curve->hits[i]);
    chart_line_end(&chart, report_run_name(report, run).text);
    (void)snprintf(label, sizeof label, "knee: %s",
                   curve->knee_bytes ? human_bytes(curve->knee_bytes).text : "none");
    chart_mark_x(&chart, (double)curve->knee_bytes, label);
    chart_end(&chart);
    close_section(out);
}

static void chart_sizes(const struct report *report, enum run_figure figure, const char *title,
                        FILE *out)
{
    const struct study *study = report->study;
    size_t policies = study->run_count / study->size_count;
    size_t shown = (size_t)(report->recommended - study->runs) / policies * policies;
    double bare = (double)study->bare->figures[figure];
    struct chart chart = {.out = out,
                          .title = title,
                          .x = {"cache size", AXIS_BYTES, true, (double)study->cache_sizes[0],
                                (double)study->cache_sizes[study->size_count - 1]},
                          .y = {"", AXIS_TIME, false, 0, bare}};

    for (size_t i = 0; i < study->run_count; i++)
        chart.y.high = fmax(chart.y.high, (double)study->runs[i].figures[figure]);
    chart_begin(&chart);
    chart_line_begin(&chart, "bare", false);
    chart_point(&chart, chart.x.low, bare);
    chart_point(&chart, chart.x.high, bare);
    chart_line_end(&chart, "bare disk");
    for (size_t policy = 0; policy < policies; policy++) {
        chart_line_begin(&chart, page_series(report, &study->runs[shown + policy]).text, true);
        for (size_t i = policy; i < study->run_count; i += policies)
            chart_point(&chart, (double)study->runs[i].cache_bytes,
                        (double)study->runs[i].figures[figure]);
        chart_line_end(&chart, policy_name(study->runs[policy].settings.policy));
    }
    chart_end(&chart);
}

static void section_sizes(const struct report *report, FILE *out)
{
    open_section("Cache size", "Where the lines flatten, a larger cache buys nothing more.", out);
    print_key(report, KEY_BARE, out);
    chart_sizes(report, FIGURE_RESPONSE_MEAN, "Mean response time", out);
    chart_sizes(report, FIGURE_DATA_BUSY, "Data disk's busy time", out);
    close_section(out);
}

void page_charts(const struct report *report, FILE *out)
{
    if (report->study->size_count > 1)
        section_sizes(report, out);
    section_responses(report, out);
    section_dirty(report, out);
    section_hits(report, out);
}
