/* The control socket of a running disk. docs/monitoring.md has the protocol. */
#ifndef DCD_CONTROL_CONTROL_H
#define DCD_CONTROL_CONTROL_H

#include "engine/engine.h"

struct control;

/*
 * Claims the path, replacing only a socket that nobody listens on. It starts nothing, so a fork
 * may follow, and a bad path is reported while the caller can still be heard.
 */
int control_open(const char *path, struct control **control, struct dcd_error *error);
/* Answers clients from now on. `host` is a host environment, and `engine` is started. */
void control_start(struct control *control, struct env *host, struct engine *engine,
                   const char *handover);
/* Drops the clients and removes the socket, before the engine or the loop ends. Takes NULL. */
void control_close(struct control *control);

/*
 * Does the work of both control_close and engine_close, but goes on answering during the drain at
 * exit, which `on-exit=keep` then cuts short. `control` may be NULL, or not started.
 */
int control_close_with_engine(struct control *control, struct engine *engine,
                              const struct observer *observer, struct dcd_error *error);

#endif
