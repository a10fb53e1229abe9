/* lru: the track written longest ago. */
#include "policy/rule.h"

static void track_written(struct policy *policy, track_id id)
{
    queue_renew(&policy->queue, id);
}

static uint32_t pick(struct policy *policy)
{
    return queue_oldest(&policy->queue);
}

const struct rule rule_lru = {
    .track_changed = queue_track, .track_written = track_written, .pick = pick};
