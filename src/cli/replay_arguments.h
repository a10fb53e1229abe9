/* The command line of `dcdctl replay`. */
#ifndef DCD_CLI_REPLAY_ARGUMENTS_H
#define DCD_CLI_REPLAY_ARGUMENTS_H

#include "replay/replay.h"

/* The strings point into argv. */
struct replay_arguments {
    const char *trace_path;
    const char *html_path; /* or NULL */
    bool json;
    struct trace_options reading;
    struct study study; /* all but its trace */
};

int replay_parse_arguments(int argc, char **argv, struct replay_arguments *arguments,
                           struct dcd_error *error);

#endif
