#include "attach/attach.h"

#include <errno.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>

bool order_send(int fd, const char *word, const char *rest)
{
    char line[ORDER_BYTES];
    (void)snprintf(line, sizeof line - 1, "%s %s", word, rest);
    size_t length = strlen(line);
    for (char *at = line; (at = strchr(at, '\n'));)
        *at = '?';
    line[length++] = '\n';
    return fd >= 0 && send(fd, line, length, MSG_NOSIGNAL | MSG_DONTWAIT) == (ssize_t)length;
}

/* A line is sent whole, so the wait is only for its first byte. */
int order_receive(int fd, struct order *order, int milliseconds)
{
    int ready = poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, milliseconds);
    if (ready <= 0)
        return ready < 0 ? -EINTR : -ETIMEDOUT;
    ssize_t got = recv(fd, order->word, sizeof order->word, MSG_PEEK | MSG_DONTWAIT);
    char *end = got > 0 ? memchr(order->word, '\n', (size_t)got) : NULL;
    if (!end || recv(fd, order->word, (size_t)(end + 1 - order->word), MSG_DONTWAIT) <= 0)
        return -EPIPE;
    *end = '\0';
    char *space = strchr(order->word, ' ');
    order->rest = space ? space + 1 : end;
    if (space)
        *space = '\0';
    return 0;
}
