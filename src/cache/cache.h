/*
 * The log and its index as one store of blocks. Dirty data comes in from clients, and leaves only
 * once the destager says that the data disk has it. slots.c has the table of its states.
 */
#ifndef DCD_CACHE_CACHE_H
#define DCD_CACHE_CACHE_H

#include "base/block.h"
#include "base/observer.h"
#include "base/spindle.h"
#include "base/status.h"
#include "format/format.h"

struct cache;
struct log;
struct log_damage;

/* Opening and closing, in this order. The log outlives the cache. */

uint64_t cache_memory_needed(const struct geometry *geometry);
struct cache *cache_create(struct context *context, struct log *log);
/* Reads the log back and, with `measures`, times its device. It writes nothing. */
WAITS int cache_recover(struct cache *cache, bool measures, struct log_damage *damage);
/* Brings back the clean copies that a normal stop has left. */
WAITS void cache_load_warm(struct cache *cache);
/* Whether all that is live lies inside a disk of this size. */
bool cache_fits(const struct cache *cache, uint64_t disk_bytes);
/* Counts what was found. The track may have to be larger. */
int cache_activate(struct cache *cache, uint64_t track_bytes);
/* Takes the memory that writing and verifying need, once. */
int cache_equip(struct cache *cache);
/* Copies all that is live to the head. */
WAITS int cache_rewrite(struct cache *cache);
/* The thread that moves the tail, discards and writes checkpoints. */
void cache_run_reclaimer(void *argument);
void cache_reconfigure(struct cache *cache);
/* Whether a stop now would leave nothing dirty. */
bool cache_is_destaged(const struct cache *cache);
/* Writes the last checkpoint. With `warm`, the clean copies outlive it. */
WAITS int cache_stop(struct cache *cache, bool warm);

/* How it stands. */

struct cache_health {
    uint64_t durable;
    uint64_t client_end; /* a commit to here covers every client's write */
    bool rotates, caches_reads;
    bool halted;          /* it takes no more writes, for good. Failed reads alone never halt it */
    bool device_failed;   /* that is why; or else see backing/flush.c */
    bool is_out_of_date;  /* data has since become clean with no mark */
    bool is_clean;        /* it has nothing dirty */
    bool tail_blocked;    /* there is no room to copy, so the tail has to be destaged */
    bool tail_unreadable; /* a dirty block there cannot be read */
};

struct cache_usage {
    uint64_t dirty_bytes, lost_bytes; /* the second is the part that is damaged or lost */
    uint64_t dirty_blocks, limit_blocks, clean_blocks;
    uint64_t live_limit_blocks; /* with the clean copies */
    uint64_t tracks, track_capacity;
    uint64_t ranges, range_capacity;
    uint64_t starved_for; /* how long a writer has now waited for log space */
    uint64_t tail_moves;
    uint64_t drops_on_data_disk; /* of copies of the log, whose failed flushes that disk shares */
    uint64_t wear_alarms;        /* how often copying dirty data was found beyond its budget */
};

struct cache_health cache_health(const struct cache *cache);
/* NULL unless it rotates. */
struct spindle *cache_spindle(struct cache *cache);
struct cache_usage cache_usage(const struct cache *cache);
const struct superblock *cache_superblock(const struct cache *cache);
void cache_describe(const struct cache *cache, struct engine_status *status);

/* Appending. */

#define CACHE_LOG_FULL (-ENOSPC)   /* until the tail moves */
#define CACHE_INDEX_FULL (-EDQUOT) /* until something is destaged */

/* Appends what it has to, as things stand now, or gives the obstacle. It must not wait. */
typedef int attempt_fn(void *argument);
/* Waits for an obstacle to pass, or gives an error. */
typedef int await_fn(void *argument, int obstacle);

/* Repeats `attempt` until it succeeds. An obstacle that the log cannot remove goes to `await`. */
WAITS int cache_keep_trying(struct cache *cache, attempt_fn *attempt, await_fn *await,
                            void *argument);

/* A client's block or zero range. */
struct cache_write {
    struct entry entry;
    const void *block;
    bool fua;            /* its commit follows at once */
    bool destager_stuck; /* so it need not wait for ranges to be destaged */
    /* The outcome. */
    uint64_t end; /* a commit to here covers it */
    unsigned absorbed_sectors;
};

/* These two are for attempts. The second takes up to a block, of which the cache knows nothing. */
int cache_try_write(struct cache *cache, struct cache_write *write);
int cache_try_admit(struct cache *cache, const uint8_t *data, uint64_t first, uint64_t end);
/* A writer has waited this long for log space, and waits on; and then it has got in. */
void cache_note_starved(struct cache *cache, uint64_t time);
void cache_note_fed(struct cache *cache);
void cache_drop_clean(struct cache *cache, uint64_t first, uint64_t end);

