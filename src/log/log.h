/*
 * The ring of records on the cache device, and on its mirror if it has one. The log knows positions
 * and entries, not what is live.
 * A position counts blocks and only grows; its slot is where it lies in the ring.
 */
#ifndef DCD_LOG_LOG_H
#define DCD_LOG_LOG_H

#include "base/block.h"
#include "base/observer.h"
#include "base/spindle.h"
#include "base/status.h"
#include "format/format.h"
#include "handover/handover.h"
#include "store/store.h"

struct log;

/* Opening and closing. */

uint64_t log_buffer_blocks(const struct geometry *geometry);
uint64_t log_memory_needed(const struct geometry *geometry);
/* On the context's cache device. `handover` is NULL, or has room for the buffer. */
struct log *log_create(struct context *context, const struct found_superblock *found,
                       struct handover *handover);
/*
 * Before all else, unless the cache is the only copy. The context has both devices. With
 * `only_reads`, nothing will be mended. `notebook` may be NULL.
 */
int log_take_copies(struct log *log, const struct found_copies *copies, struct notebook *notebook,
                    bool only_reads);
/* Erases the device. Whenever this is cut short, it is the old cache, or no cache. */
WAITS int log_erase(struct log *log, const struct observer *observer);

/* Gives false if the entry cannot be honoured. `position` is as log_append gave it. */
typedef bool entry_fn(void *argument, const struct entry *entry, uint64_t position);

struct log_damage {
    uint64_t bad_summaries; /* rebuilt from their records */
    uint64_t lost_records;  /* places where nobody can tell what was lost */
    bool overflowed;        /* one of them is an entry that found no room, and never will */
};

/* Before recovery, if a server has run with this handover: commits what it had in the buffer. */
WAITS int log_take_over(struct log *log, struct dcd_error *error);
/* Applies every entry in order, past any damage, and sets the head. It writes nothing. */
WAITS int log_recover(struct log *log, entry_fn *apply, void *argument, struct log_damage *damage);
int log_check_taken_over(const struct log *log, struct dcd_error *error);
/* Finds out whether the devices rotate. Nothing before `dirty_from` is dirty, at any moment. */
WAITS int log_measure_device(struct log *log, const uint64_t *dirty_from);
/* Makes the outcome of recovery permanent, and begins a new run. */
WAITS int log_resume(struct log *log, const struct log_damage *damage);
/* `hook` may wait, and runs before each write of records. If it fails, the log halts. */
void log_before_each_write(struct log *log, int (*hook)(void *), void *argument);
/* Closes the segment and writes the last checkpoint. With `empty`, the tail goes too. */
WAITS int log_stop(struct log *log, enum cache_state state, bool empty);

/* The warm map carries clean copies over a normal stop: each slot's live sectors, or 0. */
WAITS bool log_load_warm_map(struct log *log, void (*revive)(void *, uint32_t slot, uint8_t mask),
                             void *argument);
WAITS int log_store_warm_map(struct log *log, uint8_t (*mask_of)(void *, uint32_t slot),
                             void *argument);

/* How it stands. */

struct log_state {
    uint64_t tail, durable, head;
    uint64_t client_end;      /* a commit to here covers every client's write */
    uint64_t unflushed_since; /* of the oldest client's write that no commit has taken, or NEVER */
    uint64_t commit_time;     /* a recent mean */
    bool rotates, has_gaps;
    bool halted;        /* for good: it takes no more records */
    bool device_failed; /* that is why, rather than the hook */
};

/* In blocks. */
struct log_limits {
    uint64_t step;        /* reclaimed at a time */
    uint64_t free_target; /* reclaiming starts below this */
    uint64_t live;        /* what may be live while copying stays cheap */
};

struct log_state log_state(const struct log *log);
/* They change when a mirror joins. */
const struct log_limits *log_limits(const struct log *log);
uint64_t log_free_blocks(const struct log *log);
/* As the next checkpoint will store it. */
const struct superblock *log_superblock(const struct log *log);
/* Of the cache device. */
struct spindle *log_spindle(struct log *log);
void log_describe(const struct log *log, struct engine_status *status);

/* Writing. */

/* Who appends, which decides how much of the free space it may take. */
enum appender {
    APPEND_FILL, /* of the read cache */
    APPEND_CLIENT,
    APPEND_FUA, /* a client that will commit at once */
    APPEND_MARK,
    APPEND_COPY,
    APPENDER_COUNT
};

/*
 * Adds an entry, and its block if it has one. `*position` is the block's, or else the header's.
 * Gives -EIO if the log has halted, -ENOSPC if the tail must move first, or a code for log_unblock.
 */
int log_append(struct log *log, enum appender appender, struct entry entry, const void *block,
               uint64_t *position);
