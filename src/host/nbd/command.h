/* One NBD command: a piece of a request, small enough for the server and for its own buffer. */
#ifndef DCD_HOST_NBD_COMMAND_H
#define DCD_HOST_NBD_COMMAND_H

#include <libnbd.h>

#include "base/units.h"
#include "host/nbd/queue.h"

#define REMOTE_BUFFER_BYTES (128 * KIB)

struct remote_command {
    /* libnbd never sees a caller's memory, so a caller can leave while its command lives on. */
    uint8_t *buffer;

    enum remote_task task;
    enum io_kind kind;
    uint64_t offset, bytes; /* in the export, as sent */
    uint64_t skipped_bytes; /* asked for in front only for the sake of alignment */
    uint64_t useful_bytes;
    void *memory; /* the caller's, for this piece */
    struct remote_extent extent;
};

/* Takes the first `useful_bytes` of what is left of a request, whose offset is in the export. */
void remote_command_prepare(struct remote_command *command, const struct remote_link *link,
                            enum remote_task task, const struct io_request *rest);
/* How much of its buffer a prepared command uses. */
uint64_t remote_command_buffer_bytes(const struct remote_command *command,
                                     const struct remote_link *link);
/* If this fails, `done` is never called. */
int remote_command_send(struct remote_command *command, const struct remote_link *link,
                        nbd_completion_callback done);
/* Hands the caller what a successful command has brought. */
void remote_command_deliver(const struct remote_command *command);
bool remote_command_changes_disk(const struct remote_command *command);

#endif
