/* lifo: the dirty data of the newest segment. */
#include "policy/rule.h"

static uint32_t pick(struct policy *policy)
{
    return treap_last(&policy->order);
}

const struct rule rule_lifo = {.by_segment = true, .pick = pick};
