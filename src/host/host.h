/* The real machine, apart from its disks: threads, time, memory, messages and the notebook. */
#ifndef DCD_HOST_HOST_H
#define DCD_HOST_HOST_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

#include "base/env.h"
#include "base/notebook.h"
#include "base/units.h"
#include "dcd.h"

/*
 * The real environment: POSIX threads, the monotonic clock, and one libev thread. Its `log` may be
 * called under a mutex, and as often as one likes: see messages.c.
 */

struct ev_loop;
struct image_file;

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

/* How much more memory this process can have. Pages are touched lazily, so malloc cannot tell. */

struct memory_room {
    uint64_t bytes;
    const char *limit; /* what sets it, for messages */
};

/* `root` is "" but in tests: the folder that holds proc and sys. */
struct memory_room host_memory_room(const char *root);

/* Stands between those who have something to say and a log that may be slow, or stuck. */

#define MESSAGES_QUEUED 64
#define MESSAGES_PATIENCE (3 * SECOND)

struct messages;

dcd_log_fn log_to_standard_error;

/* Starts no thread. Without `log`, messages go to standard error. May give NULL. */
struct messages *messages_create(dcd_log_fn *log, void *log_context);
/*
 * Delivers all that is left. If the thread spends `patience` in one call of the log, it is left
 * there, and makes no further call. Takes NULL.
 */
void messages_destroy(struct messages *messages, uint64_t patience);

/* As host_env_add_name. */
void messages_add_name(struct messages *messages, const char *name);

/* Counts repeats, and never waits for the log. What finds the queue full is counted too. */
void messages_post(struct messages *messages, enum dcd_log_level level, const char *text);
/* For lists whose every line matters. It waits for room, unless the log is stuck. */
void messages_post_each(struct messages *messages, enum dcd_log_level level, const char *text);

/* From now on a thread delivers them. */
int messages_start(struct messages *messages);
/* Until then, these do, on the caller's thread. The second also sums up every repeat. */
void messages_deliver(struct messages *messages);
void messages_deliver_all(struct messages *messages);

/*
 * The notebook. A note goes on the data disk's image file if it can, and into a file named after
 * the cache: in $DCD_STATE_DIR if that is set, in /etc/dcd/failed for root, and in
 * $XDG_STATE_HOME/dcd/failed for others.
 */

/* Touches no file. `env` and `image` outlive it. Free it with free(). May give NULL. */
struct notebook *host_notebook_create(struct env *env, const struct image_file *image,
                                      bool writable);

/* A cache's identity as people and files see it. */

#define CACHE_ID_DIGITS (2 * (size_t)NOTE_ID_BYTES)

struct cache_id {
    char text[CACHE_ID_DIGITS + 1];
};

static inline struct cache_id cache_id_of(const uint8_t bytes[NOTE_ID_BYTES])
{
    struct cache_id id;
    for (size_t i = 0; i < NOTE_ID_BYTES; i++)
        (void)snprintf(id.text + 2 * i, sizeof id.text - 2 * i, "%02x", bytes[i]);
    return id;
}

#endif
