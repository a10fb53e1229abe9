/* The gap's tuner against the modelled disks. The yardstick is the best fixed gap. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/units.h"
#include "dice.h"
#include "log/gap.h"
#include "sim/model.h"
#include "sim/scheduler.h"

#define MAX_GAP_BLOCKS 128
#define TUNED UINT32_MAX

struct work {
    uint64_t blocks;
    uint64_t pause;             /* the least; each is up to half as long again */
    unsigned disturbed_percent; /* commits before which a read takes the head away */
};

struct rig {
    struct scheduler *scheduler;
    struct gap_tuner *tuner;
    struct model *model;
    uint64_t now, offset;
    uint64_t gap_blocks; /* in the last run */
};

static const struct work quick = {2, 100 * MICROSECOND, 0};
static const struct work slow = {2, 900 * MICROSECOND, 0};
static const struct work grouped = {17, 300 * MICROSECOND, 0};
static const struct work sparse = {2, 100 * MILLISECOND, 0};
static const struct work disturbed = {2, 100 * MICROSECOND, 60};

static struct rig rig_create(const struct model_spec *spec, uint32_t step, uint32_t max_blocks)
{
    struct rig rig = {.scheduler = scheduler_create(&(struct scheduler_config){0}),
                      .model = model_create(spec)};
    assert_non_null(rig.scheduler);
    rig.tuner = gap_create(scheduler_env(rig.scheduler), step, max_blocks);
    assert_non_null(rig.tuner);
    assert_non_null(rig.model);
    return rig;
}

static void rig_destroy(struct rig *rig)
{
    gap_destroy(rig->tuner, scheduler_env(rig->scheduler));
    scheduler_destroy(rig->scheduler);
    model_destroy(rig->model);
}

/* Gives the number of commits. */
static uint64_t run(struct rig *rig, const struct work *work, uint32_t fixed_gap, uint64_t duration)
{
    uint64_t commits = 0;

    rig->gap_blocks = 0;
    for (uint64_t end = rig->now + duration; rig->now < end; commits++) {
        uint32_t gap = fixed_gap == TUNED ? gap_next(rig->tuner) : fixed_gap;
        uint64_t pause = work->pause + dice_roll(work->pause / 2);
        uint64_t start = rig->now + pause;

        rig->offset = rig->offset % GIB + gap * BLOCK_BYTES;
        rig->now = start;
        if (dice_roll(100) < work->disturbed_percent)
            rig->now = model_serve(rig->model, MODEL_READ, dice_roll(1024) * MIB, MIB, rig->now);
        rig->now =
            model_serve(rig->model, MODEL_WRITE, rig->offset, work->blocks * BLOCK_BYTES, rig->now);
        rig->now = model_serve(rig->model, MODEL_FLUSH, 0, 0, rig->now);
        rig->offset += work->blocks * BLOCK_BYTES;
        rig->gap_blocks += gap;
        if (fixed_gap == TUNED)
            gap_observe(rig->tuner, gap, work->blocks, pause, rig->now - start);
    }
    return commits;
}

/* Gives the percentage. Some fixed gaps fit the track by luck, so one run may be well short. */
static uint64_t assert_near_best(struct rig *rig, const struct work *work)
{
    uint64_t tuned = run(rig, work, TUNED, 4 * SECOND);
    uint64_t best = 0;

    for (uint32_t gap = 0; gap <= MAX_GAP_BLOCKS; gap++)
        best = max_u64(best, run(rig, work, gap, 4 * SECOND));
    assert_true(best > 2 * run(rig, work, 0, 4 * SECOND));
    assert_true(2 * tuned >= best);
    return 100 * tuned / best;
}

static void it_settles_within_two_seconds_on_either_disk(void **state)
{
    const struct model_spec *disks[] = {&model_hdd, &model_hdd5400};
    const struct work *works[] = {&quick, &slow, &grouped};
    uint64_t sum = 0;

    (void)state;
    for (size_t i = 0; i < COUNT_OF(disks) * COUNT_OF(works); i++) {
        struct rig rig = rig_create(disks[i % COUNT_OF(disks)], 1, MAX_GAP_BLOCKS);
        run(&rig, works[i / COUNT_OF(disks)], TUNED, 2 * SECOND);
        sum += assert_near_best(&rig, works[i / COUNT_OF(disks)]);
        rig_destroy(&rig);
    }
    assert_in_range(sum / (COUNT_OF(disks) * COUNT_OF(works)), 80, 100);
}

static void it_follows_a_client_that_changes_pace(void **state)
{
    struct rig rig = rig_create(&model_hdd, 1, MAX_GAP_BLOCKS);

    (void)state;
    run(&rig, &quick, TUNED, 2 * SECOND);
    run(&rig, &slow, TUNED, 2 * SECOND);
    assert_near_best(&rig, &slow);
    run(&rig, &quick, TUNED, 4 * SECOND);
    assert_near_best(&rig, &quick);
    run(&rig, &sparse, TUNED, 30 * SECOND);
    assert_int_equal(gap_best(rig.tuner), 0);
    run(&rig, &quick, TUNED, 10 * SECOND);
    assert_near_best(&rig, &quick);
    rig_destroy(&rig);
}

static void it_comes_back_soon_after_other_work_on_the_disk(void **state)
{
    struct rig rig = rig_create(&model_hdd, 1, MAX_GAP_BLOCKS);

    (void)state;
    run(&rig, &slow, TUNED, 3 * SECOND);
    run(&rig, &disturbed, TUNED, 2 * SECOND);
    run(&rig, &slow, TUNED, 2 * SECOND);
    assert_near_best(&rig, &slow);
    rig_destroy(&rig);
}

static void assert_no_gap(const struct model_spec *spec, const struct work *work, uint32_t most)
{
    struct rig rig = rig_create(spec, 1, most);

    run(&rig, work, TUNED, 30 * SECOND);
    uint64_t commits = run(&rig, work, TUNED, 100 * SECOND);
    assert_int_equal(gap_best(rig.tuner), 0);
    /* The trials go on, and must waste little. */
    assert_true(rig.gap_blocks <= commits * most / 25);
    rig_destroy(&rig);
}

static void it_uses_no_gap_where_none_pays(void **state)
{
    (void)state;
    assert_no_gap(&model_ssd, &quick, MAX_GAP_BLOCKS);
    assert_no_gap(&model_hdd, &sparse, MAX_GAP_BLOCKS);
    assert_no_gap(&model_hdd, &slow, 16);
    assert_no_gap(&model_hdd, &quick, 0);
}

static void gaps_keep_to_the_step_and_the_limit(void **state)
{
    struct rig rig = rig_create(&model_hdd, 4, 50);

    (void)state;
    for (unsigned i = 0; i < 20000; i++) {
        run(&rig, &quick, TUNED, 1);
        assert_int_equal(rig.gap_blocks % 4, 0);
        assert_in_range(rig.gap_blocks, 0, 50);
    }
    assert_int_not_equal(gap_best(rig.tuner), 0);
    rig_destroy(&rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(it_settles_within_two_seconds_on_either_disk),
        cmocka_unit_test(it_follows_a_client_that_changes_pace),
        cmocka_unit_test(it_comes_back_soon_after_other_work_on_the_disk),
        cmocka_unit_test(it_uses_no_gap_where_none_pays),
        cmocka_unit_test(gaps_keep_to_the_step_and_the_limit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
