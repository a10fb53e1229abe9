#include "host/nbd/link.h"

#include <errno.h>
#include <libnbd.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <string.h>
#include <sys/socket.h>

#include "base/clock.h"
#include "base/error.h"
#include "base/human.h"
#include "os/standard_fds.h"

#define TICK_MILLISECONDS 100
/* What the NBD specification lets a client assume of a server that states no sizes. */
#define USUAL_LARGEST_BYTES (32 * MIB)

#define KEEPALIVE_SECONDS 10
#define SILENT_HOST_MILLISECONDS 120000

static int describe_libnbd_failure(struct dcd_error *cause)
{
    const char *message = nbd_get_error();
    int number = nbd_get_errno();

    if (!message)
        return FAIL(cause, -ENOTCONN, "the server closed the connection");
    /* libnbd puts the name of its own function first. */
    const char *colon = strstr(message, ": ");
    if (colon && strncmp(message, "nbd_", 4) == 0)
        message = colon + 2;
    return FAIL(cause, number ? -number : -ENOTCONN, "%s", message);
}

bool remote_link_is_alive(const struct remote_link *link)
{
    return link->nbd && !nbd_aio_is_dead(link->nbd) && !nbd_aio_is_closed(link->nbd);
}

struct pollfd remote_link_interest(const struct remote_link *link)
{
    unsigned direction = nbd_aio_get_direction(link->nbd);
    return (struct pollfd){
        .fd = nbd_aio_get_fd(link->nbd),
        .events = (short)((direction & LIBNBD_AIO_DIRECTION_READ ? POLLIN : 0) |
                          (direction & LIBNBD_AIO_DIRECTION_WRITE ? POLLOUT : 0)),
    };
}

uint64_t remote_link_wait(struct pollfd *waits, nfds_t count)
{
    uint64_t began = clock_now();
    if (poll(waits, count, TICK_MILLISECONDS) < 0)
        for (nfds_t i = 0; i < count; i++)
            waits[i].revents = 0;
    return min_u64(clock_now() - began, MILLISECOND * 2 * TICK_MILLISECONDS);
}

int remote_link_advance(struct remote_link *link, const struct pollfd *wait,
                        struct dcd_error *cause)
{
    /* libnbd finds out about a hang-up by trying whatever it was waiting to do. */
    int ready = wait->revents & (POLLHUP | POLLERR | POLLNVAL) ? wait->events : wait->revents;
    int result = 0;

    if (ready & POLLIN)
        result = nbd_aio_notify_read(link->nbd);
    else if (ready & POLLOUT)
        result = nbd_aio_notify_write(link->nbd);
    if (result < 0)
        return describe_libnbd_failure(cause);
    if (!remote_link_is_alive(link))
        return FAIL(cause, -ENOTCONN, "the server closed the connection");
    return 0;
}

/*
 * A connection with unanswered writes is kept until it ends, so it has to end when the other host
 * is gone. These are refused on a socket that is not TCP, which needs none of them.
 */
static void notice_a_dead_host(int fd)
{
    static const struct {
        int level, name, value;
    } options[] = {
        {IPPROTO_TCP, TCP_KEEPIDLE, KEEPALIVE_SECONDS},
        {IPPROTO_TCP, TCP_KEEPINTVL, KEEPALIVE_SECONDS},
        {IPPROTO_TCP, TCP_USER_TIMEOUT, SILENT_HOST_MILLISECONDS},
        {SOL_SOCKET, SO_KEEPALIVE, 1},
    };
    for (size_t i = 0; i < COUNT_OF(options); i++)
        (void)setsockopt(fd, options[i].level, options[i].name, &options[i].value, sizeof(int));
}

static int begin_handshake(struct remote_link *link, const char *uri, struct dcd_error *cause)
{
    int reserved = standard_fds_reserve();
    if (reserved)
        return FAIL(cause, reserved, "%s", strerror(-reserved));

    /* The URI is the administrator's own, so it may name files of keys. */
    if (nbd_set_uri_allow_local_file(link->nbd, true) < 0 ||
        nbd_add_meta_context(link->nbd, LIBNBD_CONTEXT_BASE_ALLOCATION) < 0 ||
        nbd_aio_connect_uri(link->nbd, uri) < 0)
        return describe_libnbd_failure(cause);
    return 0;
}

static int learn_export(struct remote_link *link, struct dcd_error *cause)
{
    int64_t size = nbd_get_size(link->nbd);
    if (size < 0)
        return FAIL(cause, -EPROTO, "the server states no usable size");
    link->export_bytes = (uint64_t)size;

    /* libnbd has checked that the sizes, if any are stated, make sense together. */
    int64_t minimum = nbd_get_block_size(link->nbd, LIBNBD_SIZE_MINIMUM);
    int64_t maximum = nbd_get_block_size(link->nbd, LIBNBD_SIZE_MAXIMUM);
    link->alignment_bytes = minimum > 0 ? (uint64_t)minimum : 1;
    link->largest_bytes = USUAL_LARGEST_BYTES;
    if (maximum > 0)
        link->largest_bytes =
            clamp_u64(round_down((uint64_t)maximum, SECTOR_BYTES),
                      max_u64(link->alignment_bytes, SECTOR_BYTES), USUAL_LARGEST_BYTES);

    link->read_only = nbd_is_read_only(link->nbd) != 0;
    link->can_flush = nbd_can_flush(link->nbd) == 1;
    link->can_zero = nbd_can_zero(link->nbd) == 1;
    link->can_fast_zero = link->can_zero && nbd_can_fast_zero(link->nbd) == 1;
    link->can_trim = nbd_can_trim(link->nbd) == 1;
    link->has_extents = nbd_can_meta_context(link->nbd, LIBNBD_CONTEXT_BASE_ALLOCATION) == 1;
    return 0;
}

int remote_link_finish_handshake(struct remote_link *link, uint64_t timeout,
                                 struct dcd_error *cause)
{
    for (uint64_t waited = 0; !nbd_aio_is_ready(link->nbd);) {
        if (waited >= timeout)
            return FAIL(cause, -ETIMEDOUT, "no handshake within %s", human_time(timeout).text);
        struct pollfd wait = remote_link_interest(link);
        waited += remote_link_wait(&wait, 1);
        int result = remote_link_advance(link, &wait, cause);
        if (result)
            return result;
    }
    return learn_export(link, cause);
}

int remote_link_connect(struct remote_link *link, const char *uri, uint64_t timeout,
                        struct dcd_error *cause)
{
    *link = (struct remote_link){.nbd = nbd_create()};
    if (!link->nbd)
        return describe_libnbd_failure(cause);

    int result = begin_handshake(link, uri, cause);
    if (!result)
        result = remote_link_finish_handshake(link, timeout, cause);
    if (result) {
        remote_link_close(link);
        return result;
    }
    notice_a_dead_host(nbd_aio_get_fd(link->nbd));
    return 0;
}

void remote_link_close(struct remote_link *link)
{
    if (!link->nbd)
        return;
    /* A courtesy, which keeps an error out of the server's log. */
    if (nbd_aio_is_ready(link->nbd) && nbd_aio_in_flight(link->nbd) == 0)
        (void)nbd_aio_disconnect(link->nbd, 0);
    nbd_close(link->nbd);
    link->nbd = NULL;
}