/* Committing. */

/* The first is for a client, whose next write may follow at once. The second waits for any mirror.
 */
WAITS int cache_commit_for_client(struct cache *cache, uint64_t end);
WAITS int cache_commit(struct cache *cache, uint64_t end);
/* Returns once the mirror has every write and every mark that is durable now. */
WAITS int cache_await_mirror(struct cache *cache);
/* A write that reaches to `end` is answered unflushed; and a write or flush comes `pause` later. */
void cache_note_answer(struct cache *cache, uint64_t end);
void cache_note_request(struct cache *cache, bool is_flush, uint64_t pause);
/* Commits the answered writes, if a flush is likely to come next. */
WAITS void cache_use_pause(struct cache *cache);
/* For the committer: does a commit or a write that is due, and says so; or else sleeps. */
WAITS bool cache_commit_if_due(struct cache *cache, struct alarm *alarm);
WAITS void cache_await_appends(struct cache *cache, uint64_t deadline);

/* Looking up and reading. */

struct dirty_run {
    uint64_t first, end;
    bool is_zero, may_trim, refused; /* of a zero range */
};

/* Finds the first dirty sectors in a range. The run may be followed by more. */
bool cache_find_dirty(struct cache *cache, uint64_t first, uint64_t end, struct dirty_run *run);
bool cache_knows(const struct cache *cache, uint64_t first, uint64_t end);
/* Whether the sector is dirty, and has contents with this checksum. */
WAITS bool cache_has_value(struct cache *cache, uint64_t sector, uint32_t value);

#define WINDOW_BLOCKS 256U
#define MAX_HITS 64U
#define MAX_PARTIAL_HITS 8U

/* A part of a read, small enough to plan on the stack. */
struct window {
    uint8_t *buffer;
    uint64_t first, end;
    bool warms;           /* its hits count towards the hot set */
    bool prefers_backing; /* for blocks that are on both devices; false at first */
    /* The plan, and its outcome. */
    bool healed;                        /* it has read a damaged block well */
    uint8_t covered[WINDOW_BLOCKS + 1]; /* a bit for each sector that the cache supplies */
    uint64_t hit_sectors;
    size_t hit_count, partial_count;
    struct block_read reads[MAX_HITS];
    struct {
        uint64_t sector;
        uint8_t mask;
    } hits[MAX_HITS];
    /* A block must be read whole to be verified, even if only a part is wanted. */
    uint8_t partial[MAX_PARTIAL_HITS][BLOCK_BYTES];
};

static inline void window_begin(struct window *window, uint8_t *buffer, uint64_t first,
                                uint64_t end)
{
    window->buffer = buffer;
    window->first = first;
    window->end = end;
    window->hit_sectors = window->hit_count = window->partial_count = window->healed = 0;
    memset(window->covered, 0, divide_up(end - first, BLOCK_SECTORS) + 1);
}

static inline uint8_t *window_place(const struct window *window, uint64_t sector)
{
    return window->buffer + (sector - window->first) * SECTOR_BYTES;
}

/* Gives -E2BIG if the window has too many pieces. */
int cache_plan_read(struct cache *cache, struct window *window);
/* Reads blocks and verifies them. `runs` may be NULL. */
WAITS void cache_fetch(struct cache *cache, struct block_read *reads, size_t count,
                       const struct run_buffer *runs);
/* Once the plan's reads are fetched. Gives -EAGAIN if a new plan may help. */
int cache_finish_read(struct cache *cache, struct window *window);
/* If a read of the device has failed and another try is due, makes it and says so. */
WAITS bool cache_recheck(struct cache *cache, struct alarm *alarm, const struct run_buffer *buffer);

/* Destaging blocks. */

/* A slot as it was when picked. It is found again by its sector, as the reclaimer may move it. */
struct pick {
    uint64_t sector, position;
    uint32_t checksum;
    uint8_t mask;
    uint8_t outcome; /* these two are the destager's, and start as 0 */
    uint32_t stage;
};

struct picks {
    struct pick *items;
    uint32_t capacity, count;
    uint32_t since; /* of the oldest track among them */
};

enum pick_end {
    END_DESTAGED, /* flushed to the data disk */
    END_REFUSED,
    END_UNTRIED
};

uint32_t cache_pick_capacity(const struct settings *settings, const struct geometry *geometry);
/* Whether anything waits to be picked. */
bool cache_has_ready(const struct cache *cache);
/* These three fill an empty list. `head_sector` is where the data disk was last used. */
void cache_pick_by_policy(struct cache *cache, struct picks *picks, uint64_t blocks,
                          uint64_t head_sector);
