/*
 * Replacement policies: what to destage next. The caller serialises all calls. Only policy_create
 * allocates, and no call but policy_configure takes time in proportion to the cache.
 */
#ifndef DCD_POLICY_POLICY_H
#define DCD_POLICY_POLICY_H

#include "base/status.h"
#include "base/tracks.h"

struct policy;

struct policy_shape {
    const struct tracks *tracks; /* a policy reads `number` and `ready` */
    uint64_t track_sectors;
    uint32_t segment_count;
    uint64_t dirty_limit_blocks;
};

struct victim {
    enum {
        VICTIM_NONE,
        VICTIM_TRACK,
        VICTIM_SEGMENT
    } kind;
    track_id track;
    uint32_t segment;
};

/* Takes 16 bytes for each track of the table's capacity, 24 for each segment, and 136 KiB. */
struct policy *policy_create(struct context *context, const struct policy_shape *shape);
/* Comes first, and again at any time. A new kind of policy adopts the tracks that are ready. */
void policy_configure(struct policy *policy, enum policy_kind kind, uint64_t hot_size);

/*
 * A track's `ready` has changed from `old_ready`. Each change is reported before the next is made.
 * At 0 the track's history is forgotten, so an overwrite counts its new block first. The track may
 * then leave the table with no more word.
 */
void policy_track_changed(struct policy *policy, track_id id, uint32_t old_ready);
/* A client wrote the block at `sector`. The track is ready, and its change was reported. */
void policy_track_written(struct policy *policy, track_id id, uint64_t sector);
/*
 * The number of ready blocks in a segment of the ring has changed. A number rises only in the
 * newest segment, or when blocks come back from a failed destage. `sequence` grows with the log,
 * and the segment's place in the ring is `sequence % segment_count`.
 */
void policy_segment_changed(struct policy *policy, uint64_t sequence, uint32_t ready);

/*
 * Names a track, or a segment's place, that has ready blocks, if any has. The caller takes some or
 * all of them before it asks again. `head_sector` is where the data disk was last used or, within
 * a batch, where the last victim ended.
 */
struct victim policy_pick(struct policy *policy, uint64_t head_sector);
/* Where the destager must work in log order: would the policy rather keep this track for now? */
bool policy_spares(const struct policy *policy, track_id id);

uint64_t policy_hot_bytes(const struct policy *policy);
void policy_hit_curve(const struct policy *policy, struct hit_curve *curve);

#endif
