/*
 * The kernel's device, and its connection to whichever server runs now. The supervisor knows no
 * more of the kernel than this. transport_nbd.c does it with NBD.
 */
#ifndef DCD_ATTACH_TRANSPORT_H
#define DCD_ATTACH_TRANSPORT_H

#include "attach/attach.h"

struct transport {
    const struct record *record;
    char device[DEVICE_NAME_BYTES]; /* or "" */
    uint64_t owner;   /* the pid that the kernel shows for it, should the record be lost */
    int connection;   /* hangs up once the kernel has lost the server; or -1 */
    int shelf;        /* where other supervisors find that */
    uint64_t tend_at; /* or NEVER */
    uint64_t joined_at;
};

/* Takes up whatever the record has. `server` is the pidfd of its server, or -1. */
void transport_open(struct transport *transport, const struct record *record, int server);
/* Whether the device, if there is one, has a server. */
bool transport_is_whole(const struct transport *transport);

/*
 * These two take over `fd`, a new connection to the server. The first makes the device. The second
 * gives the device to this server, and forgets one that somebody else has removed.
 */
int transport_add(struct transport *transport, int fd, uint64_t timeout, struct dcd_error *error);
int transport_join(struct transport *transport, int fd, uint64_t timeout, struct dcd_error *error);
/* Due at `tend_at`. */
void transport_tend(struct transport *transport);
/* Requests fail from now on. */
int transport_remove(struct transport *transport, struct dcd_error *error);

/* These two wait for the device, and so are errands. They take a struct transport. */
/* Sets the queue's limits, as the record's options call for. */
void transport_tune(const void *argument);
/* Ends the connection when no request is in flight, so that none has to be sent again. */
void transport_cut_when_quiet(const void *argument);

#endif
