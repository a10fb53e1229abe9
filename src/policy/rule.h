/*
 * What a policy's own file sees. A rule ranks either tracks or segments, and policy.c keeps those
 * that are ready in one tree, in the rule's order. The rule then picks from the tree.
 */
#ifndef DCD_POLICY_RULE_H
#define DCD_POLICY_RULE_H

#include "base/treap.h"
#include "policy/policy.h"
#include "policy/queue.h"
#include "policy/reuse.h"

struct track_notes {
    struct treap_links in_order;
    union {
        struct queue_links in_queue;
        struct {
            uint32_t writes; /* blocks written since the sweep last passed */
            uint32_t ready;  /* what the track held then */
        } pass;
    };
};

struct segment_notes {
    struct treap_links in_order;
    uint64_t sequence;
    uint32_t ready;
};

/* Each of the lowest ranks has a sweep of its own, and the higher ones share the last. */
#define SWEEP_COUNT 8U

/* Whatever one rule remembers. It starts as zeroes when the rule is chosen. */
struct rule_state {
    uint64_t sweep_from[SWEEP_COUNT]; /* a track's number, for each rank */
    uint64_t hot_blocks;              /* stack: what the hot zone holds */
    track_id newest_cold;             /* stack: the last track in the queue before the hot zone */
    unsigned passed_over;             /* stf: picks since the oldest track was served */
};

struct policy {
    struct policy_shape shape;
    const struct rule *rule;
    uint64_t hot_size; /* or AUTO */

    struct track_notes *tracks;     /* indexed by track_id */
    struct segment_notes *segments; /* indexed by the place in the ring, plus 1 */
    uint64_t newest_sequence;
    uint64_t head_sector; /* as policy_pick was told */

    struct treap order;
    struct queue queue; /* of tracks, for the rules that want one */
    struct rule_state state;
    struct reuse reuse;
};

/* Any function but `pick` may be NULL. */
struct rule {
    /* Whether it picks segments rather than tracks. */
    bool by_segment;
    /* Whether the tree is ordered by ready blocks first. Then comes disk order, or log order. */
    bool by_size;

    /* Keeps the tree and the queue up to date. */
    void (*track_changed)(struct policy *policy, track_id id, uint32_t old_ready);
    void (*track_written)(struct policy *policy, track_id id);
    /* Catches up at once with a new hot size. */
    void (*settle)(struct policy *policy);
    /* Gives a track_id or an index of `segments`; or 0, if nothing is ready. */
    uint32_t (*pick)(struct policy *policy);
    bool (*spares)(const struct policy *policy, track_id id);
};

extern const struct rule rule_lru, rule_lst, rule_stf, rule_stack;
extern const struct rule rule_fifo, rule_lifo, rule_least_valid, rule_wow;

static inline const struct track *track_of(const struct policy *policy, track_id id)
{
    return &policy->shape.tracks->table[id];
}

/* Moves a track into, within or out of the tree, as if it had held `old_ready` and now `ready`. */
void order_track(struct policy *policy, track_id id, uint32_t old_ready, uint32_t ready);
/* Adds a track that has become ready to the queue, and removes one that no longer is. */
void queue_track(struct policy *policy, track_id id, uint32_t old_ready);
/* The next track of this rank in an ascending sweep, which wraps round. There must be one. */
track_id sweep_on(struct policy *policy, uint64_t rank);
/* The largest track in the tree, if any. */
track_id pick_largest(struct policy *policy);

#endif
