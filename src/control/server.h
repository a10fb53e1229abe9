/* The state that the parts of the control server share. It belongs to the event loop's thread. */
#ifndef DCD_CONTROL_SERVER_H
#define DCD_CONTROL_SERVER_H

#include <ev.h>
#include <stdatomic.h>

#include "control/control.h"
#include "control/status/status.h"
#include "engine/engine.h"
#include "os/socket.h"

enum client_stage {
    CLIENT_ABSENT,
    CLIENT_ASKING,
    CLIENT_DRAINING,
    CLIENT_LEAVING /* its last reply is on the way */
};

/* A connection, which carries one request. */
struct client {
    struct control *control;
    enum client_stage stage;
    uint64_t arrival; /* counts connections */
    ev_io io;
    ev_timer timer; /* patience running out or, while draining, the next look at the engine */
    char request[CONTROL_REQUEST_BYTES];
    size_t request_bytes;
    char *unsent;
    size_t unsent_bytes;
    struct drain drain;
};

struct control {
    struct listener listener;
    struct env *host; /* NULL until started */
    struct engine *engine;
    struct disk_jobs jobs;
    const char *handover; /* the folder, or NULL */
    struct ev_loop *loop;
    ev_io acceptor;
    ev_timer accept_pause;
    uint64_t arrivals;
    struct client clients[CONTROL_MOST_CLIENTS];

    /* The closing thread shares these. */
    atomic_bool stopping;
    atomic_bool keep_wanted; /* `on-exit` is now `keep` */
};

/* client.c: the connection. Any of these may end it, which leaves the client absent. */

void client_begin(struct client *client, int fd);
void client_drop(struct client *client);
/* These take over the message, and treat NULL as a lack of memory. */
void client_send(struct client *client, json_t *message);
void client_conclude(struct client *client, json_t *message);
void client_refuse(struct client *client, const char *cause);

/* requests.c: what is asked. */

void request_serve(struct client *client, const char *line, size_t bytes);
/* Reports on the client's drain, and concludes it if it has ended. */
void request_follow_drain(struct client *client);

#endif
