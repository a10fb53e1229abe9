/* Each policy's choices, on a toy cache. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/units.h"
#include "dice.h"
#include "toy_cache.h"

#define BUSY_TRACKS 48U

/* One history, of which each policy that picks tracks makes something else. */
static unsigned first_victim(enum policy_kind kind)
{
    struct toy_cache *toy = toy_create(kind, 12 * BLOCK_BYTES);

    toy_write(toy, 30, 0, 1); /* the oldest */
    toy_write(toy, 40, 0, 6); /* the largest that is cold */
    toy_write(toy, 20, 0, 2); /* the lowest that is not rewritten */
    toy_write(toy, 90, 0, 2); /* beside the head */
    toy_write(toy, 10, 0, 1);
    toy_write(toy, 10, 0, 1);
    toy_write(toy, 50, 0, 9); /* the largest, and hot */
    toy->head_sector = 88 * BLOCK_SECTORS * TOY_TRACK_BLOCKS;

    unsigned track = toy_destage(toy);

    toy_destroy(toy);
    return track;
}

static void each_track_policy_chooses_differently(void **state)
{
    (void)state;
    assert_int_equal(first_victim(POLICY_LRU), 30);
    assert_int_equal(first_victim(POLICY_LST), 50);
    assert_int_equal(first_victim(POLICY_STF), 90);
    assert_int_equal(first_victim(POLICY_STACK), 40);
    assert_int_equal(first_victim(POLICY_WOW), 20);
}

/* Four segments across the ring's end, with 4, 5, 2 and 1 blocks left. */
static void expect_segments(enum policy_kind kind, const unsigned order[4])
{
    static const unsigned written[] = {4, 5, 8, 1};
    struct toy_cache *toy = toy_create(kind, 0);
    const uint64_t first = 3 * TOY_SEGMENTS - 2;

    for (unsigned i = 0; i < 4; i++) {
        toy->sequence = first + i;
        toy_write(toy, i, 0, written[i]);
    }
    for (unsigned block = 0; block < 6; block++)
        toy_clean(toy, 2, block);
    for (unsigned i = 0; i < 4; i++)
        assert_int_equal(toy_destage(toy), (first + order[i]) % TOY_SEGMENTS);
    toy_destroy(toy);
}

static void each_segment_policy_chooses_differently(void **state)
{
    (void)state;
    expect_segments(POLICY_FIFO, (unsigned[]){0, 1, 2, 3});
    expect_segments(POLICY_LIFO, (unsigned[]){3, 2, 1, 0});
    expect_segments(POLICY_LEAST_VALID, (unsigned[]){2, 0, 1, 3});
}

static void equal_tracks_go_in_a_sweep(void **state)
{
    struct toy_cache *toy = toy_create(POLICY_LST, 0);

    (void)state;
    toy_write(toy, 7, 0, 1);
    toy_write(toy, 9, 0, 1);
    toy_write(toy, 5, 0, 1);
    assert_int_equal(toy_destage(toy), 5);
    toy_write(toy, 2, 0, 1);
    assert_int_equal(toy_destage(toy), 7);
    assert_int_equal(toy_destage(toy), 9);
    assert_int_equal(toy_destage(toy), 2);
    toy_destroy(toy);
}

static void stf_does_not_starve_a_far_track(void **state)
{
    struct toy_cache *toy = toy_create(POLICY_STF, 0);
    unsigned picks = 0;

    (void)state;
    toy_write(toy, 1000, 0, 1);
    do
        toy_write(toy, picks % 2, 0, 1);
    while (++picks < 1000 && toy_destage(toy) != 1000);
    assert_int_equal(picks, 64);
    toy_destroy(toy);
}

static void wow_spares_a_track_once_for_each_rewrite(void **state)
{
    struct toy_cache *toy = toy_create(POLICY_WOW, 0);

    (void)state;
    toy_write(toy, 5, 0, 2);
    for (unsigned lap = 0; lap < 3; lap++) {
        toy_write(toy, 5, 0, 2);
        toy_write(toy, 3, 0, 1);
        toy_write(toy, 8, 0, 1);
        assert_int_equal(toy_destage(toy), 3);
        assert_int_equal(toy_destage(toy), 8);
    }
    toy_write(toy, 8, 0, 1);
    assert_int_equal(toy_destage(toy), 5);
    toy_destroy(toy);
}

static void wow_does_not_spare_a_large_track_for_a_few_rewrites(void **state)
{
    struct toy_cache *toy = toy_create(POLICY_WOW, 0);

    (void)state;
    toy_write(toy, 1, 0, 10);
    toy_write(toy, 1, 0, 5);
    toy_write(toy, 2, 0, 10);
    toy_write(toy, 2, 0, 4);
    toy_write(toy, 3, 0, 1);
    assert_int_equal(toy_destage(toy), 2);
    toy_destroy(toy);
}

static void only_the_hot_zone_is_spared_in_log_order(void **state)
{
    (void)state;
    for (unsigned kind = 0; kind < POLICY_COUNT; kind++) {
        struct toy_cache *toy = toy_create(kind, 4 * BLOCK_BYTES);

        toy_write(toy, 1, 0, 2);
        toy_write(toy, 2, 0, 3);
        toy_write(toy, 2, 0, 3);
        assert_false(policy_spares(toy->policy, tracks_find(&toy->tracks, 1)));
        assert_int_equal(policy_spares(toy->policy, tracks_find(&toy->tracks, 2)),
                         kind == POLICY_STACK);
        toy_destroy(toy);
    }
}

