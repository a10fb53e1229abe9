#include "host/nbd/fence.h"

#include <errno.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/units.h"
#include "host/nbd/link.h"
#include "host/nbd/nbd.h"
#include "os/shelf.h"
#include "os/state_folder.h"

#define RAISED "remote.connected"

int remote_fence_raise(const char *folder, int fd)
{
    if (!folder)
        return 0;
    /* Without a shelf this server still works. Only a successor would have to refuse. */
    (void)shelf_put(shelf_find(folder, REMOTE_SHELF), fd);
    return state_folder_set(folder, RAISED, "");
}

void remote_fence_lower(const char *folder)
{
    if (folder && state_folder_remove(folder, RAISED) == 0)
        shelf_clear(shelf_find(folder, REMOTE_SHELF));
}

/* A server that reads the end of its input finishes what it has begun, and then hangs up. */
static int await_end(int fd, uint64_t timeout)
{
    char replies[16 * KIB];
    (void)shutdown(fd, SHUT_WR);
    for (uint64_t waited = 0; waited < timeout;) {
        waited += remote_link_wait(&(struct pollfd){.fd = fd, .events = POLLIN}, 1);
        ssize_t got = recv(fd, replies, sizeof replies, MSG_DONTWAIT);
        if (got == 0 || (got < 0 && errno != EAGAIN && errno != EINTR))
            return 0;
    }
    return -ETIMEDOUT;
}

int remote_fence_pass(const char *folder, uint64_t timeout)
{
    char nothing[1];
    if (!folder || state_folder_get(folder, RAISED, nothing, sizeof nothing) == -ENODATA)
        return 0;
    int fd = shelf_peek(shelf_find(folder, REMOTE_SHELF));
    if (fd < 0)
        return -ENOTRECOVERABLE;
    int result = await_end(fd, timeout);
    close(fd);
    if (!result)
        remote_fence_lower(folder);
    return result;
}
