/* Commits beside a large copy, on modelled disks and the virtual clock. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/units.h"
#include "options/options.h"
#include "timed_rig.h"

#define COPY_BYTES (256 * MIB)
#define PLATTER_MIB 180U /* a second */

static uint64_t copied, commits, most_dirty;

static void copy(void *argument)
{
    static const uint8_t piece[MIB];
    struct timed_rig *rig = argument;
    while (copied < COPY_BYTES) {
        uint64_t offset = 2 * GIB + copied;
        copied += MIB;
        assert_int_equal(engine_write(rig->engine, piece, MIB, offset, 0), 0);
        most_dirty = max_u64(most_dirty, timed_rig_status(rig)->dirty_bytes);
    }
}

static void commit(struct timed_rig *rig)
{
    static const uint8_t block[BLOCK_BYTES];
    uint64_t offset = commits * 97 * BLOCK_BYTES % GIB;
    assert_int_equal(engine_write(rig->engine, block, BLOCK_BYTES, offset, 0), 0);
    assert_int_equal(engine_flush(rig->engine), 0);
    commits++;
}

/* With a commit after each `pause`, unless that is NEVER. Gives the time until all is written. */
static uint64_t run_copy(struct timed_rig *rig, unsigned writers, uint64_t pause)
{
    struct env *env = scheduler_env(rig->scheduler);
    struct thread *threads[4];
    uint64_t start = scheduler_now(rig->scheduler);
    copied = commits = most_dirty = 0;
    for (unsigned i = 0; i < writers; i++)
        assert_non_null(threads[i] = env->thread_start(env, "copy", copy, rig));
    while (pause != NEVER && copied < COPY_BYTES) {
        commit(rig);
        timed_rig_sleep(rig, pause);
    }
    for (unsigned i = 0; i < writers; i++)
        env->thread_join(env, threads[i]);
    return scheduler_now(rig->scheduler) - start;
}

static void tell(void (*story)(struct timed_rig *), const struct model_spec *cache,
                 enum flush_kind flush)
{
    struct timed_rig rig = {
        .settings = settings_default(), .cache_bytes = GIB, .cache_model = cache, .story = story};
    rig.settings.flush = flush;
    rig.settings.on_exit = EXIT_KEEP;
    rig.settings.idle = SETTING_OFF;
    timed_rig_run(&rig);
}

static uint64_t bypassed(struct timed_rig *rig)
{
    return timed_rig_status(rig)->counters.bypassed_bytes;
}

static void busy_story(struct timed_rig *rig)
{
    uint64_t time = run_copy(rig, 1, 100 * MICROSECOND);
    assert_in_range(commits * SECOND / time, 200, UINT32_MAX);
    assert_in_range(COPY_BYTES / MIB * SECOND / time, PLATTER_MIB * 8 / 10, UINT32_MAX);
    assert_in_range(most_dirty, MIB, 2 * rig->settings.destage_buffer + 8 * MIB);
    timed_rig_sleep(rig, SECOND);
    assert_int_equal(timed_rig_status(rig)->dirty_bytes, commits * BLOCK_BYTES);

    uint64_t before = bypassed(rig);
    (void)run_copy(rig, 1, NEVER);
    assert_int_equal(bypassed(rig) - before, COPY_BYTES);
}

static void commits_do_not_wait_for_a_copy_which_goes_around_again_after_them(void **state)
{
    (void)state;
    tell(busy_story, &model_ssd, FLUSH_DURABLE);
}

static void seldom_story(struct timed_rig *rig)
{
    (void)run_copy(rig, 1, 300 * MILLISECOND);
    assert_in_range(commits, 3, UINT32_MAX);
    assert_int_equal(bypassed(rig), COPY_BYTES);
}

static void a_commit_now_and_then_leaves_the_copy_alone(void **state)
{
    (void)state;
    tell(seldom_story, &model_ssd, FLUSH_DURABLE);
}

static void rotating_story(struct timed_rig *rig)
{
    (void)run_copy(rig, 1, 100 * MICROSECOND);
    assert_int_equal(bypassed(rig), COPY_BYTES);
}

static void no_copy_goes_through_a_hard_disk(void **state)
{
    (void)state;
    tell(rotating_story, &model_hdd, FLUSH_DURABLE);
}

static void always_story(struct timed_rig *rig)
{
    (void)run_copy(rig, 4, NEVER);
    assert_int_equal(bypassed(rig), COPY_BYTES);
    timed_rig_sleep(rig, SECOND);
    /* Around the log, each write would be followed by an idle rotation. */
    uint64_t time = run_copy(rig, 1, NEVER);
    assert_in_range(COPY_BYTES / MIB * SECOND / time, PLATTER_MIB * 8 / 10, UINT32_MAX);
    assert_int_equal(bypassed(rig), COPY_BYTES);
}

static void with_flush_always_only_a_lone_writer_needs_the_log(void **state)
{
    (void)state;
    tell(always_story, &model_ssd, FLUSH_ALWAYS);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(commits_do_not_wait_for_a_copy_which_goes_around_again_after_them),
        cmocka_unit_test(a_commit_now_and_then_leaves_the_copy_alone),
        cmocka_unit_test(no_copy_goes_through_a_hard_disk),
        cmocka_unit_test(with_flush_always_only_a_lone_writer_needs_the_log),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
