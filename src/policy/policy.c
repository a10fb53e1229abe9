/* What all policies share: their tables, the tree of what is ready, and the hit curve. */
#include "policy/policy.h"

#include "policy/rule.h"

static const struct rule *const RULES[POLICY_COUNT] = {
    [POLICY_LRU] = &rule_lru,
    [POLICY_LST] = &rule_lst,
    [POLICY_STF] = &rule_stf,
    [POLICY_STACK] = &rule_stack,
    [POLICY_FIFO] = &rule_fifo,
    [POLICY_LIFO] = &rule_lifo,
    [POLICY_LEAST_VALID] = &rule_least_valid,
    [POLICY_WOW] = &rule_wow,
};

struct policy *policy_create(struct context *context, const struct policy_shape *shape)
{
    struct policy *policy = context_allocate(context, sizeof *policy);
    if (!policy)
        return NULL;
    policy->shape = *shape;
    uint64_t tracks = shape->tracks->capacity;
    uint64_t segments = shape->segment_count;
    policy->tracks = context_allocate(context, (tracks + 1) * sizeof *policy->tracks);
    policy->segments = context_allocate(context, (segments + 1) * sizeof *policy->segments);
    if (context->out_of_memory)
        return NULL;
    policy->queue = (struct queue){&policy->tracks->in_queue, sizeof *policy->tracks};
    reuse_init(&policy->reuse, shape->dirty_limit_blocks);
    return policy;
}

static struct treap_key make_key(const struct policy *policy, uint32_t ready, uint64_t number)
{
    return (struct treap_key){policy->rule->by_size ? ready : 0, number};
}

static struct treap_key track_key(const void *policy, uint32_t id)
{
    const struct track *track = track_of(policy, id);
    return make_key(policy, track->ready, track->number);
}

static struct treap_key segment_key(const void *policy, uint32_t index)
{
    const struct segment_notes *segment = &((const struct policy *)policy)->segments[index];
    return make_key(policy, segment->ready, segment->sequence);
}

void order_track(struct policy *policy, track_id id, uint32_t old_ready, uint32_t ready)
{
    if (old_ready && ready && !policy->rule->by_size)
        return;
    if (old_ready)
        treap_remove(&policy->order, id, make_key(policy, old_ready, track_of(policy, id)->number));
    if (ready)
        treap_insert(&policy->order, id);
}

void queue_track(struct policy *policy, track_id id, uint32_t old_ready)
{
    if (!old_ready)
        queue_push(&policy->queue, id);
    else if (!track_of(policy, id)->ready)
        queue_remove(&policy->queue, id);
}

track_id sweep_on(struct policy *policy, uint64_t rank)
{
    uint64_t *from = &policy->state.sweep_from[min_u64(rank, SWEEP_COUNT - 1)];
    track_id id = treap_search(&policy->order, (struct treap_key){rank, *from}).at_or_after;
    if (!id)
        id = treap_search(&policy->order, (struct treap_key){rank, 0}).at_or_after;
    assert(id);
    *from = track_of(policy, id)->number + 1;
    return id;
}

static void adopt_segments(struct policy *policy)
{
    policy->order = (struct treap){&policy->segments->in_order, sizeof *policy->segments,
                                   segment_key, policy, 0};
    for (uint32_t index = 1; index <= policy->shape.segment_count; index++)
        if (policy->segments[index].ready)
            treap_insert(&policy->order, index);
}

/* No rule knows the order of the writes that came before it, so disk order stands in for that. */
static void adopt_tracks(struct policy *policy)
{
    const struct tracks *tracks = policy->shape.tracks;
    policy->order =
        (struct treap){&policy->tracks->in_order, sizeof *policy->tracks, track_key, policy, 0};
    *policy->queue.links = (struct queue_links){0};
    for (track_id id = tracks_at_or_after(tracks, 0); id;
         id = tracks_at_or_after(tracks, tracks->table[id].number + 1))
        policy_track_changed(policy, id, 0);
}

void policy_configure(struct policy *policy, enum policy_kind kind, uint64_t hot_size)
{
    assert(kind < POLICY_COUNT);
    policy->hot_size = hot_size;
    if (policy->rule != RULES[kind]) {
        policy->rule = RULES[kind];
        policy->state = (struct rule_state){0};
        if (policy->rule->by_segment)
            adopt_segments(policy);
        else
            adopt_tracks(policy);
    }
    if (policy->rule->settle)
        policy->rule->settle(policy);
}

void policy_track_changed(struct policy *policy, track_id id, uint32_t old_ready)
{
    if (policy->rule->track_changed && track_of(policy, id)->ready != old_ready)
        policy->rule->track_changed(policy, id, old_ready);
}

void policy_track_written(struct policy *policy, track_id id, uint64_t sector)
{
    assert(track_of(policy, id)->ready);
    reuse_note(&policy->reuse, sector / BLOCK_SECTORS);
    if (policy->rule->track_written)
        policy->rule->track_written(policy, id);
}

void policy_segment_changed(struct policy *policy, uint64_t sequence, uint32_t ready)
{
    uint32_t index = (uint32_t)(sequence % policy->shape.segment_count) + 1;
    struct segment_notes *segment = &policy->segments[index];
    bool ordered = policy->rule->by_segment;
    if (ordered && segment->ready)
        treap_remove(&policy->order, index, segment_key(policy, index));
    segment->sequence = sequence;
    segment->ready = ready;
    if (ordered && ready)
        treap_insert(&policy->order, index);
    policy->newest_sequence = max_u64(policy->newest_sequence, sequence);
}

struct victim policy_pick(struct policy *policy, uint64_t head_sector)
{
    policy->head_sector = head_sector;
    uint32_t picked = policy->rule->pick(policy);
    if (!picked)
        return (struct victim){.kind = VICTIM_NONE};
    if (policy->rule->by_segment)
        return (struct victim){.kind = VICTIM_SEGMENT, .segment = picked - 1};
    return (struct victim){.kind = VICTIM_TRACK, .track = picked};
}

bool policy_spares(const struct policy *policy, track_id id)
{
    return policy->rule->spares && track_of(policy, id)->ready && policy->rule->spares(policy, id);
}

uint64_t policy_hot_bytes(const struct policy *policy)
{
    if (policy->hot_size == SETTING_AUTO)
        return policy->reuse.knee_blocks * BLOCK_BYTES;
    return policy->hot_size;
}

void policy_hit_curve(const struct policy *policy, struct hit_curve *curve)
{
    reuse_curve(&policy->reuse, curve);
}