void cache_pick_tail(struct cache *cache, struct picks *picks);
/* Gives `end`, or where the list became full. */
uint64_t cache_pick_sectors(struct cache *cache, struct picks *picks, uint64_t first, uint64_t end);
void cache_pick_owed(struct cache *cache, struct picks *picks);
/* Brings a pick's position up to date, and gives the sectors that no write has replaced. */
uint8_t cache_locate_pick(const struct cache *cache, struct pick *pick);
/* Says whether any of it was still there. */
bool cache_end_pick(struct cache *cache, const struct picks *picks, const struct pick *pick,
                    enum pick_end end);
/* Marks all that is destaged, as far as the log has room, and calls it clean. */
WAITS void cache_mark_clean(struct cache *cache);
bool cache_lacks_marks(const struct cache *cache);
/* Until a client writes again, the reclaimer frees and discards all the space that it can. */
void cache_note_drained(struct cache *cache);

/* Destaging zero ranges. */

#define MAX_PICKED_RANGES 32U

enum range_choice {
    ANY_RANGES,
    OWED_RANGES,
    TAIL_RANGES
};

/* Fills in requests for up to `sectors`, and for each the record that must be durable first. */
size_t cache_pick_ranges(struct cache *cache, enum range_choice choice, uint64_t sectors,
                         struct io_request *requests, uint64_t *positions);
void cache_ranges_destaged(struct cache *cache, const struct io_request *request);
/* Halves a range instead while `*splits` last, down to `unit`. Says whether any is refused. */
bool cache_ranges_refused(struct cache *cache, const struct io_request *request, uint64_t unit,
                          uint64_t *splits);
void cache_end_ranges(struct cache *cache);

/* Sweeps and retries. Times are in seconds from the start. */

/* Begins a pass: what became dirty before `cutoff` is owed. */
void cache_owe(struct cache *cache, uint64_t cutoff);
/* When the oldest dirty data came, or NEVER. It scans the tracks. */
uint64_t cache_oldest_dirty(const struct cache *cache, bool only_ready);
/* No batch or sweep is under way, so the age of what was stuck may be forgotten. */
void cache_note_rest(struct cache *cache);
uint64_t cache_refused_bytes(const struct cache *cache);
/* Makes up to so many refused blocks, and as many ranges, ready and owed. */
void cache_retry_refused(struct cache *cache, uint64_t most);
void cache_note_backing_away(struct cache *cache, bool away);

/* Damage. */

void cache_note_misread_pick(struct cache *cache, const struct pick *pick);
/* Makes damaged blocks ready: `always`, or if one has been read well. Says if there were any. */
bool cache_retry_damaged(struct cache *cache, bool always);
/* Names the dirty data that is `refused`, or else damaged or lost. Gives the number of runs. */
WAITS uint64_t cache_report(struct cache *cache, bool refused, const struct observer *observer,
                            const char *cause);
/* Reads all that is live, and adds what it reports to `*findings`. No thread runs meanwhile. */
WAITS int cache_verify(struct cache *cache, const struct observer *observer, uint64_t *findings);
enum scrub_scope {
    SCRUB_ALL,
    SCRUB_CACHE_NOW /* before its mirror goes, for which somebody is waiting */
};

/*
 * Verifies the copies while clients go on, and mends what it can. It adds to `*unmended` the flaws
 * that cost nothing yet. Gives -EINTR or -ENOMEM.
 */
WAITS int cache_scrub(struct cache *cache, enum scrub_scope scope, const struct observer *observer,
                      struct scrub_totals *totals, uint64_t *unmended);
/* The lost sectors then read as whatever the data disk has. */
WAITS int cache_give_up_lost(struct cache *cache);

/* Once it has halted. */

/* Whether the device has the version at this position, there or in the original of a copy. */
bool cache_was_committed(const struct cache *cache, uint64_t position);
/* Whether all that was written since it was last clean is uncommitted. */
bool cache_committed_nothing(const struct cache *cache);
bool cache_has_only_uncommitted(const struct cache *cache);
/* Gives the clients' uncommitted writes in order. `*cursor` starts at 0. */
bool cache_next_uncommitted(const struct cache *cache, uint64_t *cursor, struct entry *entry,
                            uint64_t *position);
void cache_forget_all(struct cache *cache);

/* For the data disk's fingerprint. Any later checkpoint may store what is set. */
void cache_set_fingerprint(struct cache *cache, const struct fingerprint *fingerprint,
                           struct disk_label label);
WAITS void cache_store_fingerprint(struct cache *cache);

#endif
