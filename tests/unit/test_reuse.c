/* The curve of write hits, and its knee. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <math.h>
#include <string.h>

#include "base/units.h"
#include "dice.h"
#include "policy/reuse.h"

#define LARGE_LIMIT UINT64_C(65536) /* blocks; one in 16 is sampled */
#define TIB_BLOCKS (1024 * GIB / BLOCK_BYTES)

static struct reuse reuse;

static void start(uint64_t limit_blocks)
{
    memset(&reuse, 0, sizeof(reuse));
    reuse_init(&reuse, limit_blocks);
}

/* Four writes in five go to the hot set, and the rest anywhere. */
static void write_mixed(uint64_t first, uint64_t hot_blocks, uint64_t writes)
{
    while (writes--)
        reuse_note(&reuse, dice_roll(5) ? first + dice_roll(hot_blocks) : dice_roll(TIB_BLOCKS));
}

/* Moves a block to the front of a plain stack, and gives the depth that it had. */
static unsigned raise_block(uint64_t *stack, unsigned size, uint64_t block)
{
    unsigned depth = 0;

    while (depth < size && stack[depth] != block)
        depth++;
    memmove(stack + 1, stack, min_u64(depth, size - 1) * sizeof(*stack));
    stack[0] = block;
    return depth;
}

static void compare_with_a_plain_stack(unsigned limit)
{
    uint64_t stack[300] = {0};
    unsigned hits[HIT_CURVE_POINTS] = {0};
    const unsigned writes = 20000;
    struct hit_curve curve;

    start(limit);
    reuse.period_length = UINT64_MAX; /* nothing fades */
    reuse_curve(&reuse, &curve);
    for (unsigned i = 0; i < writes; i++) {
        uint64_t block = 1 + dice_roll(1 + dice_roll(2 * (uint64_t)limit));
        unsigned depth = raise_block(stack, limit, block);

        reuse_note(&reuse, block);
        for (unsigned point = 0; point < curve.count; point++)
            hits[point] += depth < curve.bytes[point] / BLOCK_BYTES;
    }
    reuse_curve(&reuse, &curve);
    assert_int_equal(curve.bytes[curve.count - 1], limit * BLOCK_BYTES);
    for (unsigned point = 0; point < curve.count; point++)
        assert_int_equal(lround(curve.hits[point] * writes), hits[point]);
}

static void a_small_cache_is_measured_exactly(void **state)
{
    (void)state;
    compare_with_a_plain_stack(1);
    compare_with_a_plain_stack(32);
    compare_with_a_plain_stack(300);
}

static void a_sample_gives_the_curve_of_uniform_writes(void **state)
{
    const uint64_t region = 4 * LARGE_LIMIT;
    struct hit_curve curve;

    (void)state;
    start(LARGE_LIMIT);
    for (uint64_t i = 0; i < 16 * LARGE_LIMIT; i++)
        reuse_note(&reuse, dice_roll(region));
    reuse_curve(&reuse, &curve);
    assert_int_equal(curve.count, HIT_CURVE_POINTS);
    for (unsigned point = 0; point < curve.count; point++) {
        double share = (double)curve.bytes[point] / (double)(region * BLOCK_BYTES);

        assert_true(fabs(curve.hits[point] - share) < 0.04);
    }
    assert_in_range(reuse.knee_blocks, 0, LARGE_LIMIT / 100);
}

static void the_knee_follows_the_hot_set(void **state)
{
    static const uint64_t hot_sets[] = {2000, 20000, 500};

    (void)state;
    start(LARGE_LIMIT);
    for (unsigned phase = 0; phase < COUNT_OF(hot_sets); phase++) {
        write_mixed((uint64_t)phase << 20, hot_sets[phase], 16 * LARGE_LIMIT);
        /* The one-time writes pass through the zone too, so it must be larger than the set. */
        assert_in_range(reuse.knee_blocks, hot_sets[phase], 4 * hot_sets[phase]);
    }
    for (uint64_t block = 0; block < 32 * LARGE_LIMIT; block++)
        reuse_note(&reuse, TIB_BLOCKS + block);
    assert_in_range(reuse.knee_blocks, 0, LARGE_LIMIT / 100);
}

static void memory_is_fixed_and_small(void **state)
{
    (void)state;
    start(16 * TIB_BLOCKS);
    write_mixed(0, 1000, 1000);
    assert_in_range(reuse.bands[reuse.band_count - 1].depth, 1, REUSE_SAMPLES);
    assert_in_range(sizeof(reuse), 1, 136 * KIB);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_small_cache_is_measured_exactly),
        cmocka_unit_test(a_sample_gives_the_curve_of_uniform_writes),
        cmocka_unit_test(the_knee_follows_the_hot_set),
        cmocka_unit_test(memory_is_fixed_and_small),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
