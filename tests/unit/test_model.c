/* The modelled disks against figures that follow from their description. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/units.h"
#include "dice.h"
#include "sim/model/model.h"

#define TURNAROUND (100 * MICROSECOND)
#define RANDOM UINT64_MAX

static int create_hdd(void **state)
{
    *state = model_create(&model_hdd);
    return *state == NULL;
}

static int destroy(void **state)
{
    model_destroy(*state);
    return 0;
}

/* Requests a second, one at a time; with `flush`, each is followed by one. */
static uint64_t rate(const struct model_spec *spec, enum model_operation operation, uint64_t bytes,
                     uint64_t stride, bool flush)
{
    const uint64_t count = 4000;
    struct model *model = model_create(spec);
    uint64_t now = 0;

    assert_non_null(model);
    for (uint64_t i = 0; i < count; i++) {
        uint64_t offset = stride == RANDOM ? dice_roll(spec->size / bytes) * bytes : i * stride;
        now = model_serve(model, operation, offset, bytes, now + TURNAROUND);
        if (flush)
            now = model_serve(model, MODEL_FLUSH, 0, 0, now);
    }
    model_destroy(model);
    return count * SECOND / now;
}

static void a_flushed_write_costs_a_seek_and_half_a_turn(void **state)
{
    (void)state;
    /* The mean square root of a random distance is 8/15. */
    assert_in_range(rate(&model_hdd, MODEL_WRITE, 4 * KIB, RANDOM, true), 76, 81);
    assert_in_range(rate(&model_hdd, MODEL_WRITE_FUA, 4 * KIB, RANDOM, false), 76, 81);
    assert_in_range(rate(&model_hdd, MODEL_READ, 4 * KIB, RANDOM, false), 76, 81);
}

static void appends_cost_a_turn_each_unless_they_leave_a_gap(void **state)
{
    (void)state;
    assert_int_equal(rate(&model_hdd, MODEL_WRITE, 8 * KIB, 8 * KIB, true), 119);
    assert_int_equal(rate(&model_hdd5400, MODEL_WRITE, 8 * KIB, 8 * KIB, true), 89);
    assert_in_range(rate(&model_hdd, MODEL_WRITE, 8 * KIB, 24 * KIB, true), 115, 120);
    /* A track holds 21 such records and takes two turns, as the seek to the next misses one. */
    assert_in_range(rate(&model_hdd, MODEL_WRITE, 8 * KIB, 72 * KIB, true), 1270, 1290);
}

static void streams_run_at_the_speed_of_the_platter(void **state)
{
    (void)state;
    assert_in_range(rate(&model_hdd, MODEL_WRITE, MIB, MIB, false), 179, 182);
    assert_in_range(rate(&model_hdd, MODEL_READ, 64 * KIB, 64 * KIB, false), 2860, 2880);
}

static void flash_adds_its_latencies_to_the_transfer(void **state)
{
    (void)state;
    assert_int_equal(rate(&model_ssd, MODEL_WRITE, 8 * KIB, 8 * KIB, true), 1622);
    assert_int_equal(rate(&model_ssd, MODEL_WRITE_FUA, 8 * KIB, 8 * KIB, false), 1622);
    assert_int_equal(rate(&model_ssd, MODEL_READ, 4 * KIB, RANDOM, false), 4803);
}

static void the_write_cache_holds_64_extents_and_merges_neighbours(void **state)
{
    struct model *model = *state;

    for (uint64_t i = 1; i <= 64; i++)
        assert_int_equal(model_serve(model, MODEL_WRITE, i * 512 * MIB, 4 * KIB, 0), 0);
    assert_int_equal(model_serve(model, MODEL_WRITE, GIB + 4 * KIB, 4 * KIB, 0), 0);
    assert_int_equal(model_serve(model, MODEL_READ, GIB, 8 * KIB, 0), 0);
    assert_true(model_serve(model, MODEL_WRITE, 0, 4 * KIB, 0) > MILLISECOND);
}

static void the_write_cache_holds_32_mib(void **state)
{
    struct model *model = *state;

    for (uint64_t i = 0; i < 32; i++)
        assert_int_equal(model_serve(model, MODEL_WRITE, i * MIB, MIB, 0), 0);
    uint64_t now = model_serve(model, MODEL_WRITE, 32 * MIB, MIB, 0);
    assert_true(now > 5 * MILLISECOND);
    assert_true(model_serve(model, MODEL_WRITE, GIB, 64 * MIB, now) > 180 * MILLISECOND);
}

static void a_flush_waits_for_earlier_writes_only(void **state)
{
    struct model *model = *state;
    struct model_request flush = {.operation = MODEL_FLUSH};
    struct model_request later[20];

    model_serve(model, MODEL_WRITE, 0, 4 * KIB, 0);
    model_serve(model, MODEL_WRITE, 63 * GIB, 4 * KIB, 0);
    model_submit(model, &flush, 0);
    for (uint64_t i = 0; i < COUNT_OF(later); i++) {
        later[i] = (struct model_request){
            .operation = MODEL_WRITE, .offset = (i + 1) * GIB, .bytes = 4 * KIB};
        model_submit(model, &later[i], 0);
        assert_ptr_equal(model_collect(model, 0), &later[i]);
    }
    assert_null(model_collect(model, 14 * MILLISECOND));
    assert_ptr_equal(model_collect(model, SECOND), &flush);
    assert_in_range(flush.done_at, 14 * MILLISECOND, 24 * MILLISECOND);
    assert_int_equal(model_next_event(model), NEVER);
    assert_int_equal(model_totals(model).writes, 22);
    assert_int_equal(model_totals(model).flushes, 1);
}

static void a_read_goes_before_cached_writes(void **state)
{
    struct model *model = *state;

    for (uint64_t i = 0; i < 60; i++)
        model_serve(model, MODEL_WRITE, i * 10 * MIB, 4 * KIB, 0);
    uint64_t now = model_serve(model, MODEL_READ, 63 * GIB, 4 * KIB, 0);
    assert_in_range(now, 14 * MILLISECOND, 24 * MILLISECOND);
    assert_true(model_serve(model, MODEL_FLUSH, 0, 0, now) > now + 60 * MILLISECOND);
}

static void read_ahead_reaches_one_track(void **state)
{
    struct model *model = *state;

    model_serve(model, MODEL_READ, 0, 4 * KIB, 0);
    assert_int_equal(model_serve(model, MODEL_READ, MIB, 4 * KIB, SECOND), SECOND);
    assert_true(model_serve(model, MODEL_READ, 2 * MIB, 4 * KIB, SECOND) > SECOND + MILLISECOND);
}

#define HDD_TEST(test) cmocka_unit_test_setup_teardown(test, create_hdd, destroy)

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_flushed_write_costs_a_seek_and_half_a_turn),
        cmocka_unit_test(appends_cost_a_turn_each_unless_they_leave_a_gap),
        cmocka_unit_test(streams_run_at_the_speed_of_the_platter),
        cmocka_unit_test(flash_adds_its_latencies_to_the_transfer),
        HDD_TEST(the_write_cache_holds_64_extents_and_merges_neighbours),
        HDD_TEST(the_write_cache_holds_32_mib),
        HDD_TEST(a_flush_waits_for_earlier_writes_only),
        HDD_TEST(a_read_goes_before_cached_writes),
        HDD_TEST(read_ahead_reaches_one_track),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
