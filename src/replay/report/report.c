#include "replay/report/report.h"

#include <stdarg.h>
#include <string.h>

#include "options/options.h"

#define NOTABLE_DELAY_SHARE 20 /* a twentieth of the trace */
#define DEVICES_NAMED 4

static void add_option(struct report *report, const char *name, const char *value)
{
    size_t used = strlen(report->options);
    (void)snprintf(report->options + used, sizeof report->options - used, "%s%s=%.32s",
                   used ? " " : "", name, value);
}

static void list_options(struct report *report)
{
    const struct run *run = report->recommended;
    const struct settings defaults = settings_default();
    char value[OPTION_VALUE_BYTES];
    char usual[OPTION_VALUE_BYTES];

    add_option(report, "policy", policy_name(run->settings.policy));
    add_option(report, "cache-size", quantity_format(QUANTITY_SIZE, run->cache_bytes, value));
    for (size_t i = 0; option_at(i); i++) {
        const struct option_info *option = option_at(i);
        if (strcmp(option->name, "policy") != 0 &&
            option_format_setting(option, &run->settings, value) &&
            option_format_setting(option, &defaults, usual) && strcmp(value, usual) != 0)
            add_option(report, option->name, value);
    }
}

__attribute__((format(printf, 2, 3))) static void note(struct report *report, const char *format,
                                                       ...)
{
    va_list arguments;
    va_start(arguments, format);
    if (report->note_count < REPORT_MAX_NOTES)
        (void)vsnprintf(report->notes[report->note_count++], REPORT_TEXT_BYTES, format, arguments);
    va_end(arguments);
}

static void note_devices(struct report *report)
{
    const struct trace *trace = report->trace;
    char names[REPORT_TEXT_BYTES / 2] = "";
    unsigned named = 0;

    for (unsigned i = 0; i < trace->device_count && named < DEVICES_NAMED; i++) {
        size_t used = strlen(names);
        if (trace->devices[i].chosen)
            (void)snprintf(names + used, sizeof names - used, "%s'%.100s'", named++ ? ", " : "",
                           trace->devices[i].name);
    }
    note(report,
         "The trace's %u devices (%s%s) were laid end to end on one disk. --device picks one.",
         trace->chosen_count, names, named < trace->chosen_count ? " and more" : "");
}

static bool waits_for_durability(const struct report *report)
{
    return report->trace->counts[TRACE_FLUSH] || report->trace->fua_requests ||
           report->study->rig.synchronous;
}

static void note_remarks(struct report *report)
{
    const struct trace_remarks *remarks = &report->trace->remarks;

    if (remarks->logs_mingled)
        note(report,
             "Several fio jobs wrote this log at once, and were played side by side on one clock. "
             "Lines where their writing met, which were left out: %s.",
             human_count(remarks->torn_lines).text);
    if (remarks->logs_together)
        note(report,
             "fio logs that were played beside the one before, as jobs on one clock: %s. If they "
             "ran one after another, pass --logs in-turn.",
             human_count(remarks->logs_together).text);
    if (remarks->logs_in_turn)
        note(report,
             "fio logs that were played after the one before, as later runs: %s. If they are jobs "
             "that ran side by side, pass --logs together.",
             human_count(remarks->logs_in_turn).text);
    if (remarks->cut_off)
        note(report, "The log ends with a file still open. If it was cut off, its last request may "
                     "be incomplete.");
    if (remarks->failed_requests)
        note(report,
             "Requests that failed when they were traced, and were played all the same: %s.",
             human_count(remarks->failed_requests).text);
}

static void note_trace(struct report *report)
{
    const struct trace *trace = report->trace;

    if (trace->chosen_count > 1)
        note_devices(report);
    note_remarks(report);
    if (trace->skipped_lines)
        note(report, "Malformed lines that were skipped: %s.",
             human_count(trace->skipped_lines).text);
    if (trace->empty_requests)
        note(report, "Requests of no bytes, which are counted but do nothing: %s.",
             human_count(trace->empty_requests).text);
    if (trace->steps_back)
        note(report, "Requests stamped earlier than the one before, and issued with it: %s.",
             human_count(trace->steps_back).text);
    if (trace->restarts)
        note(report, "Times that the trace's clock started again, and was joined up: %s.",
             human_count(trace->restarts).text);
    if (trace->counts[TRACE_WRITE] && !waits_for_durability(report))
        note(report, "The trace has no flushes, so a write counts as done once it is in memory, "
                     "dcd's or the drive's. --sync makes each one wait until it is durable.");
}

