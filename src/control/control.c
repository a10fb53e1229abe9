#include "control/control.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/socket.h>

#include "base/error.h"
#include "control/job.h"
#include "host/host.h"

#define ACCEPT_PAUSE_SECONDS 0.1

static bool is_busy(const struct client *client)
{
    return client->stage == CLIENT_DRAINING || client->stage == CLIENT_WORKING;
}

/* With every place taken, the oldest idler goes: silent clients must not lock the others out. */
static struct client *make_room(struct control *control)
{
    static_assert(CONTROL_MOST_DRAINS + 1 < CONTROL_MOST_CLIENTS, "some client can always go");
    struct client *oldest = &control->clients[0];

    for (size_t i = 0; i < CONTROL_MOST_CLIENTS; i++) {
        struct client *client = &control->clients[i];
        if (client->stage == CLIENT_ABSENT)
            return client;
        if (!is_busy(client) && (is_busy(oldest) || client->arrival < oldest->arrival))
            oldest = client;
    }
    client_drop(oldest);
    return oldest;
}

static void on_connection(struct ev_loop *loop, ev_io *acceptor, int events)
{
    struct control *control = acceptor->data;
    (void)events;

    int fd = accept4(control->listener.fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd >= 0) {
        client_begin(make_room(control), fd);
    } else if (errno != EAGAIN) {
        /* Out of descriptors, the connection stays pending, and the loop would spin on it. */
        ev_io_stop(loop, acceptor);
        ev_timer_again(loop, &control->accept_pause);
    }
}

static void on_pause_over(struct ev_loop *loop, ev_timer *pause, int events)
{
    struct control *control = pause->data;
    (void)events;

    ev_timer_stop(loop, pause);
    ev_io_start(loop, &control->acceptor);
}

static void start_watching(struct ev_loop *loop, void *context)
{
    struct control *control = context;

    control->loop = loop;
    ev_io_init(&control->acceptor, on_connection, control->listener.fd, EV_READ);
    ev_timer_init(&control->accept_pause, on_pause_over, 0, ACCEPT_PAUSE_SECONDS);
    control->acceptor.data = control->accept_pause.data = control;
    ev_io_start(loop, &control->acceptor);
}

static void stop_watching(struct ev_loop *loop, void *context)
{
    struct control *control = context;

    ev_io_stop(loop, &control->acceptor);
    /* On this thread, since the loop may use the descriptor once more after this call. */
    listener_close(&control->listener);
    ev_timer_stop(loop, &control->accept_pause);
    for (size_t i = 0; i < CONTROL_MOST_CLIENTS; i++) {
        struct client *client = &control->clients[i];
        /* What has ended since the last look deserves its answer. */
        (void)request_follow(client);
        client_drop(client);
    }
    job_clear_away(control);
}

int control_open(const char *path, struct control **control, struct dcd_error *error)
{
    struct control *made = calloc(1, sizeof *made);
    if (!made)
        return FAIL(error, -ENOMEM, "too little memory for the control socket");
    int result = listener_open(&made->listener, path, error);
    if (result) {
        free(made);
        return result;
    }
    for (size_t i = 0; i < CONTROL_MOST_CLIENTS; i++)
        made->clients[i].control = made;
    *control = made;
    return 0;
}

void control_start(struct control *control, struct env *host, struct engine *engine,
                   const char *handover, const struct disk_jobs *jobs)
{
    control->jobs = *jobs;
    control->handover = handover;
    control->host = host;
    control->engine = engine;
    host_env_call_on_loop(host, start_watching, control);
}

void control_close(struct control *control)
{
    if (!control)
        return;
    if (control->host) {
        job_stop_for_good(control);
        host_env_call_on_loop(control->host, stop_watching, control);
    } else {
        listener_close(&control->listener);
    }
    free(control);
}

struct exit_watch {
    struct control *control;
    struct observer caller;
};

static int watch_exit_drain(void *context, uint64_t done, uint64_t total)
{
    const struct exit_watch *watch = context;
    const struct observer *caller = &watch->caller;

    if (caller->progress && caller->progress(caller->progress_context, done, total))
        return 1;
    return watch->control->keep_wanted;
}

/* The drain that engine_close would do, done while the engine can still be asked about it. */
static int drain_in_view(struct control *control, const struct observer *observer,
                         struct dcd_error *error)
{
    struct engine_status status;

    control->keep_wanted = false;
    job_stop_for_good(control);
    engine_status(control->engine, &status);
    if (status.settings.on_exit != EXIT_DRAIN)
        return 0;

    struct exit_watch watch = {control, observer ? *observer : (struct observer){0}};
    struct observer watching = watch.caller;
    watching.progress = watch_exit_drain;
    watching.progress_context = &watch;
    return engine_drain(control->engine, &watching, error);
}

int control_close_with_engine(struct control *control, struct engine *engine,
                              const struct observer *observer, struct dcd_error *error)
{
    bool serving = control && control->host;
    int drained = serving ? drain_in_view(control, observer, error) : 0;
    bool called_off = drained == -EINTR && control->keep_wanted;

    control_close(control);
    if (drained) {
        /* Trying again would double the wait for a dead disk, or ignore an interruption. */
        struct engine_status status;
        engine_status(engine, &status);
        status.settings.on_exit = EXIT_KEEP;
        engine_reconfigure(engine, &status.settings);
    }
    int closed = engine_close(engine, serving ? NULL : observer, error);
    return closed || called_off ? closed : drained;
}
