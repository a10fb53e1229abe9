/* dcdctl options: checks options and config files without touching a device. */
#include <string.h>

#include "cli/command.h"
#include "options/options.h"

void print_config_line(const char *name, const char *value)
{
    if (!strpbrk(value, " \t,;")) {
        printf("%s=%s\n", name, value);
        return;
    }
    printf("%s=\"", name);
    for (; *value; value++)
        printf(*value == '"' ? "\"%c" : "%c", *value);
    puts("\"");
}

static void print_options(const struct dcd_options *options, const struct option_info *only)
{
    char value[OPTION_VALUE_BYTES];
    if (only) {
        option_format(only, options, value);
        puts(value);
        return;
    }
    for (size_t i = 0; option_at(i); i++) {
        option_format(option_at(i), options, value);
        if (value[0] && option_at(i) != option_named("config"))
            print_config_line(option_at(i)->name, value);
    }
}

static int run_options(int argc, char **argv)
{
    struct dcd_options options;
    struct dcd_error error;
    const struct option_info *only = NULL;

    options_init(&options);
    for (int i = 1; i < argc; i++) {
        if (strcmp(argv[i], "--get") == 0) {
            only = ++i < argc ? option_named(argv[i]) : NULL;
            if (!only)
                return command_misused(&options_command, "--get needs the name of an option");
        } else if (options_set_argument(&options, argv[i], &error)) {
            return command_fail(STATUS_USAGE, "%s", error.message);
        }
    }
    bool names_devices = options.config[0] || options.data.path[0];
    if (names_devices ? options_check(&options, &error) : settings_check(&options.settings, &error))
        return command_fail(STATUS_USAGE, "%s", error.message);
    /* Read back, the default offset would otherwise name a mirror on the data disk. */
    if (!only && !options_have(&options, ROLE_MIRROR))
        options_set_region(&options, ROLE_MIRROR, NULL);
    print_options(&options, only);
    return STATUS_OK;
}

const struct command options_command = {
    .name = "options",
    .arguments = "[--get NAME] [OPTION=VALUE...]",
    .summary = "check options or a config file, and print what they come to",
    .details = "Checks the options, and prints every option's value in the form of a config file.\n"
               "No device is opened. With no options, it prints the defaults. Those marked\n"
               "(live) can be changed with `dcdctl set` while the disk is served.\n\n"
               "  --get NAME       print only that option's value\n",
    .takes_options = true,
    .run = run_options,
};
