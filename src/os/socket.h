/* A Unix socket's place in the file system. Its path may be longer than an address holds. */
#ifndef DCD_OS_SOCKET_H
#define DCD_OS_SOCKET_H

#include <limits.h>
#include <sys/stat.h>

#include "dcd.h"

struct listener {
    int fd; /* does not block */
    char path[PATH_MAX];
    struct stat identity;
};

/* Only the owner can connect. Of what may be at the path, it replaces only a dead socket. */
int listener_open(struct listener *listener, const char *path, struct dcd_error *error);
/* Removes the path, unless something else has taken it. */
void listener_close(struct listener *listener);

/* Gives a descriptor that does not block, or a negative errno: -EAGAIN if the backlog is full. */
int socket_connect(const char *path);

#endif
