#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "cli/call.h"
#include "cli/command.h"
#include "cli/status_forms.h"

static void print_status(const json_t *status, const char *path, const char *form)
{
    char resolved[PATH_MAX];

    if (!form) {
        status_print_for_people(stdout, status);
    } else if (strcmp(form, "--json") == 0) {
        (void)json_dumpf(status, stdout, JSON_INDENT(2) | CONTROL_JSON_DIGITS);
        (void)putchar('\n');
    } else {
        /* The label is the same, however the disk was named. */
        struct target target;
        if (target_find(path, &target, NULL) == 0)
            path = target.socket.text;
        status_print_prometheus(stdout, status, realpath(path, resolved) ? resolved : path);
    }
}

static int run_status(int argc, char **argv)
{
    const char *path = NULL;
    const char *form = NULL;

    for (int i = 1; i < argc; i++) {
        bool is_form = strcmp(argv[i], "--json") == 0 || strcmp(argv[i], "--prometheus") == 0;
        const char **place = is_form ? &form : &path;
        if (!is_form && argv[i][0] == '-')
            return command_misused(&status_command, "unknown flag '%s'", argv[i]);
        if (*place)
            return command_misused(&status_command, "give either '%s' or '%s', not both", *place,
                                   argv[i]);
        *place = argv[i];
    }
    if (!path)
        return command_misused(&status_command, "give the disk's device, name or control socket");

    json_t *status = NULL;
    struct dcd_error error;
    if (call_status(path, CALL_PATIENCE, &status, &error))
        return command_fail(STATUS_FAILED, "%s", error.message);
    print_status(status, path, form);
    json_decref(status);
    return STATUS_OK;
}

const struct command status_command = {
    .name = "status",
    .arguments = "DISK [--json | --prometheus]",
    .summary = "show the health, dirty data and counters of a running disk",
    .details = "DISK is its device, its name, or the path that the server was given as control=.\n"
               "Counters start at zero when the server does. The exit status is 0 whenever the\n"
               "server answers, whatever its health.\n"
               "\n"
               "  --json        everything, as JSON, with sizes in bytes and times in seconds\n"
               "  --prometheus  the same numbers, in Prometheus's text format\n",
    .run = run_status,
};
