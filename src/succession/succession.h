/* What one server leaves to the next, in the folder that `handover` names. */
#ifndef DCD_SUCCESSION_SUCCESSION_H
#define DCD_SUCCESSION_SUCCESSION_H

#include <signal.h>

#include "base/settings.h"
#include "handover/handover.h"

/* Start with zeroes, which stand for a server that has no handover. */
struct succession {
    const char *folder;
    struct handover handover;
    uint64_t predecessors;
    enum cache_kind cache_kind; /* as the last of them found it */
};

enum last_stop {
    LAST_STOP_NONE, /* the server runs, or died */
    LAST_STOP_BEGUN,
    LAST_STOP_CLEAN,
    LAST_STOP_FAILED
};

/* For the supervisor: before the first server, and after any. */
int succession_create(const char *folder, struct dcd_error *error);
enum last_stop succession_last_stop(const char *folder);

/* `folder` is not copied. Close it even on failure. */
int succession_open(struct succession *succession, const char *folder, struct dcd_error *error);
void succession_close(struct succession *succession);

/* The disk is open, and so this server counts. */
void succession_note_start(const struct succession *succession, bool cache_rotates);
void succession_note_stop(const struct succession *succession, enum last_stop stop);

/* What a supervisor and a server agree on. They may be of different releases, so this is fixed. */

/* The server's socket, in the folder of its `handover`. The servers know the names too. */
#define SERVER_SOCKET "nbd"
#define UBLK_SERVER_SOCKET "ublk"

/* On either, the server first ends its clients' connections, and answers nothing with an error. */
#define SIGNAL_STOP SIGUSR1
#define SIGNAL_HAND_OVER SIGUSR2
/* A server that has not begun to stop by then is killed. */
#define SIGNAL_PATIENCE (10 * SECOND)

#endif
