/*
 * All that is known of the log's contents: slots and zero ranges, and the counts by state, track
 * and segment that follow from them. Every change passes through here, and on to the policy.
 */
#ifndef DCD_CACHE_INDEX_H
#define DCD_CACHE_INDEX_H

#include "base/tracks.h"
#include "cache/cache.h"
#include "cache/ranges.h"
#include "cache/slots.h"
#include "policy/policy.h"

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

/* index.c */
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
