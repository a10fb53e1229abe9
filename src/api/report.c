#include "api/report.h"

#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "host/host.h"
#include "options/options.h"
#include "os/progress.h"
#include "os/service.h"
#include "os/standard_fds.h"

#define NOTICE_INTERVAL SECOND
#define NOTICES_A_SYSLOG_LINE 10

static bool is_daemon; /* set before any thread starts */
static atomic_bool drain_interrupted;
static dcd_log_fn *log_fn;
static void *log_context;
static struct messages *last_words; /* the main thread's, while it stops the disk */

/* Only the main thread runs a job. */
static struct {
    struct progress progress;
    bool is_running, is_drain;
    uint64_t next_notice;
    unsigned notices;
} job;

void report_message(enum dcd_log_level level, const char *message)
{
    if (last_words)
        messages_post_each(last_words, level, message);
    else
        log_fn(log_context, level, message);
}

/* Progress is drawn straight on standard error, and is not worth waiting for. */
static bool may_draw(void)
{
    struct pollfd stream = {.fd = STDERR_FILENO, .events = POLLOUT};
    return poll(&stream, 1, 0) == 1 && stream.revents == POLLOUT;
}

static void clear_progress(void)
{
    if (may_draw())
        progress_clear(&job.progress);
}

static void on_damage(void *context, uint64_t offset, uint64_t bytes, const char *cause)
{
    char line[DCD_ERROR_BYTES];

    (void)context;
    clear_progress();
    (void)snprintf(line, sizeof line, "data disk offset %" PRIu64 ", %" PRIu64 " bytes: %s", offset,
                   bytes, cause);
    report_message(DCD_LOG_ERROR, bytes ? line : cause);
}

static void on_interrupt(int number)
{
    (void)number;
    drain_interrupted = true;
}

/*
 * One request to stop often arrives as several signals. So only SIGINT cuts the drain short, and
 * only once the drain has run for a while.
 */
static void allow_interruption(void)
{
    const struct sigaction action = {.sa_handler = on_interrupt, .sa_flags = SA_RESTART};
    sigaction(SIGINT, &action, NULL);
    clear_progress();
    report_message(DCD_LOG_INFO, "draining the cache; SIGINT (Ctrl-C) stops this safely, and "
                                 "leaves the rest in the cache");
}

static void give_notice(void)
{
    char figures[PACE_TEXT_BYTES];
    char line[DCD_ERROR_BYTES];

    if (job.is_drain && job.notices == 0)
        allow_interruption();
    pace_describe(&job.progress.pace, figures);
    service_still_busy(job.progress.label, figures);
    (void)snprintf(line, sizeof line, "%s: %s", job.progress.label, figures);
    if (is_daemon && job.notices % NOTICES_A_SYSLOG_LINE == 0)
        report_message(DCD_LOG_INFO, line);
    job.notices++;
}

static int on_progress(void *context, uint64_t done, uint64_t total)
{
    (void)context;
    if (!job.is_running) /* a dcd_drain, from any thread */
        return 0;
    if (may_draw())
        progress_report(&job.progress, done, total);
    else
        pace_note(&job.progress.pace, clock_now(), done, total);
    if (clock_now() >= job.next_notice) {
        job.next_notice = clock_now() + NOTICE_INTERVAL;
        give_notice();
    }
    return drain_interrupted;
}

static void begin_job(const char *label, bool is_drain)
{
    progress_begin(&job.progress, label, PROGRESS_BYTES);
    job.is_running = true;
    job.is_drain = is_drain;
    job.next_notice = clock_now() + NOTICE_INTERVAL;
    job.notices = 0;
}

void report_attach(struct dcd_options *options)
{
    log_fn = options->log ? options->log : log_to_standard_error;
    log_context = options->log_context;
    dcd_options_on_progress(options, on_progress, NULL);
    dcd_options_on_damage(options, on_damage, NULL);
    begin_job("Formatting", false);
}

void report_forked(void)
{
    is_daemon = standard_error_is_null();
}

void report_stopping(void)
{
    begin_job("Draining", true);
    last_words = messages_create(log_fn, log_context);
    if (last_words)
        (void)messages_start(last_words); /* with no thread, they are delivered on the spot */
}

void report_stopped(void)
{
    messages_destroy(last_words, MESSAGES_PATIENCE);
    last_words = NULL;
}

void report_job_ended(void)
{
    job.is_running = false;
    if (may_draw())
        progress_end(&job.progress);
}
