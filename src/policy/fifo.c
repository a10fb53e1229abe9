/* fifo: the dirty data of the oldest segment. */
#include "policy/rule.h"

static uint32_t pick(struct policy *policy)
{
    return treap_first(&policy->order);
}

const struct rule rule_fifo = {.by_segment = true, .pick = pick};
