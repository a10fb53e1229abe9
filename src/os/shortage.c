#include "os/shortage.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#define PAUSE_MICROSECONDS 20000

/* Not EMFILE: that is the process's own limit, which no wait would lift. */
bool shortage_wait(int error)
{
    if (error != ENOMEM && error != ENFILE)
        return false;
    usleep(PAUSE_MICROSECONDS);
    return true;
}

static ssize_t read_once(const char *path, void *buffer, size_t bytes)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    ssize_t length = read(fd, buffer, bytes);
    if (length < 0)
        length = -errno;
    close(fd);
    return length;
}

ssize_t read_patiently(const char *path, void *buffer, size_t bytes)
{
    ssize_t length;
    do
        length = read_once(path, buffer, bytes);
    while (length < 0 && shortage_wait((int)-length));
    return length;
}
