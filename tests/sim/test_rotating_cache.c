/* Commits to a modelled hard disk as the cache, on the virtual clock, lap after lap of its ring. */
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

#define BASE (16 * MIB)
#define SPREAD_BLOCKS 2000U
#define TURNS_A_SECOND 120U

static uint32_t versions[SPREAD_BLOCKS];

static void write_block(struct timed_rig *rig, uint64_t block, unsigned flags)
{
    uint32_t contents[BLOCK_BYTES / sizeof(uint32_t)] = {++versions[block], (uint32_t)block};
    assert_int_equal(
        engine_write(rig->engine, contents, BLOCK_BYTES, BASE + block * 2 * BLOCK_BYTES, flags), 0);
}

static void expect_all_blocks(struct timed_rig *rig)
{
    uint32_t contents[BLOCK_BYTES / sizeof(uint32_t)];
    for (uint64_t block = 0; block < SPREAD_BLOCKS; block++) {
        assert_int_equal(
            engine_read(rig->engine, contents, BLOCK_BYTES, BASE + block * 2 * BLOCK_BYTES), 0);
        assert_int_equal(contents[0], versions[block]);
        assert_int_equal(contents[1], versions[block] ? block : 0);
    }
}

/* Gives the commits a second, of a client that thinks for up to 3 ms before each. */
static uint64_t commit_for(struct timed_rig *rig, uint64_t seconds)
{
    uint64_t commits = 0;
    uint64_t end = scheduler_now(rig->scheduler) + seconds * SECOND;
    for (; scheduler_now(rig->scheduler) < end; commits++) {
        timed_rig_sleep(rig, dice_roll(3 * MILLISECOND));
        write_block(rig, dice_roll(SPREAD_BLOCKS), DCD_FUA);
    }
    return commits / seconds;
}

static void tell(void (*story)(struct timed_rig *), uint64_t cache_bytes)
{
    struct timed_rig rig = {.settings = settings_default(),
                            .cache_bytes = cache_bytes,
                            .cache_model = &model_hdd,
                            .story = story};
    rig.settings.on_exit = EXIT_KEEP;
    rig.settings.idle = SETTING_OFF;
    memset(versions, 0, sizeof versions);
    timed_rig_run(&rig);
}

static void laps_story(struct timed_rig *rig)
{
    uint64_t read_bytes = timed_rig_status(rig)->counters.cache.read_bytes;
    (void)commit_for(rig, 2);
    uint64_t burst = commit_for(rig, 1);
    assert_in_range(burst, 2 * TURNS_A_SECOND, 1000);

    (void)commit_for(rig, 8);
    uint64_t head = timed_rig_status(rig)->ring_head;
    uint64_t commits = 10 * commit_for(rig, 10);
    assert_in_range(commits / 10, burst * 2 / 3, 1000);
    /* With their gaps in the log, they would have turned the ring some three times. */
    assert_in_range(timed_rig_status(rig)->ring_head - head, commits * 2 * BLOCK_BYTES,
                    commits * 3 * BLOCK_BYTES);
    assert_int_equal(rig->status.counters.cache.read_bytes, read_bytes);
    assert_int_equal(rig->status.counters.destaged_bytes, 0);

    expect_all_blocks(rig);
    timed_rig_restart(rig);
    expect_all_blocks(rig);
}

static void commits_stay_quick_and_do_not_turn_the_ring(void **state)
{
    (void)state;
    tell(laps_story, 512 * MIB);
}

static void crowded_story(struct timed_rig *rig)
{
    static const uint8_t filler[BLOCK_BYTES];
    for (uint64_t block = 0; block < 16 * MIB / BLOCK_BYTES; block++)
        assert_int_equal(
            engine_write(rig->engine, filler, BLOCK_BYTES, GIB + block * 2 * BLOCK_BYTES, 0), 0);
    (void)commit_for(rig, 20);

    uint64_t copied_bytes = timed_rig_status(rig)->counters.copied_bytes;
    uint64_t commits = 20 * commit_for(rig, 20);
    /* With its gap in the log, a commit would have the tail copy some hundred blocks. */
    assert_in_range((timed_rig_status(rig)->counters.copied_bytes - copied_bytes) / commits, 0,
                    16 * BLOCK_BYTES);
    assert_in_range(commits, 20 * TURNS_A_SECOND * 2, UINT32_MAX);
    expect_all_blocks(rig);
}

