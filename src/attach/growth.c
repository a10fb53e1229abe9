#include "attach/growth.h"

#include <errno.h>
#include <poll.h>
#include <string.h>
#include <unistd.h>

#include "attach/block_device.h"
#include "base/clock.h"
#include "base/error.h"
#include "base/human.h"
#include "os/socket.h"

/* For each step. Other orders wait meanwhile, such as one to replace a server that hangs. */
#define PATIENCE (30 * SECOND)

struct resizing {
    const struct transport *transport;
    uint64_t bytes;
};

static _Noreturn void resize(const void *argument)
{
    const struct resizing *resizing = argument;
    const struct transport *transport = resizing->transport;
    /* Even reading this may wait for the device. */
    uint64_t sector =
        max_u64(block_number(transport->device, "queue/logical_block_size"), SECTOR_BYTES);
    _exit(-transport_resize(transport, resizing->bytes - resizing->bytes % sector));
}

/* The errand may be waiting for the kernel to take a connection, so the offers go on. */
static int run_errand(const struct life *life, void (*run)(const void *), const void *argument)
{
    struct transport *transport = life->transport;
    struct process errand;
    uint64_t deadline = clock_now() + PATIENCE;
    int result = process_errand(&errand, transport->connection, run, argument);
    if (result)
        return result;
    while (!process_has_ended(&errand) && !process_has_ended(&life->server) &&
           clock_now() < deadline) {
        struct pollfd waits[] = {{.fd = errand.fd, .events = POLLIN},
                                 {.fd = life->server.fd, .events = POLLIN},
                                 {.fd = life->relay->reader, .events = POLLIN}};
        (void)poll(waits, COUNT_OF(waits),
                   clock_milliseconds_until(min_u64(deadline, transport->tend_at)));
        relay_pump(life->relay);
        if (clock_now() >= transport->tend_at)
            transport_tend(transport);
    }
    result = process_errand_result(&errand);
    return result && process_has_ended(&life->server) ? -ENOTCONN : result;
}

static int explain(const struct transport *transport, int result, struct dcd_error *error)
{
    const char *device = transport->device;
    if (result == -ENOTCONN)
        return FAIL(error, result, "the server died before /dev/%s had grown; try again", device);
    if (result == -ETIMEDOUT)
        return FAIL(error, result,
                    "/dev/%s cannot grow while its requests are held up; see `dcdctl status`, and "
                    "try again",
                    device);
    return FAIL(error, result, "/dev/%s did not grow: %s; see `dmesg`, and try again", device,
                strerror(-result));
}

/* The server holds the handshake back until all that came on the old connection has ended. */
static int reconnect(const struct life *life, struct dcd_error *error)
{
    struct transport *transport = life->transport;
    struct path socket = server_socket(life->record, transport_kind(transport));
    int fd = socket_connect(socket.text);
    if (fd < 0)
        return FAIL(error, fd, "cannot connect to %.800s: %s; run `dcdctl restart`, and try again",
                    socket.text, strerror(-fd));
    int result = run_errand(life, transport_cut_when_quiet, transport);
    if (result) {
        close(fd);
        return explain(transport, result, error);
    }
    return transport_join(transport, fd, PATIENCE, error);
}

int growth_follow(struct life *life, uint64_t bytes, struct dcd_error *error)
{
    struct transport *transport = life->transport;
    const char *device = transport->device;
    if (!device[0])
        return 0;
    bytes -= bytes % SECTOR_BYTES;
    if (bytes <= block_bytes(device))
        return 0;
    int result = transport_check_resize(transport, error);
    if (!result && transport->reach < bytes)
        result = reconnect(life, error);
    if (result)
        return result;
    if (transport->reach < bytes)
        return FAIL(error, -ERANGE, "the server's disk has only %s by now; try again",
                    human_bytes(transport->reach).text);
    result = run_errand(life, resize, &(struct resizing){transport, bytes});
    if (result)
        return explain(transport, result, error);
    relay_note(life->relay, DCD_LOG_INFO, "/dev/%s has grown to %s", device,
               human_bytes(block_bytes(device)).text);
    return 0;
}
