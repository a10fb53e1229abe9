/*
 * The destager moves dirty data to the data disk. One thread does it, one batch at a time:
 *
 *     pick -> commit -> stage -> write, in bursts -> flush -> mark -> commit -> clean
 *
 * Until the last of those steps, the cache keeps the data and recovery would find it dirty. So a
 * failure at any step only means another try (retry.c), unless it is the cache's (rescue.c).
 */
#ifndef DCD_DESTAGE_DESTAGE_H
#define DCD_DESTAGE_DESTAGE_H

#include "backing/backing.h"
#include "base/notebook.h"

struct destager;

uint64_t destager_memory_needed(const struct settings *settings, const struct geometry *geometry);
/* `notebook` and `handover` may be NULL. */
struct destager *destager_create(struct context *context, struct cache *cache,
                                 struct backing *backing, struct notebook *notebook,
                                 struct handover *handover);
/* The thread. */
void destager_run(void *argument);
void destager_reconfigure(struct destager *destager);
void destager_describe(struct destager *destager, struct engine_status *status);

/* What the clients do. */

/* A damaged block has been read well, and can be destaged after all. */
void destager_note_revived(struct destager *destager);

/* One writer's waiting. Start with zeroes. */
struct stall {
    struct stall_timer timer;
    uint64_t since; /* when the request first had to wait, if it has */
    bool stalled;
    bool starved; /* of log space, since its last entry went in */
    uint64_t starved_for;
};

/* Whether a writer would wait for it in vain, for now. */
bool destager_is_stuck(const struct destager *destager);
/* Waits a little, for room in the log or else in the index. Fails after `stall-timeout`. */
WAITS int destager_await_room(struct destager *destager, struct stall *stall, bool for_log_space);
/* The writer has got an entry in. */
void destager_note_logged(struct destager *destager, struct stall *stall);
/* Slows a writer that has just added blocks to a nearly full cache. */
WAITS void destager_pace(struct destager *destager, struct stall *stall, uint64_t blocks);
/* These sectors of a stream have been logged. Waits if too much of it is still to be destaged. */
WAITS void destager_follow_stream(struct destager *destager, uint64_t first, uint64_t end);
/* Waits until a range is clean, unless much else is dirty. */
WAITS int destager_await_clean(struct destager *destager, struct stall *stall, uint64_t first,
                               uint64_t end);
void destager_end_stall(struct destager *destager, struct stall *stall);

/* Drains. */

struct drain {
    uint64_t ticket;
    uint64_t done_bytes, total_bytes;
    uint64_t destaged_before;
    uint64_t era; /* the engine's own */
};

void destager_begin_drain(struct destager *destager, struct drain *drain);
/* Gives -EINPROGRESS if it goes on after `wait`. On failure, names the ranges that stay dirty. */
WAITS int destager_poll_drain(struct destager *destager, struct drain *drain, uint64_t wait,
                              const struct observer *observer, struct dcd_error *error);
void destager_cancel_drain(struct destager *destager, struct drain *drain);

/* A cache that has failed. */

enum rescue_state {
    RESCUE_NOT_NEEDED,
    RESCUE_UNDER_WAY,
    RESCUE_HOPELESS,
    RESCUE_COMPLETE /* no restart would lay the log over what is now written to the data disk */
};

enum rescue_state destager_rescue_state(const struct destager *destager);
/* Gives 0 if the cache has failed, once the disk can do without it. */
WAITS int destager_await_rescue(struct destager *destager);

#endif
