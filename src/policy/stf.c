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
    struct treap_nearest near = treap_search(&policy->order, (struct treap_key){.number = number});
    if (!near.at_or_after || !near.at_or_before)
        return near.at_or_after ? near.at_or_after : near.at_or_before;
    uint64_t up = track_of(policy, near.at_or_after)->number - number;
    uint64_t down = number - track_of(policy, near.at_or_before)->number;
    return up <= down ? near.at_or_after : near.at_or_before;
}

static uint32_t pick(struct policy *policy)
{
    track_id oldest = queue_oldest(&policy->queue);
    track_id id = nearest(policy, policy->head_sector / policy->shape.track_sectors);
    if (id != oldest && ++policy->state.passed_over < PATIENCE)
        return id;
    policy->state.passed_over = 0;
    return oldest;
}

const struct rule rule_stf = {.track_changed = track_changed, .pick = pick};