static void a_crowded_cache_keeps_its_gaps(void **state)
{
    (void)state;
    tell(crowded_story, 64 * MIB);
}

/* Gives the commits in `seconds` of a quick client, all over the disk. */
static uint64_t scatter_commits(struct timed_rig *rig, uint64_t seconds, uint64_t *longest)
{
    static const uint8_t block[BLOCK_BYTES];
    uint64_t commits = 0;
    for (uint64_t end = scheduler_now(rig->scheduler) + seconds * SECOND;
         scheduler_now(rig->scheduler) < end; commits++) {
        timed_rig_sleep(rig, 100 * MICROSECOND);
        uint64_t start = scheduler_now(rig->scheduler);
        uint64_t offset = dice_roll(GIB / BLOCK_BYTES) * BLOCK_BYTES;
        assert_int_equal(engine_write(rig->engine, block, BLOCK_BYTES, offset, DCD_FUA), 0);
        *longest = max_u64(*longest, scheduler_now(rig->scheduler) - start);
    }
    return commits;
}

static void full_story(struct timed_rig *rig)
{
    uint64_t longest = 0;
    while (timed_rig_status(rig)->counters.destaged_bytes == 0)
        (void)scatter_commits(rig, 1, &longest);
    uint64_t commits = scatter_commits(rig, 20, &longest);
    /* The bare disk takes one and a third for each turn. */
    assert_in_range(commits / 20, (rig->one_disk ? 3 : 5) * TURNS_A_SECOND, UINT32_MAX);
    assert_in_range(longest, 0, SECOND);
}

static void commits_stay_quick_while_the_cache_is_full(void **state)
{
    (void)state;
    for (int disks = 1; disks <= 2; disks++) {
        struct timed_rig rig = {.settings = settings_default(),
                                .cache_bytes = 64 * MIB,
                                .cache_model = &model_hdd,
                                .one_disk = disks == 1,
                                .story = full_story};
        rig.settings.on_exit = EXIT_KEEP;
        timed_rig_run(&rig);
    }
}

static uint64_t burst_commits;

static void burst_story(struct timed_rig *rig)
{
    static const uint8_t block[BLOCK_BYTES];
    uint64_t start = scheduler_now(rig->scheduler);
    for (uint64_t i = 0; scheduler_now(rig->scheduler) < start + 4 * SECOND; i++) {
        timed_rig_sleep(rig, 200 * MICROSECOND);
        uint64_t offset = scatter(i) % (TIMED_DATA_BYTES / BLOCK_BYTES) * BLOCK_BYTES;
        assert_int_equal(engine_write(rig->engine, block, BLOCK_BYTES, offset, DCD_FUA), 0);
        burst_commits += scheduler_now(rig->scheduler) >= start + 2 * SECOND;
    }
}

static uint64_t burst_on_one_disk(unsigned open_flags)
{
    struct timed_rig rig = {.settings = settings_default(),
                            .cache_bytes = 512 * MIB,
                            .one_disk = true,
                            .open_flags = open_flags,
                            .story = burst_story};
    rig.settings.on_exit = EXIT_KEEP;
    burst_commits = 0;
    timed_rig_run(&rig);
    return burst_commits;
}

static void learning_does_not_mislead_the_gap_on_one_disk(void **state)
{
    (void)state;
    uint64_t undisturbed = burst_on_one_disk(ENGINE_LEARN_NOTHING);
    assert_in_range(undisturbed, 10 * TURNS_A_SECOND, UINT32_MAX);
    assert_in_range(burst_on_one_disk(0), undisturbed * 85 / 100, UINT32_MAX);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(commits_stay_quick_and_do_not_turn_the_ring),
        cmocka_unit_test(a_crowded_cache_keeps_its_gaps),
        cmocka_unit_test(commits_stay_quick_while_the_cache_is_full),
        cmocka_unit_test(learning_does_not_mislead_the_gap_on_one_disk),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
