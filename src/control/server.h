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
    CLIENT_QUEUED,  /* its job waits for the end of one that was called off */
    CLIENT_WORKING, /* its job is running */
    CLIENT_LEAVING  /* its last reply is on the way */
};

/* A connection, which carries one request. */
struct client {
    struct control *control;
    enum client_stage stage;
    uint64_t arrival; /* counts connections */
    ev_io io;
    ev_timer timer; /* patience running out or the next look at its drain or job */
    char request[CONTROL_REQUEST_BYTES];
    size_t request_bytes;
    char *unsent;
    size_t unsent_bytes;
    struct drain drain;
    struct job *job; /* or NULL */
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
    struct job *job; /* the one that has a thread, or NULL */
    struct client clients[CONTROL_MOST_CLIENTS];

    /* The closing thread shares these. */
    atomic_bool stopping;
    atomic_bool keep_wanted; /* `on-exit` is now `keep` */
};

/* client.c: the connection. Any of these may end it, which leaves the client absent. */

void client_begin(struct client *client, int fd);
void client_drop(struct client *client);
/* Its request takes a while, and is looked at ten times a second. */
void client_keep(struct client *client, enum client_stage stage);
/* Whether it has hung up, or has sent anything after its request. */
bool client_calls_off(const struct client *client);
/* These take over the message, and treat NULL as a lack of memory. */
void client_send(struct client *client, json_t *message);
void client_conclude(struct client *client, json_t *message);
void client_refuse(struct client *client, const char *cause);

/* requests.c: what is asked. */

void request_serve(struct client *client, const char *line, size_t bytes);
/* Reports on the client's drain or job, and concludes it if it has ended. False if it has none. */
bool request_follow(struct client *client);
/* `changes` has room for CONTROL_MOST_CHANGES, and will point into the request. */
int request_read_options(json_t *request, struct option_change *changes, size_t *count,
                         struct dcd_error *error);

/* Ranges of the data disk, for a last reply. */
struct ranges {
    json_t *listed; /* the first few */
    json_int_t count;
};

dcd_damage_fn ranges_note;

#endif
