/* dcdctl replace */
#include <errno.h>
#include <string.h>

#include "cli/follow.h"
#include "cli/job.h"
#include "cli/replace_advice.h"

struct replacement {
    const char *disk;
    struct dcd_options newcomer;
    enum role role;
    unsigned flags;
    bool was_filling; /* before this command */
};

static int read_argument(struct replacement *replacement, const char *argument)
{
    static const struct flag flags[] = {
        {"--force", DCD_FORCE}, {"--discard-dirty", DCD_DISCARD_DIRTY}, {NULL, 0}};
    struct dcd_error error;

    if (argument[0] == '-')
        return job_take_flag(&replace_command, flags, argument, &replacement->flags);
    if (!replacement->disk && names_a_disk(argument))
        replacement->disk = argument;
    else if (options_set_argument(&replacement->newcomer, argument, &error))
        return command_fail(STATUS_USAGE, "%s", error.message);
    return STATUS_OK;
}

static int read_arguments(struct replacement *replacement, int argc, char **argv)
{
    struct dcd_options *newcomer = &replacement->newcomer;

    options_init(newcomer);
    for (int i = 1; i < argc; i++) {
        int status = read_argument(replacement, argv[i]);
        if (status)
            return status;
    }
    if (!replacement->disk)
        return command_misused(&replace_command, "give the disk's device, name or control socket");
    if (newcomer->config[0])
        return command_misused(&replace_command,
                               "a replace reads no config file; give the options themselves");
    if (options_mention(newcomer, ROLE_CACHE) == options_mention(newcomer, ROLE_MIRROR))
        return command_misused(&replace_command, "give either cache= or mirror=, one at a time");
    replacement->role = options_mention(newcomer, ROLE_CACHE) ? ROLE_CACHE : ROLE_MIRROR;
    return STATUS_OK;
}

/* The paths in it are absolute. Gives an exit status. */
static int make_request(const struct replacement *replacement, json_t **request)
{
    char value[OPTION_VALUE_BYTES];
    json_t *options = json_object();

    for (size_t i = 0; option_at(i); i++) {
        const char *name = option_at(i)->name;
        option_format(option_at(i), &replacement->newcomer, value);
        if (options_given(&replacement->newcomer, name) &&
            json_object_set_new(options, name, json_string(value))) {
            json_decref(options);
            return command_fail(
                STATUS_USAGE, "the path of %s is not UTF-8 text; give a link whose path is", name);
        }
    }
    *request = json_pack("{ss so sb sb}", "command", "replace", "options", options, "force",
                         (replacement->flags & DCD_FORCE) != 0, "discard_dirty",
                         (replacement->flags & DCD_DISCARD_DIRTY) != 0);
    return STATUS_OK;
}

static void print_outcome(const struct replacement *replacement)
{
    const struct dcd_options *newcomer = &replacement->newcomer;
    const struct region_options *region =
        replacement->role == ROLE_CACHE ? &newcomer->cache : &newcomer->mirror;

    if (options_have(newcomer, replacement->role))
        printf("The %s is now %s%s.\n", role_word(replacement->role),
               region->partition || region->offset || !region->path[0] ? "a part of " : "",
               region->path[0] ? region->path : "the data disk's device");
    else if (replacement->role == ROLE_CACHE)
        printf("The disk now has no cache, and the data disk is complete.\n");
    else
        printf("The disk now has no mirror.\n");
    replace_advise(replacement->disk, newcomer, replacement->role);
    (void)fflush(stdout);
}

/* A new cache is put in even if its mirror cannot follow. */
static void warn_of_problems(const char *disk)
{
    json_t *status = NULL;
    if (call_status(disk, CALL_PATIENCE, &status, NULL))
        return;
    json_t *problems = status_find(status, "problems");
    for (void *at = json_object_iter(problems); at; at = json_object_iter_next(problems, at))
        (void)fprintf(stderr, "dcdctl: warning: %s\n",
                      status_string(problems, json_object_iter_key(at)));
    json_decref(status);
}

static int conclude(const struct replacement *replacement, const json_t *reply)
{
    bool is_filling = strcmp(status_string(reply, "stage"), "filling") == 0;

    follow_list_ranges(reply);
    /* A copy that is being filled is already the disk's own. */
    if (status_flag(reply, "ok") || (is_filling && !replacement->was_filling))
        print_outcome(replacement);
    if (status_flag(reply, "ok")) {
        warn_of_problems(replacement->disk);
        return STATUS_OK;
    }
    if (!status_flag(reply, "interrupted"))
        return command_fail(STATUS_FAILED, "%s", status_string(reply, "error"));
    if (is_filling)
        return command_fail(STATUS_INTERRUPTED, "interrupted; the fill goes on in the background, "
                                                "and the same command waits for it again");
    return command_fail(STATUS_INTERRUPTED,
                        "interrupted; the %s stays as it was, and the same command tries again",
                        role_word(replacement->role));
}

static int run_replace(int argc, char **argv)
{
    struct replacement replacement = {0};
    struct dcd_error error;
    json_t *before = NULL;
    json_t *request = NULL;
    json_t *reply = NULL;

    int status = read_arguments(&replacement, argc, argv);
    if (status)
        return status;
    if (call_status(replacement.disk, CALL_PATIENCE, &before, &error))
        return command_fail(STATUS_FAILED, "%s", error.message);
    replacement.was_filling = status_find(before, "problems.cache_filling") ||
                              status_find(before, "problems.mirror_filling");
    json_decref(before);
    status = make_request(&replacement, &request);
    if (status)
        return status;

    int result = follow_job(replacement.disk, request, "Formatting", &reply, &error);
    if (result)
        return command_fail(result == -EINTR ? STATUS_INTERRUPTED : STATUS_FAILED, "%s",
                            error.message);
    status = conclude(&replacement, reply);
    json_decref(reply);
    return status;
}

const struct command replace_command = {
    .name = "replace",
    .arguments = "DISK [FLAG...] cache=PATH|none | mirror=PATH|none [OPTION=VALUE...]",
    .summary = "put in another cache or mirror, or take it out, while the disk is in use",
    .details = "DISK is its device, its name or its control socket. The newcomer is formatted as\n"
               "by `dcdctl format`. Then the old cache is drained, or the new mirror is filled,\n"
               "while clients go on. cache=none takes the mirror out too.\n"
               "\n"
               "The other cache- or mirror- options may be given, and segment-size. A partition\n"
               "or an offset without a path is on the data disk's device.\n"
               "\n"
               "At the end it says what to change in the config file. Do that: a cache or mirror\n"
               "that was replaced is refused at the next start.\n"
               "\n"
               "An interrupted drain leaves the old cache in place, and an interrupted fill goes\n"
               "on in the background. Either way, run the same command again.\n"
               "\n"
               "  --force          overwrite a file system or other data that is not dcd's\n"
               "  --discard-dirty  give up dirty data that the newcomer holds from earlier use\n",
    .run = run_replace,
};
