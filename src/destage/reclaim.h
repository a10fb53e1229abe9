/* Frees the log's tail by copying what is still live there to its head. */
#ifndef DCD_DESTAGE_RECLAIM_H
#define DCD_DESTAGE_RECLAIM_H

#include "destage/home.h"
#include "destage/wear.h"
#include "index/index.h"
#include "log/log.h"

struct reclaimer {
    struct log *log;
    struct index *index;
    const struct home *home;
    struct block_read *reads;
    uint8_t *segment;
    struct run_buffer runs;

    bool serving;         /* the keeper runs, and so does the destager */
    bool has_healed;      /* it has read a damaged block well, which can now be destaged */
    bool blocked;         /* there is no room to copy: the tail has to be destaged */
    uint64_t starved_for; /* how long a writer has now waited for log space */
    uint64_t
        unreadable_since; /* when a dirty block at the tail first could not be read, or NEVER */
    uint64_t retry_at;
    uint64_t progress;
    struct wear wear;
    bool copies_cold_data; /* beyond its budget: the destager should take some */
    uint64_t drained_at;   /* the head at a drain, whose space is yet to be discarded; or 0 */
};

/* After a failed init, destroy is still due. */
int reclaimer_init(struct reclaimer *reclaimer, const struct home *home, struct index *index);
void reclaimer_destroy(struct reclaimer *reclaimer);
/* Waits. Says whether the tail moved. */
bool reclaim_step(struct reclaimer *reclaimer);
/* Until a client writes again, the keeper frees and discards all the space that it can. */
void reclaimer_note_drained(struct reclaimer *reclaimer);
/* The keeper's thread, which reclaims and writes checkpoints. Called without the lock. */
void keeper_run(void *argument);

static inline bool log_caches_reads(const struct log *log)
{
    enum read_cache setting = log->context->settings.read_cache;
    return setting == READ_CACHE_AUTO ? !log->rotates : setting == READ_CACHE_ON;
}

#endif
