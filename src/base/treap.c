#include "base/treap.h"

#include <assert.h>
#include <stdbool.h>

#include "base/units.h"

static struct treap_links *links_of(const struct treap *treap, uint32_t place)
{
    return (void *)((char *)treap->links + place * treap->entry_bytes);
}

static struct treap_key key_of(const struct treap *treap, uint32_t place)
{
    return treap->key(treap->context, place);
}

static bool precedes(struct treap_key a, struct treap_key b)
{
    return a.rank != b.rank ? a.rank < b.rank : a.number < b.number;
}

/* The place is hashed rather than the key, so that a client's offsets do not choose the shape. */
static bool belongs_above(uint32_t a, uint32_t b)
{
    return scatter(a) > scatter(b);
}

static uint32_t *link_towards(const struct treap *treap, uint32_t place, struct treap_key key)
{
    struct treap_links *links = links_of(treap, place);
    return precedes(key, key_of(treap, place)) ? &links->left : &links->right;
}

void treap_insert(struct treap *treap, uint32_t place)
{
    struct treap_key key = key_of(treap, place);
    uint32_t *link = &treap->root;
    while (*link && belongs_above(*link, place))
        link = link_towards(treap, *link, key);

    /* The entry takes this subtree's position, and the subtree is split between its two sides. */
    uint32_t rest = *link;
    uint32_t *lower = &links_of(treap, place)->left;
    uint32_t *higher = &links_of(treap, place)->right;
    *link = place;
    while (rest) {
        if (precedes(key, key_of(treap, rest))) {
            *higher = rest;
            higher = &links_of(treap, rest)->left;
            rest = *higher;
        } else {
            *lower = rest;
            lower = &links_of(treap, rest)->right;
            rest = *lower;
        }
    }
    *lower = 0;
    *higher = 0;
}

void treap_remove(struct treap *treap, uint32_t place, struct treap_key key)
{
    uint32_t *link = &treap->root;
    while (*link != place) {
        assert(*link);
        link = link_towards(treap, *link, key);
    }

    /* Its two sides are zipped together in its position. */
    uint32_t lower = links_of(treap, place)->left;
    uint32_t higher = links_of(treap, place)->right;
    while (lower && higher) {
        if (belongs_above(lower, higher)) {
            *link = lower;
            link = &links_of(treap, lower)->right;
            lower = *link;
        } else {
            *link = higher;
            link = &links_of(treap, higher)->left;
            higher = *link;
        }
    }
    *link = lower ? lower : higher;
}

struct treap_nearest treap_search(const struct treap *treap, struct treap_key key)
{
    struct treap_nearest nearest = {0, 0};
    for (uint32_t place = treap->root; place;) {
        struct treap_key here = key_of(treap, place);
        if (precedes(here, key)) {
            nearest.at_or_before = place;
            place = links_of(treap, place)->right;
        } else if (precedes(key, here)) {
            nearest.at_or_after = place;
            place = links_of(treap, place)->left;
        } else {
            return (struct treap_nearest){place, place};
        }
    }
    return nearest;
}

uint32_t treap_first(const struct treap *treap)
{
    return treap_search(treap, (struct treap_key){0, 0}).at_or_after;
}

uint32_t treap_last(const struct treap *treap)
{
    return treap_search(treap, (struct treap_key){UINT64_MAX, UINT64_MAX}).at_or_before;
}
