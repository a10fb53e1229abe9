/* The cache's state, for its own files. */
#ifndef DCD_CACHE_INTERNAL_H
#define DCD_CACHE_INTERNAL_H

#include "cache/index.h"
#include "log/log.h"

/* Once a writer has waited this long, clean data is dropped rather than copied. */
#define CLEAN_DATA_YIELDS (50 * MILLISECOND)

/* The budget for copies, in bytes. */
struct wear {
    int64_t dirty_balance, clean_balance;
    uint64_t earned; /* since the start */
    uint64_t alarms;
};

/* Fields that cache.h also has are explained there. */
struct cache {
    struct context *context;
    struct log *log;
    struct geometry geometry;
    const struct log_limits *limits;
    struct index index;

    uint64_t dirty_from; /* the position of the first write since nothing was dirty */
    uint64_t useful_end; /* beyond here lie only the reclaimer's copies */

    /* commit.c */
    bool awaits_request;  /* a write has been answered, and no write or flush has followed yet */
    int64_t early_saving; /* the mean time that an early commit would have saved lately */
    uint64_t early_end;   /* the committer is to commit this far */
    uint64_t seen_end;    /* of the clients' writes, when the committer last went to sleep */

    /* reclaim.c and reclaimer.c */
    struct block_read *reads; /* these three are for one segment */
    uint8_t *segment;
    struct run_buffer runs;
    bool serving; /* the reclaimer runs, and so does the destager */
    bool backing_away, tail_blocked;
    uint64_t starved_for, tail_moves;
    uint64_t drained_at; /* the head at a drain, whose space is yet to be discarded; or 0 */
    struct wear wear;

    /* damage.c */
    bool has_healed;           /* the reclaimer has read a damaged block well */
    uint64_t unreadable_since; /* when a dirty block at the tail first failed a read, or NEVER */
    uint64_t reread_at;

    /* owed.c: how far the pass has come, and where the next retry begins */
    uint64_t owed_sector;
    uint64_t owed_position, owed_end; /* a large rotating cache is first read in log order */
    uint32_t retry_slot, retry_range;

    /* marks.c */
    uint32_t *marks; /* slots that are destaged */
    uint32_t mark_count, mark_capacity;
    uint32_t marked;    /* how many of them have a mark in the log */
    uint64_t marks_end; /* a commit to here covers those marks */
    bool out_of_date;
};

static inline const struct slot *slot_at(const struct cache *cache, uint64_t position)
{
    return index_slot(&cache->index, geometry_slot(&cache->geometry, position));
}

static inline const struct segment_counts *segment_at(const struct cache *cache, uint64_t position)
{
    const struct geometry *geometry = &cache->geometry;
    return &cache->index.segments[geometry_slot(geometry, position) / geometry->segment_blocks];
}

static inline bool segment_is_vacant(const struct cache *cache, uint64_t position)
{
    return segment_at(cache, position)->dirty == 0 && segment_at(cache, position)->clean == 0;
}

static inline uint64_t position_of(const struct cache *cache, uint32_t id)
{
    return geometry_position(&cache->geometry, log_state(cache->log).tail, id);
}

static inline uint32_t slot_of_pick(const struct cache *cache, const struct pick *pick)
{
    return index_find(&cache->index, pick->sector, pick->mask, SLOT_PICKED);
}

/* append.c: as log_append. */
int cache_append(struct cache *cache, enum appender appender, struct entry entry, const void *block,
                 uint64_t *position);

/* reclaim.c */
/* These two say whether the tail moved. Before `end` lies nothing that must be copied. */
WAITS bool reclaim_move_tail(struct cache *cache, uint64_t end);
WAITS bool reclaim_step(struct cache *cache);

/* reclaimer.c: something has been destaged, or else refused. */
void reclaimer_note_outcome(struct cache *cache, bool destaged);

/* failed.c */
void failed_forgo_marks(struct cache *cache);

/* wear.c */
/* These blocks are being copied. The clean ones have not been read for a lap. */
void wear_note_copies(struct cache *cache, uint64_t dirty, uint64_t clean);
bool wear_is_excessive(const struct cache *cache, int64_t balance);

/* damage.c */
/* The slot's block is bad. A clean one is forgotten, and a dirty one takes this step. */
void damage_note(struct cache *cache, uint32_t id, enum slot_step step);
/* Gives what a client's read of the slot should do about its failure: -EIO or -EAGAIN. */
int damage_judge_read(struct cache *cache, struct window *window, uint32_t id, int result);
/* Whether a dirty block at the tail that cannot be read is to be called lost now. */
WAITS bool damage_gives_up_reading(struct cache *cache, uint8_t *scratch);

#endif
