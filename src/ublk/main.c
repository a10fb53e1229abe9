/* The process: its options, its log, its start and its stop. */
#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "ublk.h"

#define USAGE                                                                                      \
    "dcd-ublk is the server of a disk that `dcdctl attach transport=ublk` has attached.\n"         \
    "Only dcdctl runs it. See dcdctl(8).\n"
#define STATUS_USAGE 2

static struct server server;

/* The supervisor reads these lines. */
static void on_log(void *context, enum dcd_log_level level, const char *message)
{
    static const char *const tags[] = {
        [DCD_LOG_ERROR] = "error: ", [DCD_LOG_WARNING] = "warning: ", [DCD_LOG_INFO] = ""};
    (void)context;
    (void)dprintf(STDERR_FILENO, "dcd-ublk: %s%s\n", tags[level], message);
}

static int fail(int status, const struct dcd_error *error)
{
    on_log(NULL, DCD_LOG_ERROR, error->message);
    return status;
}

static void on_stop(void *context)
{
    (void)context;
    (void)eventfd_write(server.stop, 1);
}

static int read_arguments(struct dcd_options *options, char **arguments, char folder[PATH_MAX],
                          struct dcd_error *error)
{
    for (; *arguments; arguments++) {
        char *equals = strchr(*arguments, '=');
        if (!equals)
            return FAIL(error, -EINVAL, "'%.100s' is no OPTION=VALUE; see --help", *arguments);
        /* `ps` shows the arguments, so they are put back. */
        *equals = '\0';
        int result = dcd_options_set(options, *arguments, equals + 1, error);
        *equals = '=';
        if (result)
            return result;
    }
    if (dcd_options_get(options, "handover", folder, PATH_MAX, NULL) || !folder[0])
        return FAIL(error, -EINVAL,
                    "this server needs a supervisor; use `dcdctl attach transport=ublk`");
    return 0;
}

/* Gives the supervisors' socket. */
static int start(const char *folder, struct dcd_error *error)
{
    if (dcd_lock_memory(error))
        on_log(NULL, DCD_LOG_WARNING, error->message);
    server.stop = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (server.stop < 0)
        return FAIL(error, -EMFILE,
                    "cannot make an eventfd; free some memory, or raise `ulimit -n`");
    int result = device_prepare(&server, error);
    if (!result)
        result = keeper_start(&server, error);
    int listener = result ? result : supervisor_listen(folder, error);
    result = listener < 0 ? listener : dcd_server_start(server.disk, on_stop, NULL, 0, error);
    if (!result)
        result = dcd_queue_open(server.disk, &server.ring, DEPTH, &server.queue, error);
    return result ? result : listener;
}

/* After a failure it just exits. That counts as a crash, which loses nothing. */
static int serve(const struct dcd_options *options, const char *folder)
{
    struct dcd_error error;
    struct dcd_error guard_error;

    int unguarded = dcd_mark_io_flusher(&guard_error);
    int result = dcd_server_open(options, &server.disk, &error);
    if (result)
        return fail(result == -ENOTRECOVERABLE ? DCD_EXIT_UNRECOVERABLE : EXIT_FAILURE, &error);
    if (unguarded)
        on_log(NULL, DCD_LOG_WARNING, guard_error.message);

    int listener = start(folder, &error);
    if (listener < 0 || supervisor_obey(&server, options, listener, &error))
        return fail(EXIT_FAILURE, &error);
    dcd_queue_close(server.queue);
    /* The ring stays open: see keeper.c. */
    return dcd_server_close(server.disk) ? EXIT_FAILURE : EXIT_SUCCESS;
}

int main(int argc, char **argv)
{
    struct dcd_error error = {"out of memory; free some and try again"};
    char folder[PATH_MAX];

    if (argc == 2 && strcmp(argv[1], "--version") == 0)
        return printf("dcd-ublk %s\n", dcd_version()) < 0 || fflush(stdout);
    if (argc == 2 && strcmp(argv[1], "--help") == 0)
        return fputs(USAGE, stdout) < 0 || fflush(stdout);
    struct dcd_options *options = dcd_options_new();
    if (!options)
        return fail(EXIT_FAILURE, &error);
    if (read_arguments(options, argv + 1, folder, &error)) {
        dcd_options_free(options);
        return fail(STATUS_USAGE, &error);
    }
    dcd_options_on_log(options, on_log, NULL);
    /* Threads may still run, or be stuck in the log. */
    _exit(serve(options, folder));
}
