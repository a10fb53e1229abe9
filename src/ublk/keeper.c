/*
 * The kernel takes a device's requests back when the ring is closed, which is left to the exit:
 * while the serving thread lives, Linux 6.12 may still hand it a request, and then waits for ever.
 * But no process ends while a thread is stuck on a disk that hangs, and the device could then never
 * fail. So if a stop takes too long, another thread ends the serving one, and closes the ring.
 */
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "ublk.h"

/* After 10 s the supervisor would kill the server. */
#define STOP_SECONDS 8
#define END_SECONDS 1

static pthread_t serving_thread;

static void end_this_thread(int number)
{
    (void)number;
    syscall(SYS_exit, EXIT_FAILURE);
}

/* The node goes with the device. After that, a drain may take as long as it needs. */
static bool holds_a_device(const struct server *server)
{
    struct stat node;
    return server->has_device && fstat(server->device, &node) == 0 && node.st_nlink > 0;
}

static void *keep(void *argument)
{
    struct server *server = argument;
    while (poll(&(struct pollfd){.fd = server->stop, .events = POLLIN}, 1, -1) <= 0)
        continue;
    sleep(STOP_SECONDS);
    if (!holds_a_device(server))
        return NULL;

    /* If it does not end, it is the one that is stuck, and takes no request either. */
    struct timespec deadline = {0};
    (void)clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += END_SECONDS;
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = end_this_thread}, NULL);
    pthread_kill(serving_thread, SIGALRM);
    (void)pthread_timedjoin_np(serving_thread, NULL, &deadline);
    device_close(server);
    io_uring_queue_exit(&server->ring);
    _exit(EXIT_FAILURE);
}

int keeper_start(struct server *server, struct dcd_error *error)
{
    pthread_t thread;
    sigset_t all;
    sigset_t before;
    serving_thread = pthread_self();
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int refusal = pthread_create(&thread, NULL, keep, server);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (refusal)
        return FAIL(error, -refusal, "cannot start a thread; free some memory or processes");
    pthread_detach(thread);
    return 0;
}
