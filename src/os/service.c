/* The protocol is one datagram, which systemd invites programs to send without its library. */
#include "os/service.h"

#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/un.h>
#include <unistd.h>

#define NOTICE_BYTES 512
#define ADOPTION_LOOKS 1000
#define ADOPTION_MICROSECONDS 5000
#define MORE_TIME "EXTEND_TIMEOUT_USEC=90000000"

static void notify(const char *notice)
{
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    size_t length = path ? strlen(path) : 0;
    if (length == 0 || length >= sizeof address.sun_path)
        return;
    memcpy(address.sun_path, path, length + 1);
    if (path[0] == '@')
        address.sun_path[0] = '\0';

    const struct timeval patience = {.tv_sec = 5};
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return;
    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
    sendto(fd, notice, strlen(notice), MSG_NOSIGNAL, (const struct sockaddr *)&address,
           (socklen_t)(offsetof(struct sockaddr_un, sun_path) + length));
    close(fd);
}

void service_ready(void)
{
    notify("READY=1\nSTATUS=Serving");
}

void service_taken_over(void)
{
    char notice[NOTICE_BYTES];
    /*
     * A dying parent drops its locks before its children. At a stop, systemd does not wait for a
     * main process that was not yet its own child when it was named, but kills it.
     */
    for (int look = 0; getenv("NOTIFY_SOCKET") && getppid() != 1 && look < ADOPTION_LOOKS; look++)
        usleep(ADOPTION_MICROSECONDS);
    (void)snprintf(notice, sizeof notice, "MAINPID=%d", (int)getpid());
    notify(notice);
}

void service_stopping(void)
{
    notify("STOPPING=1\nSTATUS=Stopping");
}

void service_still_busy(const char *job, const char *figures)
{
    char notice[NOTICE_BYTES];
    (void)snprintf(notice, sizeof notice, "STATUS=%s: %s\n" MORE_TIME, job, figures);
    notify(notice);
}
