/*
 * The kernel's device, and its connection to whichever server runs now. The supervisor knows no
 * more of the kernel than this. driver.h has what differs between NBD and ublk.
 */
#ifndef DCD_ATTACH_TRANSPORT_H
#define DCD_ATTACH_TRANSPORT_H

#include "attach/attach.h"
#include "attach/process.h"

struct transport {
    const struct record *record;
    const struct driver *driver;
    const struct process *server;   /* whichever runs now */
    char device[DEVICE_NAME_BYTES]; /* or "" */
    /* These two know the device, should the record be lost. */
    uint64_t identity; /* see block_identity */
    uint64_t mark;     /* of a ublk device, also before it has started; or 0 */
    int connection;    /* hangs up once the kernel has lost the server; or -1 */
    int shelf;         /* where other supervisors find that */
    uint64_t tend_at;  /* or NEVER */
    uint64_t joined_at;
    uint64_t fua;   /* what the kernel showed as `queue/fua` when it made the device */
    uint64_t reach; /* how many bytes of the disk the connection is known to give */
};

/* Takes up whatever the record has. */
void transport_open(struct transport *transport, const struct record *record,
                    const struct process *server);
enum transport_kind transport_kind(const struct transport *transport);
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
/* Requests fail from now on. A server that holds the device back may be killed. */
int transport_remove(struct transport *transport, struct dcd_error *error);

/* Whether this kernel can change the size of the device. */
int transport_check_resize(const struct transport *transport, struct dcd_error *error);
/* `bytes` is within `reach`. It waits for the device, so only an errand may call it. */
int transport_resize(const struct transport *transport, uint64_t bytes);

/* These two wait for the device, and so are errands. They take a struct transport. */
/* Sets the queue's limits, as the record's options call for. */
void transport_tune(const void *argument);
/* Comes before a new connection, so that requests need not wait for a timer. */
void transport_cut_when_quiet(const void *argument);

#endif
