/* What one server leaves to the next, in the folder that `handover` names. */
#ifndef DCD_SUCCESSION_SUCCESSION_H
#define DCD_SUCCESSION_SUCCESSION_H

#include <signal.h>

#include "base/status.h"
#include "handover/handover.h"
#include "options/options.h"

/* Start with zeroes, which stand for a server that has no handover. */
struct succession {
    const char *folder;
    struct handover handover;
    uint64_t predecessors;
    /* As the last of them found these, or else automatic. */
    enum cache_kind cache_kind;
    uint64_t mirror_lag;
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

/* The disk is open, and so this server counts. It is due again after a replace. */
void succession_note_start(const struct succession *succession, const struct engine_status *status);
void succession_note_stop(const struct succession *succession, enum last_stop stop);

/* Has later servers use that role's device as `options` name it, whatever their own options say. */
int succession_keep_device(const struct succession *succession, const struct dcd_options *options,
                           enum role role, struct dcd_error *error);
/* Changes the options accordingly. */
int succession_recall_devices(const char *folder, struct dcd_options *options,
                              struct dcd_error *error);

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
