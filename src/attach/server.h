/* The server: nbdkit with the plugin, or dcd-ublk, as a process that any supervisor can find. */
#ifndef DCD_ATTACH_SERVER_H
#define DCD_ATTACH_SERVER_H

#include "attach/attach.h"
#include "attach/process.h"

/* What a server is made from. */
struct recipe {
    const char *program; /* the dcdctl whose plugin or dcd-ublk it is to be */
    const char *options; /* a file of the record */
};

/* Says whether the disk has a server. */
bool server_find(const struct record *record, struct process *server);
/* Cuts PATH down to where nbdkit is and the system's own folders. Others may lie on the disk. */
void server_narrow_path(void);
/* Where it listens, once its disk is open. */
struct path server_socket(const struct record *record, enum transport_kind kind);
/* `log` becomes its standard error. */
int server_start(const struct record *record, enum transport_kind kind, struct recipe recipe,
                 int log, struct process *server, struct dcd_error *error);

#endif
