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
#define UBLK_SERVER "dcd-ublk"
#define SYSTEM_PATH "/usr/sbin:/usr/bin:/sbin:/bin"
#define OWN_ARGUMENTS 8

static const struct flock whole_file = {.l_type = F_WRLCK, .l_whence = SEEK_SET};

static bool find_near(const char *program, const char *place, struct path *found)
{
    const char *slash = strrchr(program, '/');
    (void)snprintf(found->text, sizeof found->text, "%.*s/%s", slash ? (int)(slash - program) : 0,
                   program, place);
    return slash && access(found->text, F_OK) == 0;
}

/* In a build folder, under a private prefix, or else wherever nbdkit keeps its plugins. */
static struct path plugin_of(const char *program)
{
    struct path plugin = {""};
    return find_near(program, PLUGIN_FILE, &plugin) ||
                   find_near(program, "../lib/nbdkit/plugins/" PLUGIN_FILE, &plugin)
               ? plugin
               : (struct path){"dcd"};
}

static struct path ublk_server_of(const char *program)
{
    struct path server = {""};
    return find_near(program, UBLK_SERVER, &server) ? server : (struct path){UBLK_SERVER};
}

struct path server_socket(const struct record *record, enum transport_kind kind)
{
    return record_path(record, kind == TRANSPORT_UBLK ? UBLK_SERVER_SOCKET : SERVER_SOCKET);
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

static _Noreturn void become(char *const *arguments)
{
    execvp(arguments[0], arguments);
    (void)dprintf(STDERR_FILENO, "error: cannot run %s: %s; install it\n", arguments[0],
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
static _Noreturn void become_server(const struct record *record, const char *socket, int log,
                                    char *const *arguments)
{
    struct flock lock = whole_file;
    int fd = open(record_path(record, RECORD_SERVER).text, O_RDWR | O_CREAT, 0600);
    if (dup2(log, STDERR_FILENO) < 0 || fd < 0 || fcntl(fd, F_SETLK, &lock)) {
        (void)dprintf(log, "error: cannot lock %s: %s; check that folder\n",
                      record_path(record, RECORD_SERVER).text, strerror(errno));
        _exit(EXIT_FAILURE);
    }
    (void)unlink(socket);
    /* nbdkit would take the first for sockets to serve on. */
    unsetenv("LISTEN_PID");
    unsetenv("LISTEN_FDS");
    become(arguments);
    /* cppcheck-suppress resourceLeak ; the descriptor is the lock */
}

int server_start(const struct record *record, enum transport_kind kind, struct recipe recipe,
                 int log, struct process *server, struct dcd_error *error)
{
    struct option_list list;
    int result = option_list_read(record_path(record, recipe.options).text, &list, error);
    if (result)
        return result;
    struct path socket = server_socket(record, kind);
    struct path plugin = plugin_of(recipe.program);
    struct path ublk_server = ublk_server_of(recipe.program);
    char handover[sizeof "handover=" + RECORD_FOLDER_BYTES];
    (void)snprintf(handover, sizeof handover, "handover=%s", record->folder);

    char *const for_nbd[] = {"nbdkit",    "--foreground", "-U", socket.text,
                             plugin.text, handover,       NULL};
    char *const for_ublk[] = {ublk_server.text, handover, NULL};
    char *arguments[OPTION_LIST_MOST + OWN_ARGUMENTS] = {NULL};
    size_t count = 0;
    for (char *const *own = kind == TRANSPORT_UBLK ? for_ublk : for_nbd; *own; own++)
        arguments[count++] = *own;
    memcpy(arguments + count, list.items, list.count * sizeof list.items[0]);

    result = process_fork(server);
    if (result == 0)
        become_server(record, socket.text, log, arguments);
    if (result < 0)
        return FAIL(error, result, "cannot start a server: %s; %s", strerror(-result),
                    result == -ENOSYS ? "it needs Linux 5.14" : "free some memory or processes");
    return 0;
}

static bool succeeds(char *const *arguments)
{
    int status = STATUS_UNKNOWN;
    pid_t pid = fork();
    if (pid == 0) {
        server_narrow_path();
        int null = open("/dev/null", O_WRONLY);
        if (null < 0 || dup2(null, STDOUT_FILENO) < 0 || dup2(null, STDERR_FILENO) < 0)
            _exit(EXIT_FAILURE);
        become(arguments);
    }
    return pid > 0 && waitpid(pid, &status, 0) == pid && status == 0;
}

int server_check(enum transport_kind kind, const char *program, struct dcd_error *error)
{
    struct path plugin = plugin_of(program);
    struct path ublk_server = ublk_server_of(program);
    if (kind == TRANSPORT_UBLK && !succeeds((char *const[]){ublk_server.text, "--version", NULL}))
        return FAIL(error, -ENOEXEC,
                    UBLK_SERVER " does not run; `%.800s --version` shows why. Install dcd again",
                    ublk_server.text);
    if (kind != TRANSPORT_UBLK &&
        !succeeds((char *const[]){"nbdkit", plugin.text, "--dump-plugin", NULL}))
        return FAIL(error, -ENOEXEC,
                    "nbdkit cannot load the plugin; `nbdkit %.800s --dump-plugin` shows why. "
                    "Install nbdkit and dcd again",
                    plugin.text);
    return 0;
}
