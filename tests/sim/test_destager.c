/* When and how the destager works, on modelled disks and the virtual clock. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <string.h>

#include "../unit/dice.h"
#include "base/units.h"
#include "options/options.h"
#include "timed_rig.h"

/* Clear of the watched sectors, whose writes cost flushes of their own. */
#define BASE (16 * MIB)
#define LIMIT_BLOCKS 1000U

static struct timed_rig quiet_rig(void (*story)(struct timed_rig *))
{
    struct timed_rig rig = {
        .settings = settings_default(), .cache_bytes = 16 * MIB, .story = story};
    rig.settings.idle = SETTING_OFF;
    rig.settings.max_dirty_age = SETTING_OFF;
    rig.settings.dirty_limit = LIMIT_BLOCKS * BLOCK_BYTES;
    rig.settings.high_water = 80;
    rig.settings.low_water = 50;
    return rig;
}

static void write_at(struct timed_rig *rig, uint64_t offset, uint64_t bytes, unsigned flags)
{
    static uint8_t data[MIB];
    memset(data, 7, bytes);
    assert_int_equal(engine_write(rig->engine, data, bytes, BASE + offset, flags), 0);
}

/* A block on each of many tracks. */
static void scatter_blocks(struct timed_rig *rig, uint64_t first, uint64_t count)
{
    for (uint64_t i = first; i < first + count; i++)
        write_at(rig, i * 2 * MIB + BLOCK_BYTES, BLOCK_BYTES, 0);
}

static uint64_t dirty_blocks(struct timed_rig *rig)
{
    return timed_rig_status(rig)->dirty_bytes / BLOCK_BYTES;
}

static struct traffic data_traffic(struct timed_rig *rig)
{
    return timed_rig_status(rig)->counters.data;
}

static void marks_story(struct timed_rig *rig)
{
    scatter_blocks(rig, 0, 799);
    timed_rig_sleep(rig, 7200 * SECOND);
    assert_int_equal(data_traffic(rig).writes, 0);
    scatter_blocks(rig, 799, 1);
    timed_rig_sleep(rig, 60 * SECOND);
    assert_int_equal(dirty_blocks(rig), 500);
    assert_in_range(data_traffic(rig).flushes, 1, 10);
}

static void it_starts_at_high_water_and_stops_at_low(void **state)
{
    (void)state;
    struct timed_rig rig = quiet_rig(marks_story);
    timed_rig_run(&rig);
}

static void write_behind_story(struct timed_rig *rig)
{
    scatter_blocks(rig, 0, LIMIT_BLOCKS - 1);
    timed_rig_sleep(rig, 60 * SECOND);
    assert_int_equal(data_traffic(rig).writes, 0);
    scatter_blocks(rig, LIMIT_BLOCKS - 1, 5);
    timed_rig_sleep(rig, 60 * SECOND);
    assert_int_equal(data_traffic(rig).writes, 5);
}

static void both_marks_at_the_top_give_write_behind(void **state)
{
    (void)state;
    struct timed_rig rig = quiet_rig(write_behind_story);
    rig.settings.high_water = rig.settings.low_water = 100;
    timed_rig_run(&rig);
}

static void idle_story(struct timed_rig *rig)
{
    scatter_blocks(rig, 0, 1);
    timed_rig_sleep(rig, 900 * MILLISECOND);
    assert_int_equal(data_traffic(rig).writes, 0);
    timed_rig_sleep(rig, 200 * MILLISECOND);
    assert_int_equal(dirty_blocks(rig), 0);

    /* At 70% the idle time is 8 ms: a request every 2 ms keeps the destager off, or stops it. */
    for (unsigned round = 0; round < 2; round++) {
        scatter_blocks(rig, 0, 700);
        uint64_t writes = data_traffic(rig).writes;
        for (unsigned i = 0; i < 500; i++) {
            assert_int_equal(engine_flush(rig->engine), 0);
            timed_rig_sleep(rig, 2 * MILLISECOND);
        }
        assert_in_range(data_traffic(rig).writes - writes, 0, 8 * round);
        timed_rig_sleep(rig, 30 * MILLISECOND);
        assert_true(data_traffic(rig).writes > writes);
    }
    timed_rig_sleep(rig, 60 * SECOND);
    assert_int_equal(dirty_blocks(rig), 0);
}

static void the_idle_time_shrinks_as_the_cache_fills(void **state)
{
    (void)state;
    struct timed_rig rig = quiet_rig(idle_story);
    rig.settings.idle = SETTING_AUTO;
    rig.settings.high_water = rig.settings.low_water = 100;
    timed_rig_run(&rig);
}

static void age_story(struct timed_rig *rig)
{
    for (unsigned second = 0; second < 105; second++) {
        scatter_blocks(rig, 0, 1);
        if (second == 50)
            scatter_blocks(rig, 1, 1);
        if (second == 98)
            assert_int_equal(data_traffic(rig).writes, 0);
        timed_rig_sleep(rig, SECOND);
    }
    assert_int_equal(data_traffic(rig).writes, 1);
    timed_rig_sleep(rig, 100 * SECOND);
    assert_int_equal(dirty_blocks(rig), 0);
}

static void old_data_goes_even_if_it_is_rewritten_all_the_time(void **state)
{
    (void)state;
    struct timed_rig rig = quiet_rig(age_story);
    rig.settings.max_dirty_age = 100 * SECOND;
    timed_rig_run(&rig);
}

