/* How writers share commits when each costs a rotation, on modelled disks and the virtual clock. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "../unit/dice.h"
#include "base/units.h"
#include "options/options.h"
#include "timed_rig.h"

#define WRITERS 16U
#define ROUNDS 200U
#define LONGEST_THOUGHT MILLISECOND
#define TURN (SECOND / 120)

static void commit_blocks(struct timed_rig *rig, uint64_t blocks)
{
    static const uint8_t contents[4 * BLOCK_BYTES];
    uint64_t offset = GIB + dice_roll(1000) * sizeof contents;
    assert_int_equal(engine_write(rig->engine, contents, blocks * BLOCK_BYTES, offset, 0), 0);
    assert_int_equal(engine_flush(rig->engine), 0);
}

static void writer(void *argument)
{
    for (unsigned round = 0; round < ROUNDS; round++) {
        timed_rig_sleep(argument, 1 + dice_roll(LONGEST_THOUGHT));
        commit_blocks(argument, 1);
    }
}

/* It comes back in the middle of its partner's commit: too late for any wait. */
static void late_writer(void *argument)
{
    for (unsigned round = 0; round < ROUNDS; round++) {
        commit_blocks(argument, 1);
        timed_rig_sleep(argument, model_ssd.flush_latency * 3 / 4);
    }
}

/* Gives the commits that it took. */
static uint64_t run_writers(struct timed_rig *rig, void (*run)(void *), unsigned count)
{
    struct env *env = scheduler_env(rig->scheduler);
    uint64_t commits = timed_rig_status(rig)->counters.commits;
    struct thread *threads[WRITERS];
    for (unsigned i = 0; i < count; i++)
        assert_non_null(threads[i] = env->thread_start(env, "writer", run, rig));
    for (unsigned i = 0; i < count; i++)
        env->thread_join(env, threads[i]);
    return timed_rig_status(rig)->counters.commits - commits;
}

static void tell(void (*story)(struct timed_rig *), const struct model_spec *cache,
                 enum cache_kind kind)
{
    struct timed_rig rig = {
        .settings = settings_default(), .cache_bytes = GIB, .cache_model = cache, .story = story};
    rig.settings.cache_kind = kind;
    rig.settings.on_exit = EXIT_KEEP;
    rig.settings.idle = rig.settings.log_gap = SETTING_OFF;
    timed_rig_run(&rig);
}

static void one_group_story(struct timed_rig *rig)
{
    uint64_t start = scheduler_now(rig->scheduler);
    assert_in_range(run_writers(rig, writer, WRITERS), ROUNDS, ROUNDS * 11 / 10);
    assert_in_range((scheduler_now(rig->scheduler) - start) / TURN, ROUNDS, ROUNDS * 12 / 10);
}

static void all_writers_share_each_rotation(void **state)
{
    (void)state;
    tell(one_group_story, &model_hdd, CACHE_KIND_AUTO);
}

/* On flash any wait shows, where a rotation would hide it. */
static void lone_story(struct timed_rig *rig)
{
    (void)run_writers(rig, writer, WRITERS);
    commit_blocks(rig, 4);
    for (unsigned round = 0; round < ROUNDS; round++) {
        uint64_t start = scheduler_now(rig->scheduler);
        commit_blocks(rig, round % 2 ? 4 : 1);
        assert_in_range(scheduler_now(rig->scheduler) - start, model_ssd.flush_latency,
                        model_ssd.flush_latency * 5 / 4);
    }
}

static void a_lone_writer_waits_for_nobody(void **state)
{
    (void)state;
    tell(lone_story, &model_ssd, CACHE_KIND_HDD);
}

static void late_story(struct timed_rig *rig)
{
    uint64_t start = scheduler_now(rig->scheduler);
    uint64_t commits = run_writers(rig, late_writer, 2);
    assert_in_range((scheduler_now(rig->scheduler) - start) / commits, model_ssd.flush_latency,
                    model_ssd.flush_latency * 9 / 8);
}

static void writers_who_come_too_late_are_seldom_awaited(void **state)
{
    (void)state;
    tell(late_story, &model_ssd, CACHE_KIND_HDD);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(all_writers_share_each_rotation),
        cmocka_unit_test(a_lone_writer_waits_for_nobody),
        cmocka_unit_test(writers_who_come_too_late_are_seldom_awaited),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
