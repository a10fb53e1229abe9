#include <string.h>

#include "cli/status_forms.h"
#include "control/status/status.h"

#define NAME_BYTES 80

struct page {
    FILE *out;
    const json_t *status;
    const char *socket;
};

static void print_head(const struct page *page, const char *name, const char *type,
                       const char *help)
{
    (void)fprintf(page->out, "# HELP %s %s\n# TYPE %s %s\n", name, help, name, type);
}

static void print_label_value(FILE *out, const char *value)
{
    (void)fputc('"', out);
    for (; *value; value++) {
        if (strchr("\\\"\n", *value))
            (void)fputc('\\', out);
        (void)fputc(*value == '\n' ? 'n' : *value, out);
    }
    (void)fputc('"', out);
}

/* `labels` holds names and values in turn, up to a NULL. */
static void print_sample(const struct page *page, const char *name, const char *const *labels,
                         double value)
{
    (void)fprintf(page->out, "%s{socket=", name);
    print_label_value(page->out, page->socket);
    for (; labels && labels[0]; labels += 2) {
        (void)fprintf(page->out, ",%s=", labels[0]);
        print_label_value(page->out, labels[1]);
    }
    (void)fprintf(page->out, "} %.15g\n", value);
}

#define LABELS(...) ((const char *const[]){__VA_ARGS__, NULL})

static void print_state(const struct page *page)
{
    const json_t *status = page->status;

    print_head(page, "dcd_info", "gauge", "Always 1. The labels say how the disk is served.");
    print_sample(page, "dcd_info",
                 LABELS("version", status_string(status, "version"), "policy",
                        status_string(status, "policy"), "mode",
                        status_string(status, "options.mode"), "flush",
                        status_string(status, "options.flush")),
                 1);
    print_head(page, "dcd_healthy", "gauge", "Whether the disk has no problem.");
    print_sample(page, "dcd_healthy", NULL, strcmp(status_string(status, "health"), "ok") == 0);
    print_head(page, "dcd_problem", "gauge", "Whether the disk has this problem.");
    for (size_t i = 0; status_problem_name(i); i++)
        print_sample(page, "dcd_problem", LABELS("problem", status_problem_name(i)),
                     status_find(status_find(status, "problems"), status_problem_name(i)) != NULL);
    print_head(page, "dcd_stopping", "gauge", "Whether the server is stopping.");
    print_sample(page, "dcd_stopping", NULL, status_flag(status, "stopping"));
}

static void print_figure(const struct page *page, const struct figure *figure)
{
    const json_t *value = status_find(page->status, figure->key);
    bool rises = figure->type == FIGURE_TOTAL || figure->type == FIGURE_TOTAL_TIME;
    char name[NAME_BYTES];

    if (!json_is_number(value) && !json_is_boolean(value))
        return; /* not known yet, or not to a server of another version */
    (void)snprintf(name, sizeof name, "dcd_%s%s", figure->key, rises ? "_total" : "");
    char *dot = strchr(name, '.');
    if (dot)
        *dot = '_';
    print_head(page, name, rises ? "counter" : "gauge", figure->help);
    print_sample(page, name, NULL, json_is_true(value) ? 1 : json_number_value(value));
}

static void print_latency(const struct page *page, const char *kind)
{
    const json_t *latency = status_find(status_find(page->status, "latency"), kind);
    const json_t *buckets = status_find(latency, "buckets");
    double count = status_number(latency, "count");

    for (size_t i = 0; i < json_array_size(buckets) && i < LATENCY_BUCKETS; i++) {
        char top[32];
        (void)snprintf(top, sizeof top, "%.12g", latency_bucket_seconds(i));
        print_sample(page, "dcd_latency_seconds_bucket", LABELS("request", kind, "le", top),
                     json_number_value(json_array_get(buckets, i)));
    }
    print_sample(page, "dcd_latency_seconds_bucket", LABELS("request", kind, "le", "+Inf"), count);
    print_sample(page, "dcd_latency_seconds_sum", LABELS("request", kind),
                 status_number(latency, "sum_seconds"));
    print_sample(page, "dcd_latency_seconds_count", LABELS("request", kind), count);
}

void status_print_prometheus(FILE *out, const json_t *status, const char *socket_path)
{
    json_t *socket = text_to_json(socket_path); /* labels have to be UTF-8 too */
    const struct page page = {out, status, socket ? json_string_value(socket) : ""};

    print_state(&page);
    for (size_t i = 0; figure_at(i); i++)
        print_figure(&page, figure_at(i));
    print_head(&page, "dcd_latency_seconds", "histogram", "Time taken to serve a request.");
    print_latency(&page, "read");
    print_latency(&page, "write");
    print_latency(&page, "flush");
    json_decref(socket);
}
