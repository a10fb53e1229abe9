#include <stdio.h>
#include <string.h>

#include "cli/call.h"
#include "cli/command.h"
#include "control/status/status.h"

static int add_option(json_t *options, const char *argument)
{
    const char *equals = strchr(argument, '=');

    if (!equals || equals == argument)
        return command_misused(&set_command, "'%s' is not of the form OPTION=VALUE", argument);
    if (json_object_setn_new(options, argument, (size_t)(equals - argument),
                             json_string(equals + 1)))
        return command_fail(STATUS_USAGE, "'%s' is not UTF-8 text; type it again", argument);
    return STATUS_OK;
}

static void print_changes(const json_t *reply)
{
    json_t *after = json_object_get(reply, "after");
    bool changed = false;

    for (void *at = json_object_iter(after); at; at = json_object_iter_next(after, at)) {
        const char *name = json_object_iter_key(at);
        const char *was = status_string(json_object_get(reply, "before"), name);
        if (strcmp(was, status_string(after, name)) != 0) {
            printf("%s=%s (was %s)\n", name, status_string(after, name), was);
            changed = true;
        }
    }
    if (!changed)
        printf("Nothing changed: the options already had those values.\n");
}

static int run_set(int argc, char **argv)
{
    if (argc < 3 || argv[1][0] == '-')
        return command_misused(&set_command,
                               "give the disk or its control socket, then at least one option");

    json_t *options = json_object();
    for (int i = 2; i < argc; i++) {
        int status = add_option(options, argv[i]);
        if (status) {
            json_decref(options);
            return status;
        }
    }

    json_t *reply = NULL;
    struct dcd_error error;
    if (call_simply(argv[1], json_pack("{ss so}", "command", "set", "options", options),
                    CALL_PATIENCE, &reply, &error))
        return command_fail(STATUS_FAILED, "%s", error.message);
    print_changes(reply);
    json_decref(reply);
    return STATUS_OK;
}

const struct command set_command = {
    .name = "set",
    .arguments = "DISK OPTION=VALUE...",
    .summary = "change options of a running disk",
    .details = "DISK is its device, its name or its control socket. Applies all of the options\n"
               "or, if any is refused, none. They outlast `dcdctl restart`, but not a stop of\n"
               "the disk: put them in its config file to keep them.\n"
               "\n"
               "These can change: policy, hot-size, high-water, low-water, idle, max-dirty-age,\n"
               "bypass, read-cache, mode, on-exit, commit-interval and stall-timeout.\n",
    .run = run_set,
};
