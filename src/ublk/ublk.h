/* dcd-ublk: the server of a disk that is attached with transport=ublk. It uses dcd.h alone. */
#ifndef DCD_UBLK_UBLK_H
#define DCD_UBLK_UBLK_H

#include <liburing.h>
#include <linux/ublk_cmd.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>

#include "dcd.h"

/* 32 requests, and one tag that the supervisor keeps idle: see attach/transport_ublk.c. */
#define DEPTH 33U
#define REQUEST_BYTES (1U << 20)
#define SECTOR_BYTES 512U

#define FAIL(error, code, ...)                                                                     \
    ((void)snprintf((error)->message, sizeof(error)->message, __VA_ARGS__), (code))

/* A place for one of the kernel's requests. */
struct tag {
    struct server *server;
    uint16_t number;
    char *buffer; /* of REQUEST_BYTES */
};

/* All but the last four last as long as the process, through any number of devices. */
struct server {
    struct dcd *disk;
    struct io_uring ring;
    struct io_uring control_ring; /* for /dev/ublk-control, which takes longer entries */
    struct dcd_queue *queue;
    struct tag tags[DEPTH];
    int stop; /* an eventfd: readable once the supervisor wants the server to stop */

    atomic_bool has_device;
    int device; /* /dev/ublkcN */
    unsigned depth;
    const struct ublksrv_io_desc *requests; /* by tag, written by the kernel */
};

/* A device, as a supervisor names it. */
struct offer {
    unsigned number, depth;
    bool is_new; /* the supervisor will start it. Otherwise its requests wait for this server */
};

/* device.c: the kernel's side. */

/* Makes the ring and the buffers, and makes them resident. */
int device_prepare(struct server *server, struct dcd_error *error);
/* Takes the device's queue. After a failure, the server must exit. */
int device_open(struct server *server, const struct offer *offer, struct dcd_error *error);
void device_close(struct server *server);

/* requests.c: the loop. */

/* Has requests_serve notice `stop`. */
int requests_watch_stop(struct server *server);
/* Asks the kernel for a request for each tag. */
int requests_fetch(struct server *server);
/* Gives 0 once the device is gone, and -ECANCELED after `stop`. No task is running then. */
int requests_serve(struct server *server);

/* keeper.c: frees the device of a server that cannot stop. */

/* The thread that serves calls it. */
int keeper_start(struct server *server, struct dcd_error *error);

/* supervisor.c: the supervisor's side. */

/* Gives the socket on which supervisors call. */
int supervisor_listen(const char *folder, struct dcd_error *error);
/* Serves each device that a supervisor names. Gives 0 after `stop`. */
int supervisor_obey(struct server *server, const struct dcd_options *options, int listener,
                    struct dcd_error *error);

#endif
