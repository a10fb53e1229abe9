/*
 * Keeps a server running for a disk, and the kernel's device joined to it. A standby waits for its
 * lock. All that either needs is in the record, so one can take over from the other at any moment.
 */
#ifndef DCD_ATTACH_SUPERVISOR_H
#define DCD_ATTACH_SUPERVISOR_H

#include "attach/record.h"

struct commission {
    struct record record;
    struct path program; /* this dcdctl */
    int lock;            /* the record's, if it is held already; or -1 */
    int client;          /* a command that waits, with an order if `is_new`; or -1 */
    bool is_new;         /* no server has started yet */
};

/* Returns when the disk has stopped or failed. The log, and any client, have been told why. */
int supervise(const struct commission *commission);

/* Replaces this process with `dcdctl supervise`, run from `file`. Returns only if that fails. */
void commission_exec(const struct commission *commission, const char *file);
/* The reverse, from the arguments after "supervise". */
int commission_parse(struct commission *commission, int argc, char **argv);

/* Gives the descriptor, or a negative errno: -EWOULDBLOCK if a supervisor has it. */
int supervisor_lock(const struct record *record, bool may_wait);

#endif
