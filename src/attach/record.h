/*
 * What is known of a supervised disk, as files in /run/dcd/NAME. Nothing is only in a process's
 * memory, so any supervisor of any later release can take the disk up. docs/design.md lists them.
 */
#ifndef DCD_ATTACH_RECORD_H
#define DCD_ATTACH_RECORD_H

#include <limits.h>
#include <sys/types.h>

#include "options/options.h"

#define RECORD_NAME_BYTES 64
#define RECORD_FOLDER_BYTES 256
#define DEVICE_NAME_BYTES 32

/* Its files. The servers keep others beside them: see api/succession.c. */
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

/* The options that its server runs with. */
int record_options(const struct record *record, struct dcd_options *options,
                   struct dcd_error *error);

#endif
