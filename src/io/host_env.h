/*
 * The real environment: POSIX threads, the monotonic clock, and one libev thread. Its `log` may be
 * called under a mutex, and as often as one likes: see io/messages.h.
 */
#ifndef DCD_IO_HOST_ENV_H
#define DCD_IO_HOST_ENV_H

#include "base/env.h"

struct ev_loop;

/* Starts no thread, so a fork may follow. Without `log`, messages go to standard error. */
struct env *host_env_create(dcd_log_fn *log, void *log_context);
/* Stops the loop if it runs. Every other thread has been joined. Takes NULL. */
void host_env_destroy(struct env *env);

/* Messages that differ in a device's name are not repeats, even if only its numbers differ. */
void host_env_add_name(struct env *env, const char *name);
/* Before a fork: delivers every message, so that neither process inherits one. */
void host_env_rest(struct env *env);

/*
 * Until this is called, wait_for_timer is a plain timed wait, and messages are delivered by whoever
 * finds no mutex held. Afterwards a thread of their own delivers them. All memory of the
 * environment becomes resident when the first worker starts after this call.
 */
int host_env_start_loop(struct env *env, struct dcd_error *error);

/*
 * Runs `call` on the loop's thread and waits for it: the way to start and stop watchers, which
 * their owner must stop before the environment goes. The caller is any other thread, and holds no
 * mutex of the environment. Callbacks may take such mutexes, but must never wait for a device.
 */
void host_env_call_on_loop(struct env *env, void (*call)(struct ev_loop *, void *), void *arg);

#endif
