/* least-valid: the dirty data of the segment that has the least of it; of equals, the oldest. */
#include "policy/rule.h"

static uint32_t pick(struct policy *policy)
{
    uint32_t least = treap_first(&policy->order);
    const struct segment_notes *segment = &policy->segments[least];
    if (!least || segment->sequence != policy->newest_sequence)
        return least;

    /* The newest segment holds little only because it is still filling, so it goes last. */
    struct treap_key after = {segment->ready, segment->sequence + 1};
    uint32_t next = treap_search(&policy->order, after).at_or_after;
    return next ? next : least;
}

const struct rule rule_least_valid = {.by_segment = true, .by_size = true, .pick = pick};
