/*
 * All that is known of the log's contents: slots and zero ranges, and the counts by state, track
 * and segment that follow from them. Every change passes through here, and on to the policy.
 */
#ifndef DCD_CACHE_INDEX_H
#define DCD_CACHE_INDEX_H

#include "base/tracks.h"
#include "cache/cache.h"
#include "policy/policy.h"

/* slots.c */

#define NO_SLOT UINT32_MAX
#define SLOT_SECTOR_MASK ((UINT64_C(1) << 51) - 1)

/* From SLOT_READY on a slot is dirty, as a restart would find it. */
enum slot_state {
    SLOT_FREE,     /* no sector of it is live */
    SLOT_CLEAN,    /* a copy of the data disk */
    SLOT_READY,    /* waits to be destaged */
    SLOT_PICKED,   /* in the destager's batch */
    SLOT_DESTAGED, /* flushed to the data disk, but its clean mark is not durable yet */
    SLOT_REFUSED,  /* could not be destaged; will be tried again */
    SLOT_DAMAGED,  /* failed its checksum, but the device may yet read it well */
    SLOT_LOST,     /* the log no longer has its contents, or a check found them bad */
    SLOT_STATES
};

/* What can happen to a slot. The table in slots.c says in which states, and to what end. */
enum slot_step {
    STEP_WRITE,
    STEP_ADMIT,
    STEP_PICK,
    STEP_DESTAGE,
    STEP_CLEAN,
    STEP_EVICT,
    STEP_REPLACE,
    STEP_REFUSE,
    STEP_RETRY,
    STEP_MISREAD,
    STEP_LOSE,
    STEP_GIVE_UP
};

struct slot {
    uint64_t sector : 51;
    uint64_t live : 8; /* a bit for each sector that is current */
    uint64_t state : 3;
    uint64_t hot : 1;        /* in the read cache's hot set */
    uint64_t referenced : 1; /* read since it was written to this slot */
    uint32_t checksum;
    uint32_t next; /* in its bucket, plus one */
};

struct slots {
    struct slot *table;
    uint32_t *buckets; /* the first slot, plus one */
    uint32_t count;
    uint32_t bucket_mask;
};

/* Visits the slots with live sectors in a range. The slot last given may be removed meanwhile. */
struct slot_cursor {
    const struct slots *slots;
    uint64_t first, end;
    uint64_t line, end_line;
    uint32_t next;
    bool whole_table;
    /* What was found. */
    uint32_t id;
    uint8_t overlap;
};

uint64_t slots_memory_needed(uint64_t count);
int slots_init(struct slots *slots, struct context *context, uint32_t count);

/* The only way in which a state changes. A birth or a death is of the sectors in `mask`. */
void slots_step(struct slots *slots, uint32_t id, enum slot_step step, uint8_t mask);
/* Puts a slot, as it is, in the place of a free one. */
void slots_copy(struct slots *slots, uint32_t from, uint32_t to);
/* Says what a free slot's block has, ahead of its birth. */
void slots_prepare(struct slots *slots, uint32_t id, uint64_t sector, uint32_t checksum, bool hot);

struct slot_cursor slots_in(const struct slots *slots, uint64_t first, uint64_t end);
bool slots_next(struct slot_cursor *cursor);

/* ranges.c */

/* When a write splits a range, both parts keep every field. */
struct range {
    uint64_t first, end;   /* sectors */
    uint64_t position;     /* of its record */
    uint64_t destaged_end; /* the sectors below this are zero on the data disk, and flushed */
    uint32_t since;        /* seconds from the start */
    bool may_trim : 1;
    bool copied : 1; /* so it is durable, even if that record is not yet */
    bool picked : 1, marked : 1, refused : 1, owed : 1;
};

struct ranges {
    struct range *table;
    uint32_t count;
    uint32_t capacity; /* while the data disk takes them */
    uint32_t limit;    /* while it does not */
    uint64_t sectors;
};

/* The index of the first range that ends after `sector`, or the count. */
uint32_t ranges_search(const struct ranges *ranges, uint64_t sector);
/* How many more entries a cut of these sectors needs: one if it splits a range. */
unsigned ranges_cut_needs(const struct ranges *ranges, uint64_t first, uint64_t end);
/* These two give false, and change nothing, if the table is too full. */
bool ranges_cut(struct ranges *ranges, uint64_t first, uint64_t end);
bool ranges_put(struct ranges *ranges, const struct range *range);
/* Makes two of one, at a sector inside it. The table has room. */
void ranges_split(struct ranges *ranges, uint32_t index, uint64_t sector);
void ranges_remove(struct ranges *ranges, uint32_t index);

