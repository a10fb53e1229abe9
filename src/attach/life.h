/* One server after another: starting it, ending it, and deciding when to give up. */
#ifndef DCD_ATTACH_LIFE_H
#define DCD_ATTACH_LIFE_H

#include "attach/relay.h"
#include "attach/server.h"
#include "attach/transport.h"

struct life {
    const struct record *record;
    const char *program;
    struct relay *relay;
    struct transport *transport;

    struct process server;
    uint64_t began_at, requests_before;
    uint64_t deadline;       /* for a server to be up again, or NEVER */
    uint64_t troubled_since; /* the end of the last life that counted as good, or NEVER */
};

/* Takes up the record's server and device, if it has them. */
void life_adopt(struct life *life);
bool life_is_well(const struct life *life);

/* Starts a server, and gives it the device if there is one. */
int life_begin(struct life *life, struct recipe recipe, struct dcd_error *error);
int life_add_device(struct life *life, struct dcd_error *error);
/* Replaces a server that is not well. A failure is final. */
int life_restore(struct life *life, struct dcd_error *error);
/* Replaces one that is. After a failure, life_restore is due. */
int life_hand_over(struct life *life, struct recipe recipe, struct dcd_error *error);
/* Stops the server for good, as `on-exit` says. There is no device. */
int life_end(struct life *life, struct dcd_error *error);

#endif
