#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/error.h"
#include "control/job.h"
#include "control/status/status.h"

#define LOOK_SECONDS 0.1

static void watch(struct client *client, int events)
{
    ev_io_stop(client->control->loop, &client->io);
    ev_io_set(&client->io, client->io.fd, events);
    if (events)
        ev_io_start(client->control->loop, &client->io);
}

void client_drop(struct client *client)
{
    if (client->stage == CLIENT_ABSENT)
        return;
    if (client->stage == CLIENT_DRAINING)
        engine_drain_cancel(client->control->engine, &client->drain);
    if (client->job)
        job_abandon(client);
    ev_io_stop(client->control->loop, &client->io);
    ev_timer_stop(client->control->loop, &client->timer);
    close(client->io.fd);
    free(client->unsent);
    client->unsent = NULL;
    client->request_bytes = client->unsent_bytes = 0;
    client->stage = CLIENT_ABSENT;
}

void client_keep(struct client *client, enum client_stage stage)
{
    client->stage = stage;
    watch(client, 0);
    client->timer.repeat = LOOK_SECONDS;
    ev_timer_again(client->control->loop, &client->timer);
}

bool client_calls_off(const struct client *client)
{
    const char *newline = memchr(client->request, '\n', client->request_bytes);
    struct pollfd hang_up = {.fd = client->io.fd};
    char next;

    return (newline && newline + 1 < client->request + client->request_bytes) ||
           recv(client->io.fd, &next, 1, MSG_PEEK) > 0 || poll(&hang_up, 1, 0) > 0;
}

static void send_some(struct client *client)
{
    ssize_t sent = send(client->io.fd, client->unsent, client->unsent_bytes, MSG_NOSIGNAL);
    if (sent < 0 && errno != EAGAIN && errno != EINTR) {
        client_drop(client);
        return;
    }
    if (sent > 0) {
        client->unsent_bytes -= (size_t)sent;
        memmove(client->unsent, client->unsent + sent, client->unsent_bytes);
    }
    if (client->unsent_bytes == 0 && client->stage == CLIENT_LEAVING)
        client_drop(client);
    else
        watch(client, client->unsent_bytes ? EV_WRITE : 0);
}

void client_send(struct client *client, json_t *message)
{
    char *text = message ? json_dumps(message, JSON_COMPACT | CONTROL_JSON_DIGITS) : NULL;
    size_t length = text ? strlen(text) : 0;
    char *grown = text ? realloc(client->unsent, client->unsent_bytes + length + 1) : NULL;

    if (grown) {
        memcpy(grown + client->unsent_bytes, text, length + 1);
        grown[client->unsent_bytes + length] = '\n';
        client->unsent = grown;
        client->unsent_bytes += length + 1;
        send_some(client);
    } else {
        client_drop(client);
    }
    free(text);
    json_decref(message);
}

void client_conclude(struct client *client, json_t *message)
{
    if (client->job)
        job_abandon(client);
    client->stage = CLIENT_LEAVING;
    client->timer.repeat = CONTROL_PATIENCE_SECONDS;
    ev_timer_again(client->control->loop, &client->timer);
    client_send(client, message);
}

void client_refuse(struct client *client, const char *cause)
{
    client_conclude(client, json_pack("{sb so}", "ok", false, "error", text_to_json(cause)));
}

static void receive_some(struct client *client)
{
    ssize_t got = recv(client->io.fd, client->request + client->request_bytes,
                       sizeof client->request - client->request_bytes, 0);
    if (got < 0) {
        if (errno != EAGAIN && errno != EINTR)
            client_drop(client);
        return;
    }
    client->request_bytes += (size_t)got;

    const char *newline = memchr(client->request, '\n', client->request_bytes);
    if (newline) {
        request_serve(client, client->request, (size_t)(newline - client->request));
    } else if (got == 0) {
        request_serve(client, client->request, client->request_bytes);
    } else if (client->request_bytes == sizeof client->request) {
        struct dcd_error error;
        error_describe(&error, "the request is too long; the limit is %d bytes",
                       CONTROL_REQUEST_BYTES);
        client_refuse(client, error.message);
    }
}

static void on_ready(struct ev_loop *loop, ev_io *io, int events)
{
    struct client *client = io->data;
    (void)loop;
    (void)events;

    if (client->stage == CLIENT_ASKING)
        receive_some(client);
    else
        send_some(client);
}

static void on_timer(struct ev_loop *loop, ev_timer *timer, int events)
{
    struct client *client = timer->data;
    (void)loop;
    (void)events;

    if (request_follow(client))
        return;
    if (client->stage == CLIENT_ASKING)
        client_refuse(client, "no request came in time; send one line of JSON, with its newline");
    else
        client_drop(client);
}

void client_begin(struct client *client, int fd)
{
    client->stage = CLIENT_ASKING;
    client->arrival = client->control->arrivals++;
    ev_io_init(&client->io, on_ready, fd, EV_READ);
    ev_timer_init(&client->timer, on_timer, 0, CONTROL_PATIENCE_SECONDS);
    client->io.data = client->timer.data = client;
    ev_io_start(client->control->loop, &client->io);
    ev_timer_again(client->control->loop, &client->timer);
}
