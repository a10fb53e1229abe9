/* dcdctl's end of the control socket: one request, and its replies. */
#ifndef DCD_CLI_CALL_H
#define DCD_CLI_CALL_H

#include <stddef.h>

#include "base/units.h"
#include "cli/target.h"
#include "control/control.h"
#include "control/status/status.h"
#include "dcd.h"

#define CALL_PATIENCE (10 * SECOND)

struct call {
    const char *path; /* as the user gave it */
    struct target target;
    uint64_t patience; /* for each reply */
    int fd;
    char received[CONTROL_REPLY_BYTES];
    size_t received_bytes;
};

/* `path` is whatever target_find takes. Takes over `request`. call_end follows, whatever this
 * gives. */
int call_begin(struct call *call, const char *path, json_t *request, uint64_t patience,
               struct dcd_error *error);
/* The caller frees the reply. Gives -EINTR once command_interrupted() is true. */
int call_receive(struct call *call, json_t **reply, struct dcd_error *error);
void call_end(struct call *call);

/* All three, for a request with one reply. A refusal is a failure, with the server's words. */
int call_simply(const char *path, json_t *request, uint64_t patience, json_t **reply,
                struct dcd_error *error);
int call_status(const char *path, uint64_t patience, json_t **status, struct dcd_error *error);

#endif
