/* What the offline commands share: their arguments, a progress display, and the list of damage. */
#ifndef DCD_CLI_JOB_H
#define DCD_CLI_JOB_H

#include "cli/command.h"
#include "options/options.h"
#include "os/progress.h"

struct flag {
    const char *name; /* NULL ends a list */
    unsigned bit;
};

struct job {
    struct dcd_options options;
    unsigned flags;
    struct progress progress;
    struct dcd_error error;
    uint64_t damage_reports;
};

/* Adds the flag's bit, or says which one was meant. Gives an exit status. */
int job_take_flag(const struct command *command, const struct flag *flags, const char *argument,
                  unsigned *bits);
/* Reads flags and OPTION=VALUE arguments, and catches signals. Gives an exit status. */
int job_begin(struct job *job, const struct command *command, const struct flag *flags,
              const char *label, int argc, char **argv);
/* Explains a library call's failure, and gives the exit status for its result. */
int job_end(struct job *job, int result);

#endif
