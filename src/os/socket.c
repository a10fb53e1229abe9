#include "os/socket.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/error.h"

#define BACKLOG 128
#define LOCK_ATTEMPTS 100
#define LOCK_PAUSE_MICROSECONDS 10000

static int open_directory_of(const char *path, int flags)
{
    char copy[PATH_MAX];
    if (snprintf(copy, sizeof copy, "%s", path) >= (int)sizeof copy)
        return -ENAMETOOLONG;
    int fd = open(dirname(copy), flags | O_DIRECTORY | O_CLOEXEC);
    if (fd == -1)
        return -errno;
    return fd;
}

/* Binds or connects. A path too long for an address is reached through its directory. */
static int use_path(int fd, const char *path, int (*use)(int, const struct sockaddr_un *))
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    const int room = sizeof address.sun_path;

    if (!path[0])
        return -ENOENT;
    if (snprintf(address.sun_path, sizeof address.sun_path, "%s", path) < room)
        return use(fd, &address);

    int directory = open_directory_of(path, O_PATH);
    if (directory < 0)
        return directory;
    const char *slash = strrchr(path, '/');
    int length = snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d/%s",
                          directory, slash ? slash + 1 : path);
    int result = length < room ? use(fd, &address) : -ENAMETOOLONG;
    close(directory);
    return result;
}

static int open_socket(const char *path, int (*use)(int, const struct sockaddr_un *))
{
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    int result = use_path(fd, path, use);
    if (result)
        close(fd);
    return result ? result : fd;
}

static int connect_to(int fd, const struct sockaddr_un *address)
{
    return connect(fd, (const struct sockaddr *)address, sizeof *address) ? -errno : 0;
}

static int listen_at(int fd, const struct sockaddr_un *address)
{
    /* The file takes the socket's mode, so there is no moment at which others could connect. */
    if (fchmod(fd, S_IRUSR | S_IWUSR) ||
        bind(fd, (const struct sockaddr *)address, sizeof *address) || listen(fd, BACKLOG))
        return -errno;
    return 0;
}

int socket_connect(const char *path)
{
    return open_socket(path, connect_to);
}

static int remove_leftover(const char *path, struct dcd_error *error)
{
    struct stat found;
    if (lstat(path, &found))
        return 0; /* If there is more to it than a missing file, binding will say. */
    if (!S_ISSOCK(found.st_mode))
        return FAIL(error, -EEXIST,
                    "%s exists and is not a socket; give control= another path, or remove it",
                    path);

    int probe = socket_connect(path);
    if (probe >= 0)
        close(probe);
    if (probe >= 0 || probe == -EAGAIN || probe == -EPROTOTYPE)
        return FAIL(error, -EADDRINUSE,
                    "a running program listens on %s; stop it, or give control= another path",
                    path);
    int result = probe;
    if (probe == -ECONNREFUSED)
        result = unlink(path) ? -errno : 0;
    if (result && result != -ENOENT)
        return FAIL(error, result,
                    "cannot replace the socket %s: %s; remove it, or give control= another path",
                    path, strerror(-result));
    return 0;
}

/*
 * Of two servers that start together, one could take the other's new socket for a leftover. The
 * lock is only against that, so a directory that cannot be locked does not stop a start.
 */
static int lock_directory_of(const char *path)
{
    int directory = open_directory_of(path, O_RDONLY);
    for (int attempt = 0; directory >= 0 && attempt < LOCK_ATTEMPTS; attempt++) {
        if (flock(directory, LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK)
            break;
        usleep(LOCK_PAUSE_MICROSECONDS);
    }
    return directory;
}

static int claim(struct listener *listener, const char *path, struct dcd_error *error)
{
    int result = remove_leftover(path, error);
    if (result)
        return result;

    listener->fd = open_socket(path, listen_at);
    if (listener->fd < 0)
        return FAIL(error, listener->fd,
                    "cannot create the control socket %s: %s; give control= a %s", path,
                    strerror(-listener->fd),
                    listener->fd == -ENAMETOOLONG ? "file name of at most 80 bytes"
                                                  : "path in a directory that you can write to");
    (void)snprintf(listener->path, sizeof listener->path, "%s", path);
    if (lstat(path, &listener->identity))
        listener->identity = (struct stat){0};
    return 0;
}

int listener_open(struct listener *listener, const char *path, struct dcd_error *error)
{
    int lock = lock_directory_of(path);
    int result = claim(listener, path, error);
    if (lock >= 0)
        close(lock);
    return result;
}

void listener_close(struct listener *listener)
{
    struct stat found;

    /* Removal fails once privileges are dropped. The next start then finds a leftover. */
    if (lstat(listener->path, &found) == 0 && found.st_dev == listener->identity.st_dev &&
        found.st_ino == listener->identity.st_ino)
        (void)unlink(listener->path);
    close(listener->fd);
}
