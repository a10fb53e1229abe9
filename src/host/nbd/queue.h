/*
 * Runs the requests of many threads over one connection, in pieces, many at a time. It has no
 * thread: one of the callers that are waiting anyway drives the connection for all of them.
 */
#ifndef DCD_HOST_NBD_QUEUE_H
#define DCD_HOST_NBD_QUEUE_H

#include "base/device.h"
#include "base/env.h"
#include "host/nbd/link.h"

struct remote_queue;

enum remote_task {
    REMOTE_TRANSFER, /* each request, as its kind says */
    REMOTE_FLUSH,    /* one request, of which only the result matters */
    REMOTE_EXTENT    /* one request, whose buffer is a struct remote_extent */
};

struct remote_extent {
    uint64_t length;
    unsigned kind;
};

/* Starts with no connection. `name` is not copied. Gives NULL if resources run out. */
struct remote_queue *remote_queue_create(struct env *env, const char *name, uint64_t timeout);
void remote_queue_destroy(struct remote_queue *queue);

/* Fills in every request's result: -ENOTCONN from a lost link or a missed deadline onwards. */
void remote_queue_run(struct remote_queue *queue, enum remote_task task,
                      struct io_request *requests, size_t count);

/* Nothing may be running during the calls below. */

/* Takes over the link. Requests count from `offset` in the export, and are cut off at `size`. */
void remote_queue_attach(struct remote_queue *queue, const struct remote_link *link,
                         uint64_t offset, uint64_t size);
/*
 * A write that missed its deadline may still be carried out, on top of anything newer that came by
 * another connection. This waits for such writes to be answered, or else gives -ETIMEDOUT.
 */
int remote_queue_settle(struct remote_queue *queue);
bool remote_queue_is_settled(const struct remote_queue *queue);
void remote_queue_detach(struct remote_queue *queue);

#endif
