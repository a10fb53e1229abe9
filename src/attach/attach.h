/* Keeps a server running for a disk, and makes it a block device of the kernel. */
#ifndef DCD_ATTACH_ATTACH_H
#define DCD_ATTACH_ATTACH_H

#include <limits.h>
#include <sys/types.h>

#include "options/options.h"

/*
 * What is known of a supervised disk, as files in /run/dcd/NAME. Nothing is only in a process's
 * memory, so any supervisor of any later release can take the disk up. docs/format.md lists them.
 */

#define RECORD_NAME_BYTES 64
#define RECORD_FOLDER_BYTES 256
#define DEVICE_NAME_BYTES 32

/* Its files. The servers keep others beside them: see succession/. */
#define RECORD_GIVEN "given"     /* the command line's options, for a restart to read anew */
#define RECORD_OPTIONS "options" /* what those came to, for a server after a crash */
#define RECORD_NEXT_OPTIONS "options.next"
#define RECORD_DEVICE "device"
#define RECORD_SERVING "serving"       /* the server stays although it has no device */
#define RECORD_LEAVING "leaving"       /* the disk stops once its device is not in use */
#define RECORD_FAILED "failed"         /* the cause */
#define RECORD_SUPERVISOR "supervisor" /* locked by the one in charge */
#define RECORD_SERVER "server"         /* locked by it, which also gives its pid */
#define RECORD_LOG "log"               /* a FIFO: the server's standard error */
#define RECORD_ORDERS "orders"         /* the supervisor's socket */
#define RECORD_CONTROL "control"

struct record {
    char name[RECORD_NAME_BYTES];
    char folder[RECORD_FOLDER_BYTES];
};

struct path {
    char text[PATH_MAX];
};

/* /run/dcd and /etc/dcd, unless DCD_RUN_DIR and DCD_CONFIG_DIR say otherwise. */
const char *record_root(void);
const char *record_config_folder(void);

/* Checks the name. The disk need not exist. */
int record_name(struct record *record, const char *name, struct dcd_error *error);
struct path record_path(const struct record *record, const char *file);
bool record_has(const struct record *record, const char *file);
struct path record_config_path(const struct record *record);
/* Calls `visit` for each disk, by name, until that gives true. Says whether it did. */
bool record_each(bool (*visit)(const struct record *, void *), void *context);
/* Removes all but the supervisor's lock; and then that and the folder too. */
void record_empty(const struct record *record);
void record_remove(const struct record *record);
/* Says whether the disk has failed, and puts the cause in `error`. */
bool record_has_failed(const struct record *record, struct dcd_error *error);

/* The kernel's name for the disk's device, such as "nbd0". False unless it is still this disk's. */
bool record_device(const struct record *record, char device[DEVICE_NAME_BYTES]);
/* The same, although the device may be gone, or another's by now. */
bool record_former_device(const struct record *record, char device[DEVICE_NAME_BYTES]);
int record_set_device(const struct record *record, const char *device);
int record_set_serving(const struct record *record, bool serving, struct dcd_error *error);

/* The options that its server runs with. */
int record_options(const struct record *record, struct dcd_options *options,
                   struct dcd_error *error);
/* Those that it was attached with, and its config file as that is now. */
int record_given(const struct record *record, struct dcd_options *options, struct dcd_error *error);
/* TRANSPORT_NBD or TRANSPORT_UBLK. */
enum transport_kind record_transport(const struct record *record);

/*
 * Keeps a server running for a disk, and the kernel's device joined to it. A standby waits for its
 * lock. All that either needs is in the record, so one can take over from the other at any moment.
 */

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

/* What a command does to get a supervisor for a disk. */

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

/* What the options leave to dcdctl. It is chosen once, and stays until the disk is detached. */
struct choices {
    enum transport_kind transport; /* not TRANSPORT_AUTO */
    bool flushes_always;
    struct dcd_error transport_note, flush_note; /* for the user, or "" */
};

/* Fails if the options demand ublk, and that cannot be had. */
int choices_make(struct choices *choices, const struct dcd_options *options,
                 struct dcd_error *error);

/*
 * Makes the record, over what a dead disk has left, and locks it for a supervisor. Gives -EEXIST if
 * the name is taken. The commission has its `record` set.
 */
int launch_prepare(struct commission *commission, const struct dcd_options *options,
                   const struct choices *choices, struct dcd_error *error);
/* Leaves the options for a restart, from the config file as it is now. Warns of what must wait. */
int launch_prepare_restart(const struct record *record, struct dcd_error *warning,
                           struct dcd_error *error);

/* Starts that supervisor in the background. Gives a connection for its first order. */
int launch(struct commission *commission, struct dcd_error *error);
/* Gives a connection for an order. If no supervisor is left, it first starts one. */
int launch_connect(const struct record *record, struct dcd_error *error);

/*
 * How a command talks to a supervisor. It sends one line. It gets any number of lines to show, and
 * one verdict, and the supervisor hangs up when all is done. The two may be of different releases.
 */

#define ORDER_PING "ping" /* answered once a server is up */
#define ORDER_CONNECT "connect"
#define ORDER_DISCONNECT "disconnect" /* the server stays */
#define ORDER_STOP "stop"
#define ORDER_RESTART "restart" /* and the path of a dcdctl */
#define ORDER_GROW "grow"       /* and the bytes that the server has taken up */

#define REPLY_SAY "say"
#define REPLY_OK "ok"
#define REPLY_FAIL "fail"

#define ORDER_BYTES (PATH_MAX + 16)

struct order {
    char word[ORDER_BYTES];
    const char *rest; /* of the line */
};

/* Never waits, so a command that does not read misses lines. Takes -1 for `fd`. */
bool order_send(int fd, const char *word, const char *rest);
/* Gives 0, -EPIPE at the end, -ETIMEDOUT or -EINTR. `milliseconds` may be -1. */
int order_receive(int fd, struct order *order, int milliseconds);

/* The kernel's block devices, through /sys and /proc. `device` is a name there, such as "nbd0". */

struct path block_node(const char *device);
/* The disk that a node leads to, or whose partition it is. False for any other file. */
bool block_disk_of(const char *path, char device[DEVICE_NAME_BYTES]);
uint64_t block_bytes(const char *device);

/* Has udev, if it runs, look again at the device with this node, and at its partitions. */
void block_announce(const char *path);

/*
 * Gives a descriptor that keeps mounts off the device, if nobody is using it or a partition of it.
 * Otherwise -EBUSY, and who does. It may wait for the device.
 */
int block_claim(const char *device, struct dcd_error *error);

/* The server, and the way from the kernel to it. */

bool server_exists(const struct record *record);
/* Whether the server that belongs to that dcdctl can be run. It touches no disk. */
int server_check(enum transport_kind kind, const char *program, struct dcd_error *error);
/* Whether this kernel and this user can make such a device. */
int transport_check(enum transport_kind kind, struct dcd_error *error);
/* Removes the device of a disk that has no supervisor. The caller has its lock. */
int transport_clear_away(const struct record *record, struct dcd_error *error);

#endif
