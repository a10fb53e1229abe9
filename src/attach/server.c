#include "attach/server.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "attach/option_list.h"
#include "base/error.h"
#include "succession/succession.h"

#define PLUGIN_FILE "nbdkit-dcd-plugin.so"
#define SYSTEM_PATH "/usr/sbin:/usr/bin:/sbin:/bin"
#define OWN_ARGUMENTS 8

static const struct flock whole_file = {.l_type = F_WRLCK, .l_whence = SEEK_SET};

/* In a build folder, under a private prefix, or else wherever nbdkit keeps its plugins. */
static struct path plugin_of(const char *program)
{
    static const char *const places[] = {"", "/../lib/nbdkit/plugins"};
    const char *slash = strrchr(program, '/');
    struct path plugin;
    for (size_t i = 0; slash && i < COUNT_OF(places); i++) {
        (void)snprintf(plugin.text, sizeof plugin.text, "%.*s%s/" PLUGIN_FILE,
                       (int)(slash - program), program, places[i]);
        if (access(plugin.text, F_OK) == 0)
            return plugin;
    }
    return (struct path){"dcd"};
}

void server_narrow_path(void)
{
    char path[PATH_MAX + sizeof SYSTEM_PATH];
    const char *rest = getenv("PATH");
    for (; rest && *rest; rest += strspn(rest, ":")) {
        int length = (int)min_u64(strcspn(rest, ":"), PATH_MAX - 1);
        (void)snprintf(path, sizeof path, "%.*s/nbdkit", length, rest);
        if (rest[0] == '/' && access(path, X_OK) == 0) {
            (void)snprintf(path, sizeof path, "%.*s:" SYSTEM_PATH, length, rest);
            (void)setenv("PATH", path, 1);
            return;
        }
        rest += length;
    }
    (void)setenv("PATH", SYSTEM_PATH, 1);
}

static _Noreturn void become_nbdkit(char *const *arguments)
{
    execvp("nbdkit", arguments);
    (void)dprintf(STDERR_FILENO, "nbdkit: error: cannot run nbdkit: %s; install it\n",
                  strerror(errno));
    _exit(EXIT_FAILURE);
}

static pid_t lock_holder(int fd)
{
    struct flock lock = whole_file;
    return fcntl(fd, F_GETLK, &lock) == 0 && lock.l_type != F_UNLCK ? lock.l_pid : 0;
}

bool server_find(const struct record *record, struct process *server)
{
    *server = NO_PROCESS;
    int fd = open(record_path(record, RECORD_SERVER).text, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    pid_t pid = lock_holder(fd);
    if (pid > 0 && process_watch(server, pid) == 0 && lock_holder(fd) != pid)
        (void)process_forget(server);
    close(fd);
    return server->fd >= 0;
}

bool server_exists(const struct record *record)
{
    struct process server;
    bool found = server_find(record, &server);
    (void)process_forget(&server);
    return found;
}

/* The lock lasts through exec, so there is no moment at which a server could be overlooked. */
static _Noreturn void become_server(const struct record *record, int log, char *const *arguments)
{
    struct flock lock = whole_file;
    int fd = open(record_path(record, RECORD_SERVER).text, O_RDWR | O_CREAT, 0600);
    if (dup2(log, STDERR_FILENO) < 0 || fd < 0 || fcntl(fd, F_SETLK, &lock)) {
        (void)dprintf(log, "nbdkit: error: cannot lock %s: %s; check that folder\n",
                      record_path(record, RECORD_SERVER).text, strerror(errno));
        _exit(EXIT_FAILURE);
    }
    (void)unlink(record_path(record, SERVER_SOCKET).text);
    /* nbdkit would take the first for sockets to serve on. */
    unsetenv("LISTEN_PID");
    unsetenv("LISTEN_FDS");
    become_nbdkit(arguments);
    /* cppcheck-suppress resourceLeak ; the descriptor is the lock */
}

int server_start(const struct record *record, struct recipe recipe, int log, struct process *server,
                 struct dcd_error *error)
{
    struct option_list list;
    int result = option_list_read(record_path(record, recipe.options).text, &list, error);
    if (result)
        return result;
    struct path socket = record_path(record, SERVER_SOCKET);
    struct path plugin = plugin_of(recipe.program);
    char handover[sizeof "handover=" + RECORD_FOLDER_BYTES];
    (void)snprintf(handover, sizeof handover, "handover=%s", record->folder);

    char *arguments[OPTION_LIST_MOST + OWN_ARGUMENTS] = {"nbdkit",    "--foreground", "-U",
                                                         socket.text, plugin.text,    handover};
    size_t count = 0;
    while (arguments[count])
        count++;
    memcpy(arguments + count, list.items, list.count * sizeof list.items[0]);

    result = process_fork(server);
    if (result == 0)
        become_server(record, log, arguments);
    if (result < 0)
        return FAIL(error, result, "cannot start a server: %s; %s", strerror(-result),
                    result == -ENOSYS ? "it needs Linux 5.14" : "free some memory or processes");
    return 0;
}

int server_check_plugin(const char *program, struct dcd_error *error)
{
    struct path plugin = plugin_of(program);
    int status = STATUS_UNKNOWN;
    pid_t pid = fork();
    if (pid == 0) {
        server_narrow_path();
        int null = open("/dev/null", O_WRONLY);
        if (null < 0 || dup2(null, STDOUT_FILENO) < 0 || dup2(null, STDERR_FILENO) < 0)
            _exit(EXIT_FAILURE);
        become_nbdkit((char *const[]){"nbdkit", plugin.text, "--dump-plugin", NULL});
    }
    if (pid > 0 && waitpid(pid, &status, 0) == pid && status == 0)
        return 0;
    return FAIL(error, -ENOEXEC,
                "nbdkit cannot load the plugin; `nbdkit %.800s --dump-plugin` shows why. Install "
                "nbdkit and dcd again",
                plugin.text);
}
