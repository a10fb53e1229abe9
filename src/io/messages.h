/* Stands between those who have something to say and a log that may be slow, or stuck. */
#ifndef DCD_IO_MESSAGES_H
#define DCD_IO_MESSAGES_H

#include "base/units.h"
#include "dcd.h"

#define MESSAGES_QUEUED 64
#define MESSAGES_PATIENCE (3 * SECOND)

struct messages;

/* Starts no thread. Without `log`, messages go to standard error. May give NULL. */
struct messages *messages_create(dcd_log_fn *log, void *log_context);
/*
 * Delivers all that is left. If the thread spends `patience` in one call of the log, it is left
 * there, and makes no further call. Takes NULL.
 */
void messages_destroy(struct messages *messages, uint64_t patience);

/* See repeats_add_name. */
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

#endif