/* Removes the obstacle behind a code from log_append, or gives that code back. */
WAITS int log_unblock(struct log *log, int code);
/* Makes durable all that lies before `end`. */
WAITS int log_commit(struct log *log, uint64_t end);
/* The same on both copies. */
WAITS int log_commit_both(struct log *log, uint64_t end);
/* For a client, whose next write may follow at once. It does not wait for a mirror that lags. */
WAITS int log_commit_for_client(struct log *log, uint64_t end);
/* Returns once the mirror has every write and every mark that is durable now. */
WAITS int log_await_mirror(struct log *log);
/* For the committer: writes the buffer out, with no flush, if it is filling, and says so. */
WAITS bool log_write_behind(struct log *log);
/* The committer sleeps until then, until the buffer fills, or until a client's write comes. */
WAITS void log_await_appends(struct log *log, uint64_t deadline);

bool log_wants_checkpoint(const struct log *log);
/* Commits, writes the summaries that are due, and moves the tail up to `tail`. */
WAITS int log_checkpoint(struct log *log, uint64_t tail);
void log_set_fingerprint(struct log *log, const struct fingerprint *fingerprint,
                         struct disk_label label);
WAITS int log_store_superblock(struct log *log);

enum discard_pace {
    DISCARD_GENTLY,
    DISCARD_QUICKLY,
    DISCARD_AT_STOP
};

bool log_can_discard(const struct log *log);
/* When a gentle discard is due, or NEVER. */
uint64_t log_discard_due_at(const struct log *log);
/* Discards a piece of the free space, if one needs it. One thread at a time calls this. */
WAITS bool log_discard(struct log *log, enum discard_pace pace);

/* Reading. */

/* Reads blocks from the buffer or a device, and verifies them. `runs` may be NULL. */
WAITS void log_fetch(struct log *log, struct block_read *reads, size_t count,
                     const struct run_buffer *runs);
/* Tries a few times. */
WAITS int log_read(struct log *log, void *buffer, uint64_t bytes, uint64_t offset);
WAITS int log_run(struct log *log, struct io_batch *batch);

/* The two copies. */

/* The thread that keeps the mirror up to date, and fills a copy that has joined. */
void log_run_follower(void *argument);
/* Takes the memory that a mirror or a scrub needs, once. */
int log_equip(struct log *log);
/* Whether that side has a copy, if only one that is being filled. */
bool log_has_copy(const struct log *log, enum side side);
/* The context's mirror becomes a copy, once it has been filled. The cache is whole. */
WAITS int log_join_mirror(struct log *log);
/* What is left to fill, in bytes; or NEVER if no copy is being filled. */
uint64_t log_fill_left(const struct log *log);
/* Takes a fill one step further. */
WAITS void log_fill_step(struct log *log);
/*
 * Returns once a copy that was dropped is on record as such, and has no request on its way. Gives
 * -ETIMEDOUT if one hangs.
 */
WAITS int log_release(struct log *log, enum side side);
/*
 * Takes a copy out, and makes sure that it never serves again: it is left in that state, or else
 * gets a note. The last copy must have nothing dirty, and the log then halts.
 */
WAITS int log_dismiss(struct log *log, enum side side, enum cache_state state,
                      const char *successor);
/* The same for a mirror, which is retired. Fails, and leaves it, unless the cache works. */
WAITS int log_remove_mirror(struct log *log, const char *successor);
/* How many copies have been dropped on the data disk's drive, whose failed flushes it shares. */
uint64_t log_drops_on_data_disk(const struct log *log);

/* Scrubbing. It needs log_equip. */

struct scrubber {
    /* Whether the block at this position is wanted. Neither of these may wait. */
    bool (*checksum_of)(void *argument, uint64_t position, uint32_t *checksum);
    void (*judge)(void *argument, uint64_t position, bool has_good_copy);
    void *argument;
    bool only_cache; /* the mirror is read only for what needs mending */
    struct scrub_totals totals;
    uint64_t unmended; /* flaws that cost nothing yet, since there is another source */
};

/* These two verify the copies, and mend what another makes good. */
WAITS void log_scrub_segment(struct log *log, uint64_t position, struct scrubber *scrubber);
/* The superblocks and some summaries. Gives where to go on, or NEVER. Start from 0. */
WAITS uint64_t log_scrub_structure(struct log *log, uint64_t position, struct scrubber *scrubber);

/* Once the log has halted, what lies beyond `durable` is still in RAM. */

/* Whether such a block only repeats one that is durable. */
bool log_is_copy(const struct log *log, uint64_t position);
/* Gives the clients' writes among them in order. `*cursor` starts at 0. */
bool log_next_uncommitted(const struct log *log, uint64_t *cursor, struct entry *entry,
                          uint64_t *position);

#endif
