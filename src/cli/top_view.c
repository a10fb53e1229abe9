#include "cli/top_view.h"

#include <curses.h>
#include <math.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "base/units.h"
#include "cli/status_forms.h"
#include "cli/top_chart.h"
#include "control/status/status.h"

#define LINE_BYTES 1200
#define TALLEST_CHART 8
#define WIDE_COLUMNS 72 /* below this, the tables keep only their main columns */

/* Writes at the cursor, up to the right edge. Nothing wraps. */
__attribute__((format(printf, 1, 2))) static void say(const char *format, ...)
{
    char text[LINE_BYTES];
    va_list arguments;

    va_start(arguments, format);
    (void)vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    int room = COLS - 1 - getcurx(stdscr);
    if (room > 0)
        addnstr(text, room);
}

/* Moves to the start of the next row, if the screen has one. */
static bool next_row(int *row)
{
    return move((*row)++, 0) != ERR;
}

static double growth(const struct top_view *view, const char *group, const char *key)
{
    /* A new device's counters may start again. */
    return fmax(0, status_number(status_find(view->latest, group), key) -
                       status_number(status_find(view->previous, group), key));
}

static uint64_t rate(const struct top_view *view, const char *group, const char *key)
{
    double seconds = status_number(view->latest, "uptime_seconds") -
                     status_number(view->previous, "uptime_seconds");
    return seconds > 0 ? (uint64_t)llround(growth(view, group, key) / seconds) : 0;
}

static struct human client_share(const struct top_view *view, const char *part, const char *whole)
{
    return share_in_words(growth(view, "client", part), growth(view, "client", whole));
}

static void draw_alarm(int *row, const char *text)
{
    if (!next_row(row))
        return;
    chart_use_ink(INK_BAD);
    say("%s", text);
    chart_use_ink(INK_PLAIN);
}

static void draw_title(const struct top_view *view, int *row)
{
    const json_t *status = view->latest;
    const char *health = view->trouble ? "no answer" : status_string(status, "health");
    json_t *problems = status_find(status, "problems");

    next_row(row);
    attron(A_BOLD);
    say("dcd ");
    chart_use_ink(strcmp(health, "ok") == 0 ? INK_GOOD : INK_BAD);
    say("%s", health);
    chart_use_ink(INK_PLAIN);
    attroff(A_BOLD);
    say("  %s  up %s  %s, %s  %s", status_activity(status),
        human_time((uint64_t)status_number(status, "uptime_seconds") * SECOND).text,
        status_string(status, "policy"), status_string(status, "options.mode"), view->path);

    if (view->trouble)
        draw_alarm(row, view->trouble);
    for (void *at = json_object_iter(problems); at; at = json_object_iter_next(problems, at))
        draw_alarm(row, status_string(problems, json_object_iter_key(at)));
}

static int mark_column(const json_t *status, const char *key, int width)
{
    return (int)(strtol(status_string(status, key), NULL, 10) * (width - 1) / 100);
}

static void draw_dirty(const struct top_view *view, int *row)
{
    const json_t *status = view->latest;
    int width = COLS - 1;

    if (!status_has_cache(status)) {
        if (next_row(row))
            say("No cache: the disk of %s is served alone",
                status_bytes(status, "data.size_bytes").text);
        return;
    }
    if (next_row(row))
        say("Dirty %s, %s of the limit; oldest %s; time to drain %s",
            status_bytes(status, "dirty_bytes").text, share_in_words(view->history[0], 1).text,
            status_time(status, "oldest_dirty_seconds").text, status_drain_time(status).text);
    if (!next_row(row))
        return;
    for (int x = 0; x < width; x++) {
        if (x == mark_column(status, "options.low-water", width) ||
            x == mark_column(status, "options.high-water", width))
            addch('|');
        else
            chart_put(x < (double)view->history[0] * width ? SYMBOL_DIRTY : SYMBOL_DOT);
    }
}

/* The bound under which 99% of the latest requests lay, to a factor of two. */
static struct human recent_p99(const struct top_view *view, const char *group)
{
    const json_t *now = status_find(status_find(view->latest, group), "buckets");
    const json_t *then = status_find(status_find(view->previous, group), "buckets");
    double count = growth(view, group, "count");

    if (count <= 0)
        return (struct human){"-"};
    for (size_t i = 0; i < LATENCY_BUCKETS; i++)
        if (json_number_value(json_array_get(now, i)) -
                json_number_value(json_array_get(then, i)) >=
            0.99 * count)
            return human_time((uint64_t)(latency_bucket_seconds(i) * SECOND));
    return (struct human){"off scale"};
}

static void draw_heading(int *row, const char *text)
{
    if (!next_row(row))
        return;
    attron(A_REVERSE);
    say("%-*s", COLS, text);
    attroff(A_REVERSE);
}

static void draw_request(const struct top_view *view, int *row, const char *group,
                         const char *bytes_key)
{
    double count = growth(view, group, "count");
    struct human mean = {"-"};

    if (count > 0)
        mean = human_time((uint64_t)(growth(view, group, "sum_seconds") / count * SECOND));
    if (!next_row(row))
        return;
    say("%-6s%10s%11s%11s", strchr(group, '.') + 1, human_count(rate(view, group, "count")).text,
        bytes_key ? human_bytes(rate(view, "client", bytes_key)).text : "", mean.text);
    if (COLS >= WIDE_COLUMNS)
        say("%11s", recent_p99(view, group).text);
}

