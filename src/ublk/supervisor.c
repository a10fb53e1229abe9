/*
 * The server describes its disk to each caller, is told a device, and serves that until it is gone.
 * It then hangs up. The lines are in docs/format.md, and never change: the two may be of different
 * releases.
 */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "ublk.h"

#define SOCKET_NAME "ublk"
#define BACKLOG 8
#define LINE_BYTES 128

int supervisor_listen(const char *folder, struct dcd_error *error)
{
    /* The folder's own path may be longer than an address holds. */
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int place = open(folder, O_PATH | O_DIRECTORY | O_CLOEXEC);
    (void)snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d/" SOCKET_NAME,
                   place);
    int fd = place < 0 ? -1 : socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    bool listens = fd >= 0 && bind(fd, (struct sockaddr *)&address, sizeof address) == 0 &&
                   listen(fd, BACKLOG) == 0;
    int code = errno;
    if (place >= 0)
        close(place);
    if (listens)
        return fd;
    if (fd >= 0)
        close(fd);
    return FAIL(error, -code, "cannot listen on %.800s/" SOCKET_NAME ": %s; check that folder",
                folder, strerror(code));
}

/* Gives false if `stop` comes first. */
static bool await(const struct server *server, int fd)
{
    struct pollfd waits[] = {{.fd = server->stop, .events = POLLIN}, {.fd = fd, .events = POLLIN}};
    while (poll(waits, 2, -1) <= 0)
        continue;
    return !waits[0].revents;
}

static bool say(int fd, const char *line)
{
    return send(fd, line, strlen(line), MSG_NOSIGNAL) == (ssize_t)strlen(line);
}

static bool option_is(const struct dcd_options *options, const char *name, const char *wanted)
{
    char value[LINE_BYTES];
    return dcd_options_get(options, name, value, sizeof value, NULL) == 0 &&
           strcmp(value, wanted) == 0;
}

static bool describe(const struct dcd *disk, const struct dcd_options *options, int fd)
{
    char line[LINE_BYTES];
    (void)snprintf(line, sizeof line, "disk %" PRIu64 " %" PRIu32 " %d %d %u %u\n", dcd_size(disk),
                   dcd_sector_size(disk), option_is(options, "read-only", "true"),
                   !option_is(options, "flush", "always"), DEPTH, REQUEST_BYTES);
    return say(fd, line);
}

/* Gives false if the caller has no device for this server. A line is sent whole. */
static bool hear_offer(const struct server *server, int fd, struct offer *offer)
{
    static const char word[] = "serve ";
    char line[LINE_BYTES] = "";
    char *rest = line + strlen(word);
    if (!await(server, fd) || recv(fd, line, sizeof line - 1, MSG_DONTWAIT) <= 0 ||
        strncmp(line, word, strlen(word)) != 0)
        return false;
    unsigned long number = strtoul(rest, &rest, 10);
    unsigned long depth = strtoul(rest, &rest, 10);
    *offer = (struct offer){(unsigned)number, (unsigned)depth, strtoul(rest, &rest, 10) != 0};
    return number <= INT_MAX && depth > 0 && depth <= DEPTH && strchr(rest, '\n');
}

/* Gives -ECANCELED after `stop`. */
static int serve_device(struct server *server, int fd, struct dcd_error *error)
{
    struct offer offer;
    if (!hear_offer(server, fd, &offer))
        return 0;
    int result = device_open(server, &offer, error);
    if (result)
        return result;
    /* If that supervisor has died, the next one sees to the device. */
    (void)say(fd, "ok\n");
    result = requests_serve(server);
    if (!result)
        device_close(server);
    if (result && result != -ECANCELED)
        return FAIL(error, result, "the kernel's queue for /dev/ublkb%u failed: %s; see `dmesg`",
                    offer.number, strerror(-result));
    return result;
}

int supervisor_obey(struct server *server, const struct dcd_options *options, int listener,
                    struct dcd_error *error)
{
    int result = 0;
    while (!result && await(server, listener)) {
        int fd = accept4(listener, NULL, NULL, SOCK_CLOEXEC);
        if (fd >= 0) {
            result = describe(server->disk, options, fd) ? serve_device(server, fd, error) : 0;
            close(fd);
        } else if (errno != EAGAIN && errno != EINTR && errno != ECONNABORTED) {
            int code = errno;
            return FAIL(
                error, -code,
                "cannot take a supervisor's call: %s; free some memory, or raise `ulimit -n`",
                strerror(code));
        }
    }
    return result == -ECANCELED ? 0 : result;
}
