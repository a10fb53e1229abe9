/* What a command does to get a supervisor for a disk. */
#ifndef DCD_ATTACH_LAUNCH_H
#define DCD_ATTACH_LAUNCH_H

#include "attach/supervisor.h"

enum presence {
    DISK_ABSENT,
    DISK_UNSUPERVISED, /* a server that release 0.1.0's unit started */
    DISK_FAILED,
    DISK_SUPERVISED,
    DISK_ORPHANED /* it has a server or a device, but no supervisor is left */
};

enum presence launch_presence(const struct record *record);
/* The dcdctl that is running. */
int launch_program(struct path *program, struct dcd_error *error);

/*
 * Makes the record, over what a dead disk has left, and locks it for a supervisor. Gives -EEXIST if
 * the name is taken. The commission has its `record` set.
 */
int launch_prepare(struct commission *commission, const struct dcd_options *options,
                   struct dcd_error *error);
/* Leaves the options for a restart, from the config file as it is now. Warns of what must wait. */
int launch_prepare_restart(const struct record *record, struct dcd_error *warning,
                           struct dcd_error *error);

/* Starts that supervisor in the background. Gives a connection for its first order. */
int launch(struct commission *commission, struct dcd_error *error);
/* Gives a connection for an order. If no supervisor is left, it first starts one. */
int launch_connect(const struct record *record, struct dcd_error *error);

#endif
