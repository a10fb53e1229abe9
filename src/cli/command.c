#include "cli/command.h"

#include <signal.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>

#include "base/units.h"
#include "os/progress.h"

static atomic_bool interrupted;

__attribute__((format(printf, 1, 0))) static void complain(const char *format, va_list arguments)
{
    (void)fputs("dcdctl: ", stderr);
    (void)vfprintf(stderr, format, arguments);
    (void)fputc('\n', stderr);
}

int command_fail(int status, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    complain(format, arguments);
    va_end(arguments);
    return status;
}

int command_misused(const struct command *command, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    complain(format, arguments);
    va_end(arguments);
    (void)fprintf(stderr, "Usage: dcdctl %s %s\n", command->name, command->arguments);
    return STATUS_USAGE;
}

static void note_signal(int number)
{
    (void)number;
    interrupted = true;
}

void command_catch_signals(void)
{
    static const int signals[] = {SIGINT, SIGTERM, SIGHUP};
    const struct sigaction action = {.sa_handler = note_signal, .sa_flags = (int)SA_RESETHAND};

    for (size_t i = 0; i < COUNT_OF(signals); i++) {
        /* Under nohup, a hang-up stays ignored. */
        struct sigaction before;
        if (signals[i] == SIGHUP && !sigaction(SIGHUP, NULL, &before) &&
            before.sa_handler == SIG_IGN)
            continue;
        sigaction(signals[i], &action, NULL);
    }
}

bool command_interrupted(void)
{
    return interrupted;
}

bool command_take_interruption(void)
{
    return atomic_exchange(&interrupted, false);
}

int command_progress(void *progress, uint64_t done, uint64_t total)
{
    progress_report(progress, done, total);
    return interrupted;
}
