/* What a dcdctl command gives to main.c, and what all commands share. */
#ifndef DCD_CLI_COMMAND_H
#define DCD_CLI_COMMAND_H

#include <stdbool.h>
#include <stdint.h>

enum exit_status {
    STATUS_OK = 0,
    STATUS_FAILED = 1,       /* refused, or could not be done */
    STATUS_USAGE = 2,        /* the command line makes no sense */
    STATUS_DAMAGE = 3,       /* data in the cache is damaged */
    STATUS_INTERRUPTED = 130 /* stopped safely by a signal */
};

struct command {
    const char *name;
    const char *arguments; /* for the usage line, such as "SOCKET [--json]" */
    const char *summary;   /* one line, for the list of commands; NULL keeps it off that */
    const char *details;   /* whole lines, for `dcdctl NAME --help`, which main.c answers */
    bool takes_options;    /* the help goes on to list the table of options */
    /* argv[0] is the command's name. Gives an exit status. */
    int (*run)(int argc, char **argv);
};

extern const struct command format_command, info_command, check_command, drain_command;
extern const struct command status_command, top_command, set_command, replay_command;
extern const struct command options_command, attach_command, detach_command, restart_command;
extern const struct command list_command, serve_command, supervise_command, udev_command;
extern const struct command replace_command, grow_command, scrub_command;

/* Prints an option as a line of a config file. */
void print_config_line(const char *name, const char *value);

/* `dcdctl drain SOCKET`, to which drain_command hands over. Gives an exit status. */
int drain_online(const char *socket_path);

/* Prints "dcdctl: MESSAGE" on standard error and gives `status`. */
int command_fail(int status, const char *format, ...) __attribute__((format(printf, 2, 3)));
/* The same with the command's usage line, and STATUS_USAGE. */
int command_misused(const struct command *command, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/*
 * From now on SIGINT, SIGTERM and SIGHUP only set a flag and make a waiting system call give
 * EINTR. The second signal ends the process.
 */
void command_catch_signals(void);
bool command_interrupted(void);
/* The same, and clears the flag, so that calls to a server work again. */
bool command_take_interruption(void);
/* A dcd_progress_fn on a struct progress. It stops the job once the command is interrupted. */
int command_progress(void *progress, uint64_t done, uint64_t total);

#endif
