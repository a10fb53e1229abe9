/* lst: the track with the most dirty blocks. */
#include "policy/rule.h"

static void track_changed(struct policy *policy, track_id id, uint32_t old_ready)
{
    order_track(policy, id, old_ready, track_of(policy, id)->ready);
}

/* Scattered writes leave many tracks of one size. A sweep through them keeps the seeks short. */
track_id pick_largest(struct policy *policy)
{
    track_id largest = treap_last(&policy->order);
    return largest ? sweep_on(policy, track_of(policy, largest)->ready) : NO_TRACK;
}

const struct rule rule_lst = {
    .by_size = true, .track_changed = track_changed, .pick = pick_largest};
