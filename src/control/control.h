/* The control socket of a running disk. docs/monitoring.md has the protocol. */
#ifndef DCD_CONTROL_CONTROL_H
#define DCD_CONTROL_CONTROL_H

#include "engine/engine.h"
#include "options/options.h"

struct control;

/*
 * The long jobs that a client can ask for, as dcd.h describes them. Each waits for devices, so it
 * needs a thread of its own. It ends with -EINTR soon after the observer's progress function asks.
 */
struct disk_jobs {
    void *disk;
    int (*replace)(void *disk, const struct dcd_options *newcomer, unsigned flags,
                   const struct observer *observer, struct dcd_error *error);
    int (*grow)(void *disk, struct dcd_error *error);
    int (*scrub)(void *disk, const struct observer *observer, struct scrub_totals *totals,
                 struct dcd_error *error);
};

/*
 * Claims the path, replacing only a socket that nobody listens on. It starts nothing, so a fork
 * may follow, and a bad path is reported while the caller can still be heard.
 */
int control_open(const char *path, struct control **control, struct dcd_error *error);
/* Answers clients from now on. `host` is a host environment, and `engine` is started. */
void control_start(struct control *control, struct env *host, struct engine *engine,
                   const char *handover, const struct disk_jobs *jobs);
/* Drops the clients and removes the socket, before the engine or the loop ends. Takes NULL. */
void control_close(struct control *control);

/*
 * Does the work of both control_close and engine_close, but goes on answering during the drain at
 * exit, which `on-exit=keep` then cuts short. `control` may be NULL, or not started.
 */
int control_close_with_engine(struct control *control, struct engine *engine,
                              const struct observer *observer, struct dcd_error *error);

/* What both ends of the control socket keep to. Each message is a JSON object on one line. */

#define CONTROL_REQUEST_BYTES 4096 /* with the newline */
#define CONTROL_REPLY_BYTES 65536  /* of one line */
#define CONTROL_MOST_CLIENTS 32
#define CONTROL_MOST_DRAINS 8
#define CONTROL_MOST_CHANGES 32
#define CONTROL_MOST_RANGES 100    /* that a last reply names */
#define CONTROL_PATIENCE_SECONDS 5 /* for a client to send its request, or to take its reply */

/* Changing the options of a running disk. */

/*
 * Applies all of the changes or none. Any thread may call it, and it waits for no device. With
 * `folder`, a handover's, they are also kept there for later servers.
 */
int change_running_disk(struct engine *engine, const char *folder,
                        const struct option_change *changes, size_t count, struct dcd_error *error);
/* Applies what earlier servers have kept. */
int change_again(const char *folder, struct settings *settings, struct dcd_error *error);

#endif
