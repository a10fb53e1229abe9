#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "attach/attach.h"
#include "base/error.h"
#include "cli/call.h"
#include "cli/command.h"
#include "cli/supervised.h"
#include "control/status/status.h"

/* A server that does not answer is just the one to replace. */
#define STATUS_PATIENCE (2 * SECOND)

/* The running server has a lock on what the path led to when it started. */
static int check_path(const char *path, struct dcd_error *error)
{
    if (is_nbd_uri(path))
        return 0;
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    bool is_held = fd >= 0 && fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
    if (fd >= 0)
        close(fd);
    if (is_held)
        return 0;
    return FAIL(error, -ESTALE,
                "%.800s no longer leads to what the server is using, so no new server could take "
                "over; put it back",
                path);
}

/* A copy of the log that has been given up is not opened again. */
static int check_paths(const struct record *record, const json_t *status, struct dcd_error *error)
{
    struct dcd_options options;
    const bool is_given_up[ROLE_COUNT] = {[ROLE_CACHE] = status_flag(status, "cache.given_up"),
                                          [ROLE_MIRROR] =
                                              !status_flag(status, "mirror.present") ||
                                              status_find(status, "problems.mirror_failed")};
    int result = record_options(record, &options, error);
    for (enum role role = ROLE_DATA; !result && role < ROLE_COUNT; role++)
        if (options_have(&options, role) && !is_given_up[role])
            result = check_path(options_region(&options, role).path, error);
    return result;
}

/* In these states no new server could start, and the disk would fail. */
static int check_health(const struct record *record, const char *disk, struct dcd_error *error)
{
    json_t *status = NULL;
    if (call_status(disk, STATUS_PATIENCE, &status, NULL))
        return 0;
    const char *problem = status_string(status, "problems.flushes_failing");
    if (!problem[0])
        problem = status_string(status, "problems.data_away");
    if (!problem[0] && !status_flag(status, "cache.given_up"))
        problem = status_string(status, "problems.cache_failed");
    int result = 0;
    if (problem[0])
        result = FAIL(error, -EIO,
                      "no new server could take %s over now; `dcdctl status` shows why. Mend that, "
                      "or unmount the disk and detach it",
                      disk);
    else
        result = check_paths(record, status, error);
    json_decref(status);
    return result;
}

/* Whatever can be refused comes before the running server is touched. */
static int restart(const char *disk, struct dcd_error *error)
{
    struct record record;
    enum presence presence;
    struct path program;
    struct dcd_error warning = {""};
    int result = supervised_find(disk, &record, &presence, error);
    if (!result && record_has_failed(&record, error))
        result = -EIO;
    if (!result)
        result = launch_program(&program, error);
    if (!result)
        result = server_check(record_transport(&record), program.text, error);
    if (!result)
        result = check_health(&record, disk, error);
    if (!result)
        result = launch_prepare_restart(&record, &warning, error);
    if (result)
        return result;
    if (warning.message[0])
        (void)fprintf(stderr, "dcdctl: warning: %s\n", warning.message);
    return supervised_order(&record, ORDER_RESTART, program.text, error);
}

static int run_restart(int argc, char **argv)
{
    struct dcd_error error;
    if (argc != 2 || argv[1][0] == '-')
        return command_misused(&restart_command, "give the device or the name of one disk");
    return restart(argv[1], &error) ? command_fail(STATUS_FAILED, "%s", error.message) : STATUS_OK;
}

const struct command restart_command = {
    .name = "restart",
    .arguments = "DISK",
    .summary = "hand a disk that is in use to a new server, as after an upgrade",
    .details = "DISK is the device or the name. The new server and supervisor come from the files\n"
               "that are installed now. Requests wait meanwhile. Nothing is drained, and the\n"
               "cache stays warm. A config file is read again, but the devices stay as they are,\n"
               "as do the transport, flush=always, and whatever `dcdctl set` has changed.\n",
    .run = run_restart,
};
