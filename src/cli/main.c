/* dcdctl: finds the command, and answers --help and --version. */
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "cli/command.h"
#include "options/options.h"
#include "os/standard_fds.h"

static const struct command *const commands[] = {
    &format_command,  &attach_command, &detach_command,    &restart_command, &list_command,
    &status_command,  &top_command,    &set_command,       &drain_command,   &replace_command,
    &grow_command,    &scrub_command,  &info_command,      &check_command,   &replay_command,
    &options_command, &serve_command,  &supervise_command, &udev_command,
};

static void print_help(FILE *out)
{
    (void)fputs("Usage: dcdctl COMMAND [ARGUMENT...]\n"
                "Looks after the disks of dcd, the Disk Caching Disk.\n\nCommands:\n",
                out);
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        if (commands[i]->summary)
            (void)fprintf(out, "  %-8s %s\n", commands[i]->name, commands[i]->summary);
    (void)fputs("\nTo begin:\n"
                "  dcdctl format data=disk.img cache=cache.img\n"
                "  device=$(sudo dcdctl attach data=disk.img cache=cache.img)\n"
                "  sudo dcdctl status $device\n\n"
                "`dcdctl COMMAND --help` explains a command and lists its options.\n"
                "`dcdctl --version` gives the version.\n\n"
                "Exit status: 0 done, 1 refused or failed, 2 a bad command line, 3 damage found,\n"
                "130 interrupted.\n",
                out);
}

static void print_command_help(const struct command *command)
{
    printf("Usage: dcdctl %s %s\n\n%s", command->name, command->arguments, command->details);
    if (command->takes_options) {
        printf("\nOptions:\n");
        options_print_help(stdout, OPTIONS_ALL);
    }
}

static bool asks_for_help(const char *argument)
{
    return strcmp(argument, "--help") == 0 || strcmp(argument, "-h") == 0;
}

static bool asks_for_version(const char *argument)
{
    return strcmp(argument, "--version") == 0 || strcmp(argument, "-V") == 0;
}

static int print_version(void)
{
    printf("dcdctl %s\n", dcd_version());
    return STATUS_OK;
}

static const struct command *find_command(const char *name)
{
    struct suggestion suggestion = {.typed = name};
    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        if (strcmp(name, commands[i]->name) == 0)
            return commands[i];
        suggestion_consider(&suggestion, commands[i]->name);
    }
    if (suggestion.nearest)
        command_fail(STATUS_USAGE, "unknown command '%s'; did you mean '%s'?", name,
                     suggestion.nearest);
    else
        command_fail(STATUS_USAGE, "unknown command '%s'; `dcdctl --help` lists them", name);
    return NULL;
}

static int run(int argc, char **argv)
{
    if (argc == 0) {
        print_help(stderr);
        return STATUS_USAGE;
    }
    if (asks_for_version(argv[0]))
        return print_version();
    bool help = asks_for_help(argv[0]) || strcmp(argv[0], "help") == 0;
    if (help && argc == 1) {
        print_help(stdout);
        return STATUS_OK;
    }

    const struct command *command = find_command(argv[help ? 1 : 0]);
    if (!command)
        return STATUS_USAGE;
    for (int i = 1; i < argc && strcmp(argv[i], "--") != 0; i++) {
        if (asks_for_version(argv[i]))
            return print_version();
        help = help || asks_for_help(argv[i]);
    }
    if (!help)
        return command->run(argc, argv);
    print_command_help(command);
    return STATUS_OK;
}

int main(int argc, char **argv)
{
    int result = standard_fds_reserve();
    if (result)
        return command_fail(STATUS_FAILED, "cannot open any file: %s; raise `ulimit -n`",
                            strerror(-result));
    (void)signal(SIGXFSZ, SIG_IGN); /* an error that names the file is more use */
    int status = run(argc - 1, argv + 1);
    if ((fflush(stdout) || ferror(stdout)) && status == STATUS_OK)
        return command_fail(STATUS_FAILED, "cannot write the output: %s", strerror(errno));
    return status;
}