static void wow_never_walks_the_whole_cache(void **state)
{
    struct toy_cache *toy = toy_create(POLICY_WOW, 0);

    (void)state;
    for (unsigned i = 0; i < 2 * TOY_TRACKS; i++)
        toy_write(toy, i / 2, 0, 1);
    assert_int_equal(toy_destage(toy), 256);
    toy_destroy(toy);
}

static void the_automatic_zone_keeps_a_large_hot_track(void **state)
{
    struct toy_cache *toy = toy_create(POLICY_STACK, SETTING_AUTO);

    (void)state;
    for (unsigned track = 1; track < 200; track++) {
        toy_write(toy, 0, 0, 40);
        toy_write(toy, track, 0, 4);
        if (track > 100)
            assert_int_not_equal(toy_destage(toy), 0);
    }
    assert_in_range(policy_hot_bytes(toy->policy) / BLOCK_BYTES, 44, 88);
    toy_destroy(toy);
}

/* The definitions, by brute force. A track is hot if it fits with all that were written later. */
static bool fits_zone(struct toy_cache *toy, unsigned track, uint64_t zone_blocks)
{
    uint64_t blocks = 0;

    for (unsigned other = 0; other < BUSY_TRACKS; other++)
        blocks += toy->written_at[other] >= toy->written_at[track] ? toy_ready(toy, other) : 0;
    return blocks <= zone_blocks;
}

static void expect_definition(struct toy_cache *toy, uint64_t zone_blocks)
{
    uint32_t sizes[BUSY_TRACKS] = {0};
    uint32_t largest = 0;
    uint64_t oldest = UINT64_MAX;

    for (unsigned track = 0; track < BUSY_TRACKS; track++) {
        if (!toy_ready(toy, track))
            continue;
        sizes[track] = fits_zone(toy, track, zone_blocks) ? 0 : toy_ready(toy, track);
        largest = (uint32_t)max_u64(largest, sizes[track]);
        oldest = min_u64(oldest, toy->written_at[track]);
    }

    unsigned victim = toy_destage(toy);

    if (largest)
        assert_int_equal(sizes[victim], largest);
    else
        assert_int_equal(toy->written_at[victim], oldest);
}

static void stir(struct toy_cache *toy)
{
    for (unsigned i = 0; i < 4; i++)
        toy_clean(toy, (unsigned)dice_roll(BUSY_TRACKS), (unsigned)dice_roll(8));
    for (unsigned i = 0; i < 4; i++)
        toy_write(toy, (unsigned)dice_roll(BUSY_TRACKS), (unsigned)dice_roll(8),
                  1 + (unsigned)dice_roll(4));
}

static void lru_lst_and_stack_keep_to_their_definitions(void **state)
{
    struct toy_cache *lru = toy_create(POLICY_LRU, 0);
    struct toy_cache *lst = toy_create(POLICY_LST, 0);
    struct toy_cache *stack = toy_create(POLICY_STACK, 0);
    uint64_t zone_blocks = 0;

    (void)state;
    for (unsigned step = 0; step < 3000; step++) {
        if (step % 50 == 49) {
            zone_blocks = dice_roll(200);
            policy_configure(stack->policy, POLICY_STACK, zone_blocks * BLOCK_BYTES);
        }
        stir(lru);
        expect_definition(lru, UINT64_MAX);
        stir(lst);
        expect_definition(lst, 0);
        stir(stack);
        expect_definition(stack, zone_blocks);
    }
    toy_destroy(lru);
    toy_destroy(lst);
    toy_destroy(stack);
}

static void any_policy_takes_over_from_any_other(void **state)
{
    (void)state;
    for (unsigned pair = 0; pair < POLICY_COUNT * POLICY_COUNT; pair++) {
        struct toy_cache *toy = toy_create(pair / POLICY_COUNT, 30 * BLOCK_BYTES);

        for (unsigned step = 0; step < 60; step++) {
            if (step == 30)
                policy_configure(toy->policy, pair % POLICY_COUNT, 30 * BLOCK_BYTES);
            stir(toy);
            toy->sequence++;
            if (step % 3 == 0)
                toy_destage(toy);
        }
        while (toy->tracks.count)
            toy_destage(toy);
        assert_int_equal(policy_pick(toy->policy, 0).kind, VICTIM_NONE);
        toy_destroy(toy);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_track_policy_chooses_differently),
        cmocka_unit_test(each_segment_policy_chooses_differently),
        cmocka_unit_test(equal_tracks_go_in_a_sweep),
        cmocka_unit_test(stf_does_not_starve_a_far_track),
        cmocka_unit_test(wow_spares_a_track_once_for_each_rewrite),
        cmocka_unit_test(wow_does_not_spare_a_large_track_for_a_few_rewrites),
        cmocka_unit_test(only_the_hot_zone_is_spared_in_log_order),
        cmocka_unit_test(wow_never_walks_the_whole_cache),
        cmocka_unit_test(the_automatic_zone_keeps_a_large_hot_track),
        cmocka_unit_test(lru_lst_and_stack_keep_to_their_definitions),
        cmocka_unit_test(any_policy_takes_over_from_any_other),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