static void joining_story(struct timed_rig *rig)
{
    for (uint64_t i = 0; i < 50; i++)
        write_at(rig, i * 7 % 50 * BLOCK_BYTES, BLOCK_BYTES, DCD_FUA);
    write_at(rig, 63 * SECTOR_BYTES, BLOCK_BYTES, 0);
    write_at(rig, 100 * SECTOR_BYTES, SECTOR_BYTES, 0);
    assert_int_equal(engine_drain(rig->engine, NULL, NULL), 0);
    assert_int_equal(data_traffic(rig).writes, 1);
    assert_int_equal(data_traffic(rig).written_bytes, 50 * BLOCK_BYTES);
    assert_int_equal(data_traffic(rig).flushes, 1);
}

static void neighbours_and_fragments_are_joined(void **state)
{
    (void)state;
    struct timed_rig rig = quiet_rig(joining_story);
    timed_rig_run(&rig);
}

static void rotating_story(struct timed_rig *rig)
{
    for (uint64_t i = 0; i < 700; i++)
        write_at(rig, i * 37 % 700 * MIB + BLOCK_BYTES, BLOCK_BYTES, DCD_FUA);
    timed_rig_restart(rig);
    uint64_t reads = timed_rig_status(rig)->counters.cache.reads;
    assert_int_equal(engine_drain(rig->engine, NULL, NULL), 0);
    assert_in_range(timed_rig_status(rig)->counters.cache.reads - reads, 1, 12);
}

static void a_rotating_cache_is_read_in_long_runs(void **state)
{
    (void)state;
    struct timed_rig rig = quiet_rig(rotating_story);
    rig.settings.cache_kind = CACHE_KIND_HDD;
    rig.settings.log_gap = SETTING_OFF;
    rig.settings.on_exit = EXIT_KEEP;
    timed_rig_run(&rig);
}

static void pacing_story(struct timed_rig *rig)
{
    uint64_t longest = 0;
    for (unsigned i = 0; i < 6000; i++) {
        uint64_t start = scheduler_now(rig->scheduler);
        write_at(rig, dice_roll(256 * KIB) * BLOCK_BYTES, BLOCK_BYTES, 0);
        if (i > 3000)
            longest = max_u64(longest, scheduler_now(rig->scheduler) - start);
    }
    /* A writer that was stopped would wait for a whole batch, some 200 ms. */
    assert_in_range(longest, 1, 40 * MILLISECOND);
    assert_in_range(dirty_blocks(rig), 800, LIMIT_BLOCKS - 1);
}

static void a_nearly_full_cache_slows_a_writer_without_stopping_it(void **state)
{
    (void)state;
    struct timed_rig rig = quiet_rig(pacing_story);
    timed_rig_run(&rig);
}

static void bypass_story(struct timed_rig *rig)
{
    for (uint64_t at = 0; at < 12 * MIB; at += 16 * KIB)
        write_at(rig, at, 16 * KIB, DCD_FUA);
    assert_int_equal(timed_rig_status(rig)->counters.bypassed_bytes, 0);
    for (uint64_t at = 0; at < 12 * MIB; at += 16 * KIB)
        write_at(rig, 100 * MIB + at, 16 * KIB, 0);
    assert_int_equal(timed_rig_status(rig)->counters.bypassed_bytes, 4 * MIB);

    scatter_blocks(rig, 100, 1);
    uint64_t logged = timed_rig_status(rig)->counters.logged_bytes;
    write_at(rig, 200 * MIB, MIB, 0);
    assert_int_equal(timed_rig_status(rig)->counters.bypassed_bytes, 5 * MIB);
    assert_int_equal(timed_rig_status(rig)->counters.logged_bytes - logged, BLOCK_BYTES);
}

static void streams_and_large_writes_bypass_but_a_journal_does_not(void **state)
{
    (void)state;
    struct timed_rig rig = quiet_rig(bypass_story);
    timed_rig_run(&rig);
}

static void half_zeroed_story(struct timed_rig *rig)
{
    rig->data.device.zeroes_fast = false;
    assert_int_equal(engine_zero(rig->engine, 16 * MIB + BLOCK_BYTES, BASE, 0), 0);
    /* The first step takes 16 MiB, and requests then keep the destager from the rest. */
    timed_rig_sleep(rig, 11 * MILLISECOND);
    while (timed_rig_status(rig)->counters.destaged_bytes == 0) {
        assert_int_equal(engine_flush(rig->engine), 0);
        timed_rig_sleep(rig, MILLISECOND);
    }
    assert_int_equal(rig->status.counters.destaged_bytes, 16 * MIB);
    write_at(rig, 16 * MIB, BLOCK_BYTES, 0);
    /* More splits than the table of ranges has room for. */
    for (uint64_t i = 1; i <= 300; i++)
        write_at(rig, i * 32 * KIB, BLOCK_BYTES, 0);
    assert_int_equal(engine_drain(rig->engine, NULL, NULL), 0);
    assert_int_equal(dirty_blocks(rig), 0);
}

static void a_range_is_clean_once_its_unzeroed_rest_is_overwritten(void **state)
{
    (void)state;
    struct timed_rig rig = quiet_rig(half_zeroed_story);
    rig.settings.idle = 10 * MILLISECOND;
    rig.settings.bypass = SETTING_OFF;
    timed_rig_run(&rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(it_starts_at_high_water_and_stops_at_low),
        cmocka_unit_test(both_marks_at_the_top_give_write_behind),
        cmocka_unit_test(the_idle_time_shrinks_as_the_cache_fills),
        cmocka_unit_test(old_data_goes_even_if_it_is_rewritten_all_the_time),
        cmocka_unit_test(a_range_is_clean_once_its_unzeroed_rest_is_overwritten),
        cmocka_unit_test(neighbours_and_fragments_are_joined),
        cmocka_unit_test(a_rotating_cache_is_read_in_long_runs),
        cmocka_unit_test(a_nearly_full_cache_slows_a_writer_without_stopping_it),
        cmocka_unit_test(streams_and_large_writes_bypass_but_a_journal_does_not),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
