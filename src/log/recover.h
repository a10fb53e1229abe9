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

/* Whether a record's blocks match their checksums. `segment` has the bytes of its segment. */
bool record_is_whole(const struct geometry *geometry, const uint8_t *segment,
                     const struct frame *header);

/* takeover.c: these two surround log_recover, if a server has run with this handover. */
/* Waits. Commits what that server still had in the buffer. */
int log_take_over(struct log *log, struct dcd_error *error);
int log_check_taken_over(const struct log *log, struct dcd_error *error);

#endif
