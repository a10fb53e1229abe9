/* Each policy steers the real destager: after one history, each destages other data first. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <string.h>

#include "base/units.h"
#include "options/options.h"
#include "timed_rig.h"

#define TRACK_BYTES MIB
#define SEGMENT_BYTES (256 * KIB)
#define DIRTY_BLOCKS 24U /* that the history leaves */
#define ON(track) (UINT64_C(1) << (track))

static const uint64_t FIRST_HOME[POLICY_COUNT] = {
    [POLICY_LRU] = ON(20),
    [POLICY_LST] = ON(35),
    [POLICY_STF] = ON(60),
    [POLICY_STACK] = ON(30),
    [POLICY_FIFO] = ON(20) | ON(30),
    [POLICY_LIFO] = ON(5) | ON(35),
    [POLICY_LEAST_VALID] = ON(10) | ON(40),
    [POLICY_WOW] = ON(10),
};

static void write_track(struct timed_rig *rig, uint64_t track, uint64_t blocks)
{
    static uint8_t data[9 * BLOCK_BYTES];

    memset(data, 1, sizeof(data));
    assert_int_equal(
        engine_write(rig->engine, data, blocks * BLOCK_BYTES, track * TRACK_BYTES, DCD_FUA), 0);
}

/* Rewrites the one block of track 5 until the log has moved on to another segment. */
static void end_segment(struct timed_rig *rig)
{
    uint64_t segment = timed_rig_status(rig)->ring_head / SEGMENT_BYTES;

    while (timed_rig_status(rig)->ring_head / SEGMENT_BYTES == segment)
        write_track(rig, 5, 1);
}

static void write_history(struct timed_rig *rig)
{
    uint8_t block[BLOCK_BYTES];

    write_track(rig, 20, 1); /* the oldest */
    write_track(rig, 30, 6); /* the largest that is cold */
    end_segment(rig);
    write_track(rig, 10, 2); /* the lowest that is not rewritten */
    write_track(rig, 40, 1);
    end_segment(rig);
    write_track(rig, 60, 2); /* beside the head */
    write_track(rig, 45, 2);
    end_segment(rig);
    write_track(rig, 5, 1);
    write_track(rig, 35, 9); /* the largest, and hot */
    assert_int_equal(engine_read(rig->engine, block, sizeof(block), 58 * TRACK_BYTES), 0);
    assert_int_equal(timed_rig_status(rig)->dirty_bytes, DIRTY_BLOCKS * BLOCK_BYTES);
}

static uint64_t tracks_at_home(const struct timed_rig *rig)
{
    uint64_t tracks = 0;

    for (unsigned track = 0; track < 64; track++) {
        uint8_t sector[SECTOR_BYTES];

        contents_read(&rig->data_contents, sector, sizeof(sector), track * TRACK_BYTES);
        tracks |= sector[0] ? ON(track) : 0;
    }
    return tracks;
}

/* The limit is 100 blocks, so marks one below the dirty blocks call for one victim. */
static void expect_first_victim(struct timed_rig *rig)
{
    assert_int_equal(tracks_at_home(rig), 0);
    rig->settings.high_water = DIRTY_BLOCKS;
    rig->settings.low_water = DIRTY_BLOCKS - 1;
    engine_reconfigure(rig->engine, &rig->settings);
    timed_rig_sleep(rig, 5 * SECOND);
    assert_int_equal(tracks_at_home(rig), FIRST_HOME[rig->settings.policy]);
}

static void one_policy_throughout(struct timed_rig *rig)
{
    write_history(rig);
    expect_first_victim(rig);
}

static void a_change_to_fifo(struct timed_rig *rig)
{
    write_history(rig);
    rig->settings.policy = POLICY_FIFO;
    expect_first_victim(rig);
}

static void a_restart_as_lst(struct timed_rig *rig)
{
    write_history(rig);
    rig->settings.policy = POLICY_LST;
    timed_rig_restart(rig);
    expect_first_victim(rig);
}

static void tell(enum policy_kind policy, void (*story)(struct timed_rig *))
{
    struct timed_rig rig = {
        .settings = settings_default(), .cache_bytes = 16 * MIB, .story = story};

    rig.settings.policy = policy;
    rig.settings.hot_size = 12 * BLOCK_BYTES;
    rig.settings.track_size = TRACK_BYTES;
    rig.settings.segment_size = SEGMENT_BYTES;
    rig.settings.dirty_limit = 100 * BLOCK_BYTES;
    rig.settings.idle = SETTING_OFF;
    rig.settings.on_exit = EXIT_KEEP;
    timed_rig_run(&rig);
}

static void each_policy_sends_its_own_choice_home(void **state)
{
    (void)state;
    for (unsigned policy = 0; policy < POLICY_COUNT; policy++) {
        print_message("%s\n", policy_name(policy));
        tell(policy, one_policy_throughout);
    }
}

static void a_new_policy_takes_over_the_dirty_data(void **state)
{
    (void)state;
    tell(POLICY_STACK, a_change_to_fifo);
    tell(POLICY_LIFO, a_restart_as_lst);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_policy_sends_its_own_choice_home),
        cmocka_unit_test(a_new_policy_takes_over_the_dirty_data),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
