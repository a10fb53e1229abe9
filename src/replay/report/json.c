/* The results for programs. Times are in seconds and sizes in bytes. */
#include <errno.h>
#include <jansson.h>

#include "control/status/status.h"
#include "options/options.h"
#include "replay/report/report.h"

#define SIGNIFICANT_DIGITS 12

/* These take over both arguments, and give NULL if either is NULL, so that failures pass upwards.
 */
static json_t *with_item(json_t *array, json_t *item)
{
    if (json_array_append_new(array, item) == 0)
        return array;
    json_decref(array);
    return NULL;
}

static json_t *with_member(json_t *object, const char *key, json_t *value)
{
    if (json_object_set_new(object, key, value) == 0)
        return object;
    json_decref(object);
    return NULL;
}

static json_t *whole(uint64_t value)
{
    return json_integer((json_int_t)value);
}

static json_t *seconds(uint64_t time)
{
    return json_real((double)time / (double)SECOND);
}

static json_t *with_figures(json_t *object, const struct run *run)
{
    for (enum run_figure figure = 0; figure < FIGURE_COUNT; figure++) {
        const struct run_figure_info *info = &run_figures[figure];
        uint64_t value = run->figures[figure];
        if (!report_has_figure(run, figure))
            object = with_member(object, info->key, json_null());
        else
            object = with_member(object, info->key,
                                 info->unit == RUN_TIME ? seconds(value) : whole(value));
    }
    return object;
}

static json_t *run_to_json(const struct run *run)
{
    json_t *object = json_pack("{ss so so so so}", "policy", policy_name(run->settings.policy),
                               "cache_bytes", whole(run->cache_bytes), "dirty_limit_bytes",
                               whole(run->dirty_limit_bytes), "hot_bytes", whole(run->hot_bytes),
                               "knee_bytes", whole(run->hit_curve.knee_bytes));
    return with_figures(object, run);
}

static json_t *trace_to_json(const struct report *report)
{
    static const struct {
        const char *count, *bytes;
    } keys[] = {[TRACE_READ] = {"reads", "read_bytes"},
                [TRACE_WRITE] = {"writes", "written_bytes"},
                [TRACE_ZERO] = {"zeroes", "zeroed_bytes"},
                [TRACE_TRIM] = {"trims", "trimmed_bytes"}};
    const struct trace *trace = report->trace;
    json_t *devices = json_array();
    json_t *object = json_pack("{so ss so}", "name", text_to_json(report->trace_name), "format",
                               trace->format, "duration_seconds", seconds(trace->duration));

    for (size_t kind = 0; kind < COUNT_OF(keys); kind++) {
        object = with_member(object, keys[kind].count, whole(trace->counts[kind]));
        object = with_member(object, keys[kind].bytes, whole(trace->bytes[kind]));
    }
    object = with_member(object, "flushes", whole(trace->counts[TRACE_FLUSH]));
    object = with_member(object, "skipped_lines", whole(trace->skipped_lines));
    object = with_member(object, "torn_lines", whole(trace->remarks.torn_lines));
    for (unsigned i = 0; i < trace->device_count; i++) {
        const struct trace_device *device = &trace->devices[i];
        devices = with_item(devices,
                            json_pack("{so so sb}", "name", text_to_json(device->name), "requests",
                                      whole(device->requests), "replayed", device->chosen));
    }
    return with_member(object, "devices", devices);
}

static json_t *rig_to_json(const struct report *report)
{
    const struct rig *rig = &report->study->rig;
    return json_pack("{ss so ss so sb so so}", "data_disk", rig->data_disk.spec.name, "data_bytes",
                     whole(report->trace->disk_bytes), "cache_disk", report_cache_disk(report),
                     "depth", whole(rig->depth), "sync", rig->synchronous, "nbd_round_trip_seconds",
                     seconds(rig->nbd_round_trip), "device_round_trip_seconds",
                     seconds(rig->device_round_trip));
}

static json_t *report_to_json(const struct report *report)
{
    const struct study *study = report->study;
    json_t *runs = json_array();
    json_t *notes = json_array();
    json_t *recommended = json_pack(
        "{ss so ss}", "policy", policy_name(report->recommended->settings.policy), "cache_bytes",
        whole(report->recommended->cache_bytes), "options", report->options);

    for (size_t i = 0; i < study->run_count; i++)
        runs = with_item(runs, run_to_json(&study->runs[i]));
    for (size_t i = 0; i < report->note_count; i++)
        notes = with_item(notes, text_to_json(report->notes[i]));

    json_t *object = json_pack("{so ss}", "requests", whole(report->trace->requests),
                               "default_policy", policy_name(settings_default().policy));
    object = with_member(object, "trace", trace_to_json(report));
    object = with_member(object, "model", rig_to_json(report));
    object = with_member(object, "bare", with_figures(json_object(), study->bare));
    object = with_member(object, "runs", runs);
    object = with_member(object, "recommended", recommended);
    return with_member(object, "notes", notes);
}

int report_json(const struct report *report, FILE *out)
{
    json_t *object = report_to_json(report);
    if (!object)
        return -ENOMEM;
    int failed = json_dumpf(object, out, JSON_INDENT(2) | JSON_REAL_PRECISION(SIGNIFICANT_DIGITS));
    json_decref(object);
    (void)fputc('\n', out);
    return failed && !ferror(out) ? -ENOMEM : 0;
}
