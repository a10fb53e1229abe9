#include <curses.h>
#include <locale.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "cli/call.h"
#include "cli/command.h"
#include "cli/top_chart.h"
#include "cli/top_view.h"
#include "control/status/status.h"
#include "options/options.h"

#define SHORTEST_INTERVAL (100 * MILLISECOND)
#define LONGEST_INTERVAL (3600 * SECOND)
#define KEY_WAIT (100 * MILLISECOND)
#define PATIENCE SECOND /* no key is read meanwhile */

static void take_sample(struct top_view *view, json_t *status)
{
    bool restarted =
        status_number(status, "uptime_seconds") < status_number(view->latest, "uptime_seconds") ||
        view->trouble;
    double limit = status_number(status, "dirty_limit_bytes");

    json_decref(view->previous);
    view->previous = view->latest;
    view->latest = status;
    view->trouble = NULL;
    if (restarted) {
        json_decref(view->previous);
        view->previous = NULL;
    }

    memmove(view->history + 1, view->history, sizeof view->history - sizeof view->history[0]);
    view->history[0] = limit > 0 ? (float)(status_number(status, "dirty_space_bytes") / limit) : 0;
    view->history_count = min_u64(view->history_count + 1, TOP_HISTORY);
}

/* Gives false if it is time to leave. */
static bool show_until(const struct top_view *view, uint64_t deadline)
{
    top_view_draw(view);
    do {
        uint64_t now = clock_now();
        timeout((int)divide_up(min_u64(deadline - min_u64(now, deadline), KEY_WAIT), MILLISECOND));
        int key = getch();
        if (key == 'q' || key == 'Q' || command_interrupted() || !isatty(STDIN_FILENO))
            return false;
        if (key != ERR) {
            clearok(stdscr, TRUE);
            top_view_draw(view);
        }
    } while (clock_now() < deadline);
    return true;
}

/* A server that goes away is waited for, since it may only be restarting. */
static int watch(struct top_view *view, uint64_t interval)
{
    struct dcd_error error;

    (void)setlocale(LC_CTYPE, "");
    command_catch_signals();
    SCREEN *screen = newterm(NULL, stdout, stdin);
    if (!screen)
        return command_fail(STATUS_FAILED, "the terminal's type is unknown; set TERM");
    cbreak();
    noecho();
    curs_set(0);
    chart_prepare();

    while (show_until(view, clock_now() + interval)) {
        json_t *status = NULL;
        if (call_status(view->path, PATIENCE, &status, &error))
            view->trouble = error.message;
        else
            take_sample(view, status);
    }
    view->trouble = NULL;
    endwin();
    delscreen(screen);
    return STATUS_OK;
}

static int read_interval(const char *text, uint64_t *interval)
{
    if (quantity_parse(QUANTITY_TIME, text, interval) || *interval < SHORTEST_INTERVAL ||
        *interval > LONGEST_INTERVAL)
        return command_misused(&top_command,
                               "--interval takes a time from 100ms to 1h, such as 2s");
    return STATUS_OK;
}

static int read_arguments(int argc, char **argv, const char **path, uint64_t *interval)
{
    static const char joined[] = "--interval=";
    int status = STATUS_OK;

    for (int i = 1; i < argc && !status; i++) {
        if (strcmp(argv[i], "--interval") == 0)
            status = read_interval(++i < argc ? argv[i] : "", interval);
        else if (strncmp(argv[i], joined, strlen(joined)) == 0)
            status = read_interval(argv[i] + strlen(joined), interval);
        else if (argv[i][0] == '-' || *path)
            status = command_misused(&top_command, "unexpected argument '%s'", argv[i]);
        else
            *path = argv[i];
    }
    if (!status && !*path)
        return command_misused(&top_command, "give the disk's device, name or control socket");
    return status;
}

static int run_top(int argc, char **argv)
{
    struct top_view view = {0};
    uint64_t interval = SECOND;
    struct dcd_error error;
    json_t *first = NULL;

    int status = read_arguments(argc, argv, &view.path, &interval);
    if (status)
        return status;
    if (!isatty(STDIN_FILENO) || !isatty(STDOUT_FILENO))
        return command_fail(STATUS_FAILED, "top needs a terminal; in a script, use dcdctl status");
    if (call_status(view.path, CALL_PATIENCE, &first, &error))
        return command_fail(STATUS_FAILED, "%s", error.message);

    take_sample(&view, first);
    status = watch(&view, interval);
    json_decref(view.latest);
    json_decref(view.previous);
    return status;
}

const struct command top_command = {
    .name = "top",
    .arguments = "DISK [--interval TIME]",
    .summary = "watch a running disk: rates, and the log filling and emptying",
    .details = "DISK is its device, its name or its control socket. Rates cover the last\n"
               "interval, and on the first screen the time since the server started. q quits.\n"
               "\n"
               "  --interval TIME  between updates, from 100ms to 1h (1s)\n",
    .run = run_top,
};
