/*
 * stack: the largest track outside the hot zone, which is the most recently written tracks that fit
 * in the hot size. The queue holds every ready track, and the tree only the cold ones.
 */
#include "base/units.h"
#include "policy/rule.h"

/* A hot track is not in the tree, so a link that no tree has can mark it. */
#define HOT_MARK UINT32_MAX
/* When the knee jumps, the zone follows by this many tracks a call, so that no write waits long. */
#define MOVES_PER_CALL 512U

static bool is_hot(const struct policy *policy, track_id id)
{
    return policy->tracks[id].in_order.left == HOT_MARK;
}

static void enter_zone(struct policy *policy, track_id id)
{
    policy->tracks[id].in_order.left = HOT_MARK;
    policy->state.hot_blocks += track_of(policy, id)->ready;
}

/* Takes a track out of the cold ones, where it stood with `ready` blocks. */
static void leave_cold(struct policy *policy, track_id id, uint32_t ready)
{
    order_track(policy, id, ready, 0);
    if (policy->state.newest_cold == id)
        policy->state.newest_cold = policy->tracks[id].in_queue.older;
}

static void warm(struct policy *policy, track_id id)
{
    leave_cold(policy, id, track_of(policy, id)->ready);
    enter_zone(policy, id);
}

static void cool_oldest(struct policy *policy)
{
    track_id id = policy->tracks[policy->state.newest_cold].in_queue.newer;
    uint32_t ready = track_of(policy, id)->ready;
    policy->state.hot_blocks -= ready;
    policy->state.newest_cold = id;
    order_track(policy, id, 0, ready);
}

static void fit_zone(struct policy *policy, uint32_t moves)
{
    const struct rule_state *state = &policy->state;
    uint64_t room_blocks = policy_hot_bytes(policy) / BLOCK_BYTES;
    for (; moves > 0; moves--) {
        track_id next = state->newest_cold;
        if (state->hot_blocks > room_blocks)
            cool_oldest(policy);
        else if (next && state->hot_blocks + track_of(policy, next)->ready <= room_blocks)
            warm(policy, next);
        else
            break;
    }
}

static void settle(struct policy *policy)
{
    fit_zone(policy, UINT32_MAX);
}

static void track_changed(struct policy *policy, track_id id, uint32_t old_ready)
{
    uint32_t ready = track_of(policy, id)->ready;
    if (!old_ready)
        enter_zone(policy, id);
    else if (is_hot(policy, id))
        policy->state.hot_blocks = policy->state.hot_blocks - old_ready + ready;
    else if (ready)
        order_track(policy, id, old_ready, ready);
    else
        leave_cold(policy, id, old_ready);
    queue_track(policy, id, old_ready);
}

static void track_written(struct policy *policy, track_id id)
{
    if (!is_hot(policy, id))
        warm(policy, id);
    queue_renew(&policy->queue, id);
    fit_zone(policy, MOVES_PER_CALL);
}

static uint32_t pick(struct policy *policy)
{
    fit_zone(policy, MOVES_PER_CALL);
    track_id cold = pick_largest(policy);
    return cold ? cold : queue_oldest(&policy->queue);
}

const struct rule rule_stack = {
    .by_size = true,
    .track_changed = track_changed,
    .track_written = track_written,
    .settle = settle,
    .pick = pick,
    .spares = is_hot,
};