static bool is_delayed(const struct report *report)
{
    return max_u64(report->study->bare->figures[FIGURE_DELAY],
                   report->recommended->figures[FIGURE_DELAY]) >
           report->trace->duration / NOTABLE_DELAY_SHARE;
}

static void note_results(struct report *report)
{
    const struct study *study = report->study;
    const uint64_t *bare = study->bare->figures;
    const uint64_t *best = report->recommended->figures;
    uint64_t duration = report->trace->duration;

    if (!duration && report->trace->spooled > 1)
        note(report, "The trace has no times, so it ran as fast as it could, %u requests at once.",
             study->rig.depth);
    else if (is_delayed(report))
        note(report,
             "The disks could not keep up. With %u requests waiting, the rest of the trace was put "
             "off: by %s on the bare disk, and by %s with the cache.",
             study->rig.depth, human_time(bare[FIGURE_DELAY]).text,
             human_time(best[FIGURE_DELAY]).text);
    if (study->rig.depth > 1 && (!duration || is_delayed(report)) && waits_for_durability(report))
        note(report, "Writes that overlap share a flush. For a program that waits for each one, "
                     "pass --depth 1.");
    if (study->rig.one_disk)
        note(report, "The cache shares the data disk, so the disk's figures include the log.");
    if (best[FIGURE_RESPONSE_MEAN] >= bare[FIGURE_RESPONSE_MEAN] &&
        best[FIGURE_DATA_BUSY] >= bare[FIGURE_DATA_BUSY])
        note(report, "This workload gains nothing from the cache: the bare disk does as well.");
}

void report_init(struct report *report, const char *trace_name, const struct study *study)
{
    *report = (struct report){.trace_name = trace_name,
                              .trace = study->rig.trace,
                              .study = study,
                              .recommended = study_recommendation(study)};
    list_options(report);
    note_trace(report);
    note_results(report);
}

const char *report_cache_disk(const struct report *report)
{
    const struct rig *rig = &report->study->rig;
    return rig->one_disk ? "same" : rig->cache_disk.spec.name;
}

struct human report_run_name(const struct report *report, const struct run *run)
{
    struct human name = {"bare disk"};
    char size[QUANTITY_TEXT_BYTES] = "";

    if (!run->cache_bytes)
        return name;
    if (report->study->size_count > 1)
        quantity_format(QUANTITY_SIZE, run->cache_bytes, size);
    (void)snprintf(name.text, sizeof name.text, "%.15s%s%.15s", policy_name(run->settings.policy),
                   *size ? " " : "", size);
    return name;
}

bool report_has_figure(const struct run *run, enum run_figure figure)
{
    if (figure == FIGURE_READ_MEAN || figure == FIGURE_READ_P99)
        return run->responses.reads.count > 0;
    if (figure == FIGURE_WRITE_MEAN || figure == FIGURE_WRITE_P99)
        return run->responses.writes.count > 0;
    if (figure == FIGURE_FLUSH_MEAN || figure == FIGURE_FLUSH_P99)
        return run->responses.flushes.count > 0;
    return run->cache_bytes || !run_figures[figure].needs_cache;
}

struct human report_value(enum run_unit unit, uint64_t value)
{
    if (unit == RUN_ITEMS)
        return human_count(value);
    if (unit == RUN_BYTES)
        return human_bytes(value);
    if (value < 60 * SECOND)
        return human_time(value);

    /* Minutes and hours are harder to compare down a column. */
    struct human seconds;
    if (value < 100 * SECOND)
        (void)snprintf(seconds.text, sizeof seconds.text, "%.1f s", (double)value / (double)SECOND);
    else
        (void)snprintf(seconds.text, sizeof seconds.text, "%.26s s",
                       human_count((value + SECOND / 2) / SECOND).text);
    return seconds;
}

struct human report_figure(const struct run *run, enum run_figure figure)
{
    if (!report_has_figure(run, figure))
        return (struct human){"-"};
    return report_value(run_figures[figure].unit, run->figures[figure]);
}
