/* The table of tracks, and through it the tree, against a plain array. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/tracks.h"
#include "base/units.h"
#include "dice.h"
#include "host/host.h"

#define CAPACITY 65536U
#define NUMBERS 300U

static struct env *env;
static struct context context;
static struct tracks tracks;

static int set_up(void **state)
{
    (void)state;
    env = host_env_create(NULL, NULL);
    return !env || context_init(&context, env, &(struct settings){0}, NULL, NULL) ||
           tracks_init(&tracks, &context, CAPACITY);
}

static int tear_down(void **state)
{
    (void)state;
    context_destroy(&context);
    host_env_destroy(env);
    return 0;
}

static track_id tracks_at_or_before(const struct tracks *in, uint64_t number)
{
    return treap_search(&in->order, (struct treap_key){.number = number}).at_or_before;
}

static track_id scan(const track_id ids[NUMBERS], unsigned from, int step)
{
    for (unsigned number = from; number < NUMBERS; number += (unsigned)step) {
        if (ids[number])
            return ids[number];
    }
    return NO_TRACK;
}

static void agrees_with_an_array(void **state)
{
    const uint64_t spread = UINT64_C(1) << 40;
    track_id ids[NUMBERS] = {0};

    (void)state;
    for (unsigned step = 0; step < 50000; step++) {
        unsigned number = (unsigned)dice_roll(NUMBERS);
        unsigned probe = (unsigned)dice_roll(NUMBERS);

        if (ids[number]) {
            tracks.table[ids[number]].dirty = 7;
            tracks_remove(&tracks, ids[number]);
            ids[number] = NO_TRACK;
        } else {
            ids[number] = tracks_add(&tracks, number * spread);
            assert_in_range(ids[number], 1, NUMBERS); /* the rest of the table stays untouched */
            assert_int_equal(tracks.table[ids[number]].dirty, 0);
        }
        assert_int_equal(tracks_find(&tracks, number * spread), ids[number]);
        assert_int_equal(tracks_find(&tracks, probe * spread), ids[probe]);
        assert_int_equal(tracks_at_or_after(&tracks, probe * spread), scan(ids, probe, 1));
        assert_int_equal(tracks_at_or_before(&tracks, probe * spread), scan(ids, probe, -1));
    }
}

static void a_full_table_refuses_until_there_is_room(void **state)
{
    (void)state;
    for (uint64_t number = 0; number < CAPACITY; number++)
        assert_int_not_equal(tracks_add(&tracks, number), NO_TRACK);
    assert_int_equal(tracks_add(&tracks, CAPACITY), NO_TRACK);

    track_id freed = tracks_find(&tracks, 5);

    tracks_remove(&tracks, freed);
    assert_int_equal(tracks_add(&tracks, CAPACITY), freed);
    tracks_clear(&tracks);
    assert_int_equal(tracks.count, 0);
    assert_int_equal(tracks_find(&tracks, CAPACITY), NO_TRACK);
    assert_int_equal(tracks_at_or_after(&tracks, 0), NO_TRACK);
}

static unsigned depth_of(uint64_t number)
{
    unsigned depth = 1;

    for (const struct track *track = &tracks.table[tracks.order.root]; track->number != number;
         depth++)
        track = &tracks.table[number < track->number ? track->links.left : track->links.right];
    return depth;
}

static void a_sliding_window_leaves_the_tree_shallow(void **state)
{
    const uint64_t end = 3 * (uint64_t)CAPACITY;

    (void)state;
    for (uint64_t number = 0; number < end; number++) {
        if (number >= CAPACITY)
            tracks_remove(&tracks, tracks_find(&tracks, number - CAPACITY));
        tracks_add(&tracks, number);
    }
    for (uint64_t number = end - CAPACITY; number < end; number++)
        assert_in_range(depth_of(number), 1, 48); /* three times the least possible */
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(agrees_with_an_array, set_up, tear_down),
        cmocka_unit_test_setup_teardown(a_full_table_refuses_until_there_is_room, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(a_sliding_window_leaves_the_tree_shallow, set_up,
                                        tear_down),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
