/* When a commit begins before its flush has come, on modelled disks and the virtual clock. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "../unit/dice.h"
#include "base/units.h"
#include "options/options.h"
#include "timed_rig.h"

#define ROUNDS 200U
/* Longer than a commit of the modelled SSD. */
#define FAR_ROUND_TRIP MILLISECOND
#define NEAR_ROUND_TRIP (30 * MICROSECOND)

struct tally {
    uint64_t commits;
    uint64_t waiting_flushes;
};

static struct tally write_and_flush(struct timed_rig *rig, unsigned writes, uint64_t round_trip)
{
    static const uint8_t block[BLOCK_BYTES];
    uint64_t commits = timed_rig_status(rig)->counters.commits;
    struct tally tally = {0};

    for (unsigned round = 0; round < ROUNDS; round++) {
        for (unsigned i = 0; i < writes; i++) {
            uint64_t offset = GIB + dice_roll(1000) * BLOCK_BYTES;
            assert_int_equal(engine_write(rig->engine, block, BLOCK_BYTES, offset, 0), 0);
            timed_rig_sleep(rig, round_trip);
        }
        uint64_t start = scheduler_now(rig->scheduler);
        assert_int_equal(engine_flush(rig->engine), 0);
        tally.waiting_flushes +=
            scheduler_now(rig->scheduler) - start >= model_ssd.flush_latency / 2;
        timed_rig_sleep(rig, round_trip);
    }
    tally.commits = timed_rig_status(rig)->counters.commits - commits;
    return tally;
}

static void story(struct timed_rig *rig)
{
    struct tally far = write_and_flush(rig, 1, FAR_ROUND_TRIP);
    assert_int_equal(far.commits, ROUNDS);
    assert_in_range(far.waiting_flushes, 1, 20);

    /* Once it writes in batches, each batch is one commit again. */
    (void)write_and_flush(rig, 8, FAR_ROUND_TRIP);
    assert_in_range(write_and_flush(rig, 8, FAR_ROUND_TRIP).commits, ROUNDS, ROUNDS + 2);

    /* A near client would gain less than the hand-off costs, so its flush does the commit. */
    struct tally near = write_and_flush(rig, 1, NEAR_ROUND_TRIP);
    assert_int_equal(near.waiting_flushes, ROUNDS);
    uint64_t commits = timed_rig_status(rig)->counters.commits;
    assert_int_equal(engine_write(rig->engine, "x", 1, GIB, 0), 0);
    timed_rig_sleep(rig, rig->settings.commit_interval / 2);
    assert_int_equal(timed_rig_status(rig)->counters.commits, commits);
}

static void only_a_far_client_that_flushes_each_write_gets_early_commits(void **state)
{
    (void)state;
    struct timed_rig rig = {.settings = settings_default(), .cache_bytes = GIB, .story = story};
    rig.settings.idle = SETTING_OFF;
    timed_rig_run(&rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_a_far_client_that_flushes_each_write_gets_early_commits),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