static void draw_device(const struct top_view *view, int *row, const char *group)
{
    if (!next_row(row))
        return;
    say("%-6s%10s%11s%11s", group, human_bytes(rate(view, group, "read_bytes")).text,
        human_bytes(rate(view, group, "written_bytes")).text,
        human_count(rate(view, group, "flushes")).text);
    if (COLS >= WIDE_COLUMNS)
        say("%11s%11s%10s", human_count(rate(view, group, "reads")).text,
            human_count(rate(view, group, "writes")).text,
            human_count(status_count(status_find(view->latest, group), "errors")).text);
}

static void draw_rates(const struct top_view *view, int *row)
{
    bool wide = COLS >= WIDE_COLUMNS;
    bool has_mirror = status_flag(view->latest, "mirror.present");

    draw_heading(row, wide ? "Client   count/s    bytes/s       mean  99% under"
                           : "Client   count/s    bytes/s       mean");
    draw_request(view, row, "latency.read", "read_bytes");
    draw_request(view, row, "latency.write", "written_bytes");
    draw_request(view, row, "latency.flush", NULL);
    if (next_row(row))
        say("hits %s  absorbed %s  stalls %s/s  bypassed %s  errors %s",
            client_share(view, "read_hits", "reads").text,
            client_share(view, "absorbed_bytes", "written_bytes").text,
            human_count(rate(view, "client", "stalled_writes")).text,
            client_share(view, "bypassed_bytes", "written_bytes").text,
            human_count(status_count(view->latest, "client.errors")).text);

    draw_heading(row, wide
                          ? "Device    read/s  written/s  flushes/s    reads/s   writes/s    errors"
                          : "Device    read/s  written/s  flushes/s");
    if (status_has_cache(view->latest))
        draw_device(view, row, "cache");
    if (has_mirror)
        draw_device(view, row, "mirror");
    draw_device(view, row, "data");
    if (!status_has_cache(view->latest) || !next_row(row))
        return;
    say("destaged %s/s  copied %s/s", human_bytes(rate(view, "destage", "written_bytes")).text,
        human_bytes(rate(view, "log", "copied_bytes")).text);
    if (has_mirror)
        say("  mirror: %s", status_mirror_state(view->latest).text);
}

/* The mean of the map's cells that column `x` stands for, from 0 to 1. */
static double map_share(const char *map, int x, int width)
{
    size_t cells = strlen(map) / 2;
    size_t first = cells * (size_t)x / (size_t)width;
    size_t end = max_u64(cells * (size_t)(x + 1) / (size_t)width, first + 1);
    double sum = 0;

    for (size_t cell = first; cell < end && cell < cells; cell++)
        sum += (double)strtol((char[]){map[2 * cell], map[2 * cell + 1], 0}, NULL, 16);
    return sum / UINT8_MAX / (double)(end - first);
}

static void draw_ring_line(const json_t *log, double ring_bytes, int width)
{
    double tail_bytes = status_number(log, "tail_bytes");
    int tail = (int)(tail_bytes / ring_bytes * width) % width;
    int head = (int)(status_number(log, "head_bytes") / ring_bytes * width) % width;

    for (int x = 0; x < width; x++) {
        double past_tail =
            fmod((x + 0.5) / width * ring_bytes - tail_bytes + ring_bytes, ring_bytes);
        if (x == head || x == tail)
            addch((chtype)(x == head ? 'H' : 'T') | A_BOLD);
        else
            chart_put(past_tail < status_number(log, "used_bytes") ? SYMBOL_LINE : SYMBOL_DOT);
    }
}

static void draw_log(const struct top_view *view, int *row, int rows)
{
    const json_t *log = status_find(view->latest, "log");
    double ring_bytes =
        fmax(status_number(log, "segments") * status_number(log, "segment_bytes"), 1);
    int width = COLS - 1;
    char heading[LINE_BYTES];

    (void)snprintf(heading, sizeof heading, "Log: %s of %s from Tail to Head",
                   share_in_words(status_number(log, "used_bytes"), ring_bytes).text,
                   human_bytes((uint64_t)ring_bytes).text);
    draw_heading(row, heading);
    if (COLS >= WIDE_COLUMNS) {
        move(*row - 1, width - (int)strlen("  # dirty  + clean"));
        say("  ");
        chart_put(SYMBOL_DIRTY);
        say(" dirty  ");
        chart_put(SYMBOL_CLEAN);
        say(" clean");
    }
    for (int x = 0; x < width; x++)
        chart_column(*row, rows, x, map_share(status_string(log, "dirty_map"), x, width),
                     map_share(status_string(log, "clean_map"), x, width));
    *row += rows;
    if (next_row(row))
        draw_ring_line(log, ring_bytes, width);
}

static void draw_history(const struct top_view *view, int *row, int rows)
{
    int width = COLS - 1;

    draw_heading(row, "Dirty space over time, 0 to the limit");
    for (int age = 0; age < width && (size_t)age < view->history_count; age++)
        chart_column(*row, rows, width - 1 - age, view->history[age], 0);
    *row += rows;
}

static int chart_rows(int available)
{
    return available < TALLEST_CHART ? available : TALLEST_CHART;
}

void top_view_draw(const struct top_view *view)
{
    int row = 0;

    erase();
    draw_title(view, &row);
    draw_dirty(view, &row);
    draw_rates(view, &row);

    /* Two headings, the ring's line and the last line aside, the charts share what is left. */
    int spare = COLS > 1 && status_has_cache(view->latest) ? LINES - row - 4 : -2;
    if (spare >= 4) {
        draw_log(view, &row, chart_rows(spare - spare / 2));
        draw_history(view, &row, chart_rows(spare / 2));
    } else if (spare >= -1) {
        draw_log(view, &row, spare > 0 ? spare + 1 : 1);
    }
    if (next_row(&row))
        say("q quits");
    refresh();
}
