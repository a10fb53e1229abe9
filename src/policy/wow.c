/* wow: the next track in an ascending sweep, sparing once a track rewritten since the last pass. */
#include "policy/rule.h"

/*
 * A track counts as rewritten when there was an overwrite for every so many of its blocks. Random
 * writes hit a dirty block now and then on every track, and sparing for that would only break up
 * the sweep and fill the cache with large tracks, which are the cheapest to destage.
 */
#define REWRITTEN_ONE_IN 2U
/* One pick passes over no more tracks than this, so that it never walks the whole cache. */
#define MOST_SPARED 256U

static void start_pass(struct policy *policy, track_id id, uint32_t ready)
{
    policy->tracks[id].pass.writes = 0;
    policy->tracks[id].pass.ready = ready;
}

static void track_changed(struct policy *policy, track_id id, uint32_t old_ready)
{
    const struct track *track = track_of(policy, id);
    if (!old_ready)
        start_pass(policy, id, 0);
    /* The destager may take a track in parts, so the sweep moves on only when all of it is gone. */
    if (!track->ready && track->number == policy->state.sweep_from[0])
        policy->state.sweep_from[0]++;
    order_track(policy, id, old_ready, track->ready);
}

static void track_written(struct policy *policy, track_id id)
{
    if (policy->tracks[id].pass.writes < UINT32_MAX)
        policy->tracks[id].pass.writes++;
}

/* The writes that did not make the track grow replaced dirty blocks. */
static bool was_rewritten(const struct policy *policy, track_id id)
{
    const struct track_notes *notes = &policy->tracks[id];
    int64_t ready = track_of(policy, id)->ready;
    int64_t growth = ready > notes->pass.ready ? ready - notes->pass.ready : 0;
    return (notes->pass.writes - growth) * REWRITTEN_ONE_IN >= ready;
}

static uint32_t pick(struct policy *policy)
{
    if (!policy->order.root)
        return NO_TRACK;
    track_id id = sweep_on(policy, 0);
    for (unsigned spared = 0; spared < MOST_SPARED && was_rewritten(policy, id); spared++) {
        start_pass(policy, id, track_of(policy, id)->ready);
        id = sweep_on(policy, 0);
    }
    policy->state.sweep_from[0] = track_of(policy, id)->number;
    start_pass(policy, id, track_of(policy, id)->ready);
    return id;
}

/* It spares nothing from a destager in log order: with no sweep, a reprieve would never end. */
const struct rule rule_wow = {
    .track_changed = track_changed, .track_written = track_written, .pick = pick};
