#include "os/state_folder.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "os/shortage.h"

#define FOLDER_FLAGS (O_RDONLY | O_DIRECTORY | O_CLOEXEC)

static int find(const char *folder, const char *name, char path[PATH_MAX])
{
    struct stat status;
    if (snprintf(path, PATH_MAX, "%s/%s", folder, name) >= PATH_MAX)
        return -ENODATA;
    while (stat(path, &status))
        if (!shortage_wait(errno))
            return errno == ENOENT || errno == ENOTDIR || errno == EACCES ? -ENODATA : -errno;
    return S_ISREG(status.st_mode) ? 0 : -EINVAL;
}

int state_folder_get(const char *folder, const char *name, char *text, size_t bytes)
{
    char path[PATH_MAX];
    int result = find(folder, name, path);
    if (result)
        return result;
    ssize_t length = read_patiently(path, text, bytes - 1);
    text[length < 0 ? 0 : length] = '\0';
    return length < 0 ? (int)length : 0;
}

/* Some file systems cannot sync a folder, and need not. */
static int sync_folder(int fd)
{
    return fsync(fd) && errno != EINVAL ? -errno : 0;
}

/* Closes `parent`. Gives a descriptor of its child, which it makes, or a negative errno. */
static int descend(int parent, const char *name)
{
    int result = mkdirat(parent, name, 0755) && errno != EEXIST ? -errno : sync_folder(parent);
    int fd = result ? -1 : openat(parent, name, FOLDER_FLAGS);
    if (!result && fd < 0)
        result = -errno;
    close(parent);
    return fd < 0 ? result : fd;
}

/* Starts from the deepest folder that exists, since those above it may be unreadable. */
static int open_or_make(const char *folder)
{
    char path[PATH_MAX];
    (void)snprintf(path, sizeof path, "%s", folder);
    size_t end = strlen(path);
    int fd;
    while ((fd = open(path[0] ? path : "/", FOLDER_FLAGS)) < 0) {
        char *slash = strrchr(path, '/');
        if (errno != ENOENT || !slash)
            return -errno;
        *slash = '\0';
    }
    for (size_t at = strlen(path) + 1; fd >= 0 && at < end; at += strlen(path + at) + 1)
        if (path[at])
            fd = descend(fd, path + at);
    return fd;
}

static int write_durably(int folder, const char *name, const char *text)
{
    int fd = openat(folder, name, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0644);
    if (fd < 0)
        return -errno;
    ssize_t written = write(fd, text, strlen(text));
    int result = written < 0 || fsync(fd) ? -errno : 0;
    if (!result && (size_t)written != strlen(text))
        result = -ENOSPC;
    return close(fd) && !result ? -errno : result;
}

int state_folder_set(const char *folder, const char *name, const char *text)
{
    char draft[NAME_MAX];
    int fd = open_or_make(folder);
    if (fd < 0)
        return fd;
    (void)snprintf(draft, sizeof draft, "%s.new", name);
    int result = write_durably(fd, draft, text);
    if (!result)
        result = renameat(fd, draft, fd, name) ? -errno : sync_folder(fd);
    if (result)
        (void)unlinkat(fd, draft, 0);
    close(fd);
    return result;
}

int state_folder_remove(const char *folder, const char *name)
{
    char path[PATH_MAX];
    if (find(folder, name, path) == -ENODATA)
        return 0;
    int fd = open(folder, FOLDER_FLAGS);
    if (fd < 0)
        return -errno;
    int result = unlinkat(fd, name, 0) ? -errno : sync_folder(fd);
    close(fd);
    return result;
}
