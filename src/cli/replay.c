/* dcdctl replay: reads a trace, runs the study, and prints the reports. */
#include <errno.h>
#include <string.h>

#include "base/error.h"
#include "cli/command.h"
#include "cli/replay_arguments.h"
#include "os/progress.h"
#include "replay/report/report.h"

#define NOTICES_SHOWN 20

/* A file that turns out to be no trace gets one message, so its "titles" are held back. */
struct reading {
    struct progress progress;
    struct dcd_error notices[NOTICES_SHOWN];
    uint64_t notice_count;
};

static void keep_notice(void *context, const char *message)
{
    struct reading *reading = context;
    if (reading->notice_count < NOTICES_SHOWN)
        error_describe(&reading->notices[reading->notice_count], "%s", message);
    reading->notice_count++;
}

static int show_reading(void *context, uint64_t done, uint64_t total)
{
    struct reading *reading = context;
    return command_progress(&reading->progress, done, total);
}

static int read_trace(const struct replay_arguments *arguments, struct trace *trace,
                      struct dcd_error *error)
{
    struct reading reading = {0};
    struct trace_options options = arguments->reading;
    struct text_reader *text = NULL;

    options.notice = keep_notice;
    options.progress = show_reading;
    options.context = &reading;
    int result = text_open(arguments->trace_path, &text, error);
    if (result)
        return result;
    progress_begin(&reading.progress, "Reading", PROGRESS_BYTES);
    result = trace_load(text, &options, trace, error);
    progress_clear(&reading.progress);
    text_close(text);
    if (result)
        return result;

    for (uint64_t i = 0; i < min_u64(reading.notice_count, NOTICES_SHOWN); i++)
        (void)fprintf(stderr, "dcdctl: %s\n", reading.notices[i].message);
    if (reading.notice_count > NOTICES_SHOWN)
        (void)fprintf(stderr, "dcdctl: and %s more lines\n",
                      human_count(reading.notice_count - NOTICES_SHOWN).text);
    return 0;
}

static int print_reports(const struct replay_arguments *arguments, struct dcd_error *error)
{
    const char *path = arguments->trace_path;
    struct report report;

    report_init(&report, strcmp(path, "-") == 0 ? "standard input" : path, &arguments->study);
    if (!arguments->json)
        report_table(&report, stdout);
    else if (report_json(&report, stdout))
        return FAIL(error, -ENOMEM, "out of memory");
    if (fflush(stdout) || ferror(stdout))
        return FAIL(error, -EIO, "cannot write the results: %s", strerror(errno));
    return arguments->html_path ? page_file_write(arguments->html_path, &report, error) : 0;
}

static int replay(struct replay_arguments *arguments, struct dcd_error *error)
{
    struct trace trace;
    struct progress progress;

    int result = read_trace(arguments, &trace, error);
    if (result)
        return result;
    arguments->study.rig.trace = &trace;
    command_catch_signals();
    progress_begin(&progress, "Replaying", PROGRESS_ITEMS);
    result = study_run(&arguments->study, command_progress, &progress, error);
    progress_clear(&progress);
    if (!result)
        result = print_reports(arguments, error);
    study_free(&arguments->study);
    trace_free(&trace);
    arguments->study.rig.trace = NULL;
    return result;
}

static int run_replay(int argc, char **argv)
{
    struct replay_arguments arguments;
    struct dcd_error error;

    if (replay_parse_arguments(argc, argv, &arguments, &error))
        return command_misused(&replay_command, "%s", error.message);
    int result = arguments.html_path ? page_file_check(arguments.html_path, &error) : 0;
    if (!result)
        result = replay(&arguments, &error);
    if (result)
        return command_fail(result == -EINTR ? STATUS_INTERRUPTED : STATUS_FAILED, "%s",
                            error.message);
    return STATUS_OK;
}

const struct command replay_command = {
    .name = "replay",
    .arguments = "TRACE [--compare] [--json] [--html FILE] [OPTION=VALUE...]",
    .summary = "Try policies and cache sizes on a recorded workload",
    .details = "Runs a block trace through dcd's engine on modelled disks, beside the bare disk.\n"
               "No real device is touched. TRACE is MSR Cambridge CSV, SPC, blkparse text, a fio\n"
               "iolog or the output of nbdkit's log filter; plain or gzip; - is standard input.\n"
               "\n"
               "  --compare            run every policy\n"
               "  cache-size=A,B,...   run each of these sizes (1G)\n"
               "  --json               print JSON in place of the table\n"
               "  --html FILE          also write a page with charts\n"
               "  --data-disk MODEL    " DISK_MODEL_NAMES " (hdd)\n"
               "  --cache-disk MODEL   one of those, or 'same' for a part of the data disk (ssd)\n"
               "  --sync               make every write wait until it is durable\n"
               "  --depth N            the most requests in flight (32)\n"
               "  --device NAME        replay one device of the trace (all, laid end to end)\n"
               "  --format NAME        msr, spc, blkparse, fio or nbdkit (detected)\n"
               "  --logs HOW           fio logs in one file: together or in-turn (guessed)\n"
               "  --skip-bad-lines     report malformed lines and go on\n"
               "  --jobs N             runs at once (one for each processor)\n"
               "\n"
               "The options below apply, but for those that name devices.\n",
    .takes_options = true,
    .run = run_replay,
};
