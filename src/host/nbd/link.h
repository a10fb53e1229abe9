/* One connection to an NBD server, and what the server offers. One thread at a time uses it. */
#ifndef DCD_HOST_NBD_LINK_H
#define DCD_HOST_NBD_LINK_H

#include <poll.h>
#include <stdbool.h>
#include <stdint.h>

#include "dcd.h"

struct remote_link {
    struct nbd_handle *nbd; /* NULL while there is no connection */
    uint64_t export_bytes;
    uint64_t alignment_bytes; /* a power of two, perhaps 1 */
    uint64_t largest_bytes;   /* of one request; a multiple of the alignment */
    bool read_only, can_flush, can_zero, can_fast_zero, can_trim, has_extents;
};

/* On failure, `cause` holds the bare cause, for the caller to put in a sentence. */
int remote_link_connect(struct remote_link *link, const char *uri, uint64_t timeout,
                        struct dcd_error *cause);
/* The last part of that, for a handle that has begun to connect. */
int remote_link_finish_handshake(struct remote_link *link, uint64_t timeout,
                                 struct dcd_error *cause);
/* Never waits. Commands in flight are forgotten, with no call to their callbacks. */
void remote_link_close(struct remote_link *link);
bool remote_link_is_alive(const struct remote_link *link);

/* One turn of the connection is these three in order. Only the second blocks. */
struct pollfd remote_link_interest(const struct remote_link *link);
/*
 * Polls for a moment, and gives the time to count against deadlines. That leaves out any time for
 * which this process was stopped, which is no fault of the server's.
 */
uint64_t remote_link_wait(struct pollfd *waits, nfds_t count);
/* Runs the callbacks of the commands that have ended. A failure is the end of the connection. */
int remote_link_advance(struct remote_link *link, const struct pollfd *wait,
                        struct dcd_error *cause);

#endif
