/* Reading the log back at start-up. docs/format.md gives the steps. */
#ifndef DCD_LOG_RECOVER_H
#define DCD_LOG_RECOVER_H

#include "log/log.h"

/* Gives false if the entry cannot be honoured. `position` is as log_append gave it. */
typedef bool entry_fn(void *argument, const struct entry *entry, uint64_t position);

struct log_damage {
    uint64_t bad_summaries; /* rebuilt from their records */
    uint64_t lost_records;  /* places where nobody can tell what was lost */
    bool overflowed;        /* one of them is an entry that found no room, and never will */
};

/* Waits. Applies every entry in order, past any damage, and sets the head. It writes nothing. */
int log_recover(struct log *log, entry_fn *apply, void *argument, struct log_damage *damage);
/* Waits. Makes the outcome permanent, and begins a new run. */
int log_resume(struct log *log, const struct log_damage *damage);

#endif
