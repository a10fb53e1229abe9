/* stf: the track nearest the head. The disk's rotation cannot be seen from here, only distance. */
#include "policy/rule.h"

/* After so many picks the track that has waited longest goes, however far away it is. */
#define PATIENCE 64U

static void track_changed(struct policy *policy, track_id id, uint32_t old_ready)
{
    order_track(policy, id, old_ready, track_of(policy, id)->ready);
    queue_track(policy, id, old_ready);
}

static track_id nearest(const struct policy *policy, uint64_t number)
{
    struct treap_key head = {.number = number};
    track_id above = treap_at_or_after(&policy->order, head);
    track_id below = treap_at_or_before(&policy->order, head);

    if (!above || !below)
        return above ? above : below;

    uint64_t up = track_of(policy, above)->number - number;
    uint64_t down = number - track_of(policy, below)->number;

    return up <= down ? above : below;
}

static uint32_t pick(struct policy *policy, uint64_t head_sector)
{
    track_id oldest = queue_oldest(&policy->queue);
    track_id id = nearest(policy, head_sector / policy->shape.track_sectors);

    if (id != oldest && ++policy->state.passed_over < PATIENCE)
        return id;
    policy->state.passed_over = 0;
    return oldest;
}

const struct rule rule_stf = {
    .track_changed = track_changed,
    .pick = pick,
};
