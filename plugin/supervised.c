#include "supervised.h"

#include <errno.h>
#include <nbdkit-plugin.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "attach/terms.h"
#include "base/units.h"

#define MOST_FDS 4096

static atomic_bool hands_over;
static struct sockaddr_un own_address;

static bool is_client(int fd)
{
    struct sockaddr_un address = {0};
    struct sockaddr_un peer;
    return getsockname(fd, (struct sockaddr *)&address, &(socklen_t){sizeof address}) == 0 &&
           address.sun_family == AF_UNIX &&
           strncmp(address.sun_path, own_address.sun_path, sizeof address.sun_path) == 0 &&
           getpeername(fd, (struct sockaddr *)&peer, &(socklen_t){sizeof peer}) == 0;
}

/* nbdkit waits for its clients to leave, and has no call to drop them. */
static void on_order(int number)
{
    int saved = errno;
    hands_over = number == SIGNAL_HAND_OVER;
    for (int fd = 0; fd < MOST_FDS; fd++)
        if (is_client(fd))
            shutdown(fd, SHUT_RDWR);
    /* This is all that nbdkit's own handlers do. */
    nbdkit_shutdown();
    errno = saved;
}

/*
 * After any of its usual signals nbdkit fails each request, and the kernel passes that on to the
 * file system. A server that just dies of them is replaced, and nobody sees an error.
 */
void supervised_take_signals(const char *folder)
{
    static const int usual[] = {SIGTERM, SIGINT, SIGQUIT, SIGHUP};
    const struct sigaction order = {.sa_handler = on_order, .sa_flags = SA_RESTART};

    (void)snprintf(own_address.sun_path, sizeof own_address.sun_path, "%s/" SERVER_SOCKET, folder);
    /* nbdkit 1.32 asks for SIGTERM at its parent's death, even without --exit-with-parent. */
    (void)prctl(PR_SET_PDEATHSIG, 0);
    for (size_t i = 0; i < COUNT_OF(usual); i++)
        (void)signal(usual[i], SIG_DFL);
    sigaction(SIGNAL_STOP, &order, NULL);
    sigaction(SIGNAL_HAND_OVER, &order, NULL);
}

bool supervised_hands_over(void)
{
    return hands_over;
}

void supervised_refuse(int result)
{
    if (result == -ENOTRECOVERABLE)
        _exit(EXIT_CANNOT_GO_ON);
}
