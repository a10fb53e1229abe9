#include "cli/job.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "options/options.h"

int job_take_flag(const struct command *command, const struct flag *flags, const char *argument,
                  unsigned *bits)
{
    struct suggestion suggestion = {.typed = argument};
    for (const struct flag *flag = flags; flag && flag->name; flag++) {
        if (strcmp(argument, flag->name) == 0) {
            *bits |= flag->bit;
            return STATUS_OK;
        }
        suggestion_consider(&suggestion, flag->name);
    }
    if (suggestion.nearest)
        return command_misused(command, "unknown flag '%s'; did you mean '%s'?", argument,
                               suggestion.nearest);
    if (strchr(argument, '='))
        return command_misused(command, "unknown flag '%s'; options have no dashes: try '%s'",
                               argument, argument + strspn(argument, "-"));
    return command_misused(command, "unknown flag '%s'", argument);
}

static void list_damage(void *context, uint64_t offset, uint64_t bytes, const char *cause)
{
    struct job *job = context;

    progress_clear(&job->progress);
    job->damage_reports++;
    if (bytes)
        printf("data disk offset %" PRIu64 ", %" PRIu64 " bytes: %s\n", offset, bytes, cause);
    else
        printf("%s\n", cause);
    (void)fflush(stdout);
}

static void print_message(void *context, enum dcd_log_level level, const char *message)
{
    (void)context;
    (void)fprintf(stderr, "dcdctl: %s%s\n", level == DCD_LOG_WARNING ? "warning: " : "", message);
}

int job_begin(struct job *job, const struct command *command, const struct flag *flags,
              const char *label, int argc, char **argv)
{
    *job = (struct job){0};
    options_init(&job->options);
    for (int i = 1; i < argc; i++) {
        if (argv[i][0] == '-') {
            if (job_take_flag(command, flags, argv[i], &job->flags))
                return STATUS_USAGE;
        } else if (options_set_argument(&job->options, argv[i], &job->error)) {
            return command_fail(STATUS_USAGE, "%s", job->error.message);
        }
    }
    if (!job->options.data.path[0] && !job->options.cache.path[0])
        return command_misused(command, "name the devices with data= and cache=, or with config=");

    dcd_options_on_log(&job->options, print_message, NULL);
    dcd_options_on_progress(&job->options, command_progress, &job->progress);
    dcd_options_on_damage(&job->options, list_damage, job);
    progress_begin(&job->progress, label, PROGRESS_BYTES);
    command_catch_signals();
    return STATUS_OK;
}

int job_end(struct job *job, int result)
{
    progress_end(&job->progress);
    if (result == 0)
        return STATUS_OK;
    int status = result == -EUCLEAN ? STATUS_DAMAGE : STATUS_FAILED;
    return command_fail(result == -EINTR ? STATUS_INTERRUPTED : status, "%s", job->error.message);
}