static inline struct entry range_entry(const struct range *range, enum entry_kind kind)
{
    return (struct entry){.kind = kind,
                          .sector = range->first,
                          .sectors = (uint32_t)(range->end - range->first),
                          .may_trim = kind == ENTRY_ZERO && range->may_trim};
}

static inline bool range_is_destaged(const struct range *range)
{
    return range->destaged_end >= range->end;
}

static inline bool range_is_ready(const struct range *range)
{
    return !range->refused && !range_is_destaged(range);
}

/* index.c */

struct segment_counts {
    uint64_t sequence;
    uint16_t ready, dirty, clean;
};

struct index {
    struct context *context;
    struct slots slots;
    struct ranges ranges;
    uint32_t segment_blocks, segment_count;

    /* From index_activate on. */
    struct tracks tracks;
    struct segment_counts *segments;
    struct policy *policy;
    uint64_t track_sectors;
    uint64_t limit_blocks; /* the most that may be dirty */
    uint64_t blocks_in[SLOT_STATES], sectors_in[SLOT_STATES];
    uint64_t dirty_blocks;
    uint64_t hot_blocks;  /* clean ones */
    uint32_t stuck_since; /* see index_note_stuck; UINT32_MAX if nothing is */
};

int index_init(struct index *index, struct context *context, const struct geometry *geometry);
/* Ends recovery: counts what it found, from `tail` to `head`. The track may have to be larger. */
int index_activate(struct index *index, uint64_t tail, uint64_t head, uint64_t track_bytes,
                   uint64_t limit_blocks);

static inline const struct slot *index_slot(const struct index *index, uint32_t id)
{
    return &index->slots.table[id];
}

static inline bool slot_is_dirty(const struct slot *slot)
{
    return slot->state >= SLOT_READY;
}

static inline bool index_is_clean(const struct index *index)
{
    return index->dirty_blocks == 0 && index->ranges.count == 0;
}

uint64_t index_dirty_bytes(const struct index *index);
struct track *index_track_of(struct index *index, uint64_t sector);
/* The sectors in which a track's blocks with this bit of `zones` start. */
uint64_t index_zone_sectors(const struct index *index);

bool index_has_room_for_write(struct index *index, uint64_t sector, unsigned sectors,
                              uint32_t most_ranges);
bool index_has_room_for_zero(const struct index *index, uint32_t most_ranges);
/* A client's block, in place of whatever was there. Gives the dirty sectors that it replaced. */
unsigned index_write(struct index *index, uint64_t position, const struct entry *entry);
void index_zero(struct index *index, uint64_t position, const struct entry *entry);
/* A new slot, which replaces nothing. */
void index_add(struct index *index, uint64_t position, const struct entry *entry,
               enum slot_step step);
/* The slot's contents now lie at `position`. */
void index_move(struct index *index, uint32_t id, uint64_t position);
void index_step(struct index *index, uint32_t id, enum slot_step step);
void index_step_sectors(struct index *index, uint32_t id, enum slot_step step, uint8_t mask);
void index_step_all(struct index *index, enum slot_state state, enum slot_step step);
void index_note_hit(struct index *index, uint32_t id);
/* Whatever its state. */
void index_drop(struct index *index, uint32_t id);
/* Data that has been dirty since then cannot be destaged. Its track's age will soon not tell. */
void index_note_stuck(struct index *index, uint32_t since);

/* index_search.c */
bool index_find_dirty(struct index *index, uint64_t first, uint64_t end, struct dirty_run *run);
/* The slot in this state that starts at `sector` and has one of `mask` live, or NO_SLOT. */
uint32_t index_find(const struct index *index, uint64_t sector, uint8_t mask,
                    enum slot_state state);
bool index_knows(const struct index *index, uint64_t first, uint64_t end);

/* index_replay.c: before index_activate. */
/* An entry_fn. */
bool index_replay(void *argument, const struct entry *entry, uint64_t position);
/* Brings back the clean copy that the warm map names, if it fits in. */
void index_revive(void *argument, uint32_t id, uint8_t mask);

#endif
