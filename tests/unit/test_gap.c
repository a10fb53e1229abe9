/* The gap's tuner against the modelled disks. The yardstick is the best fixed gap. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/units.h"
#include "dice.h"
#include "log/gap.h"
#include "sim/model/model.h"
#include "sim/sim.h"

#define MAX_GAP_BLOCKS 128
#define TUNED UINT32_MAX

struct work {
    uint64_t blocks;
    uint64_t pause;             /* the least; each is up to half as long again */
    unsigned disturbed_percent; /* commits before which a read takes the head away */
    uint64_t dawdle;            /* the most that the client adds to a pause, before it writes */
    uint64_t jitter;            /* the mean of a delay on the way to the disk, with a long tail */
    uint64_t price;             /* blocks of later work for each one skipped */
};

struct rig {
    struct scheduler *scheduler;
    struct context context;
    struct gap_tuner *tuner;
    struct model *model;
    uint64_t now, offset;
    uint64_t gap_blocks; /* in the last run */
};

static const struct work quick = {.blocks = 2, .pause = 100 * MICROSECOND};
static const struct work slow = {.blocks = 2, .pause = 900 * MICROSECOND};
static const struct work grouped = {.blocks = 17, .pause = 300 * MICROSECOND};
static const struct work sparse = {.blocks = 2, .pause = 100 * MILLISECOND};
static const struct work disturbed = {
    .blocks = 2, .pause = 100 * MICROSECOND, .disturbed_percent = 60};
static const struct work uneven = {
    .blocks = 2, .pause = 100 * MICROSECOND, .dawdle = 4 * MILLISECOND};
static const struct work jittery = {.blocks = 2, .pause = MILLISECOND, .jitter = MILLISECOND};
static const struct work dear = {.blocks = 2, .pause = 900 * MICROSECOND, .price = 10};

static struct rig rig_create(const struct model_spec *spec, uint32_t step, uint32_t max_blocks)
{
    struct rig rig = {.scheduler = scheduler_create(&(struct scheduler_config){0}),
                      .model = model_create(spec)};
    assert_non_null(rig.scheduler);
    /* The first guess at the platter's speed is up to a third out. */
    uint64_t block_time = spec->rotation * BLOCK_BYTES / max_u64(spec->track_bytes, 1);
    struct env *env = scheduler_env(rig.scheduler);
    assert_int_equal(context_init(&rig.context, env, &(struct settings){0}, NULL, NULL), 0);
    rig.tuner = gap_create(&rig.context, step, max_blocks, block_time * (67 + dice_roll(67)) / 100);
    assert_non_null(rig.tuner);
    assert_non_null(rig.model);
    return rig;
}

static void rig_destroy(struct rig *rig)
{
    context_destroy(&rig->context);
    scheduler_destroy(rig->scheduler);
    model_destroy(rig->model);
}

/* Gives the number of commits. */
static uint64_t run(struct rig *rig, const struct work *work, uint32_t fixed_gap, uint64_t duration)
{
    uint64_t commits = 0;

    rig->gap_blocks = 0;
    for (uint64_t end = rig->now + duration; rig->now < end; commits++) {
        uint64_t pause = work->pause + dice_roll(work->pause / 2);
        struct gap_outcome outcome = {.idle = pause / 2 + dice_roll(work->dawdle + 1),
                                      .fill = pause / 2,
                                      .written_blocks = work->blocks};
        struct gap_aim aim = gap_choose(rig->tuner, outcome.idle, false);
        uint64_t start = rig->now + outcome.idle + outcome.fill;

        outcome.skipped_blocks = fixed_gap == TUNED ? aim.blocks : fixed_gap;
        outcome.owed_blocks = outcome.skipped_blocks * work->price;
        rig->offset = rig->offset % GIB + outcome.skipped_blocks * BLOCK_BYTES;
        rig->now = start;
        while (work->jitter > 0 && dice_roll(9) > 0)
            rig->now += work->jitter / 8;
        if (dice_roll(100) < work->disturbed_percent)
            rig->now = model_serve(rig->model, MODEL_READ, dice_roll(1024) * MIB, MIB, rig->now);
        rig->now =
            model_serve(rig->model, MODEL_WRITE, rig->offset, work->blocks * BLOCK_BYTES, rig->now);
        rig->now = model_serve(rig->model, MODEL_FLUSH, 0, 0, rig->now);
        rig->offset += work->blocks * BLOCK_BYTES;
        rig->gap_blocks += outcome.skipped_blocks;
        outcome.latency = rig->now - start;
        if (fixed_gap == TUNED)
            gap_observe(rig->tuner, aim, &outcome);
    }
    return commits;
}

static uint64_t best_of_fixed_gaps(struct rig *rig, const struct work *work, uint32_t most)
{
    uint64_t best = 0;

    for (uint32_t gap = 0; gap <= most; gap++)
        best = max_u64(best, run(rig, work, gap, 4 * SECOND));
    return best;
}

/* Gives the percentage. Some fixed gaps fit the track by luck, so one run may be well short. */
static uint64_t assert_near_best(struct rig *rig, const struct work *work)
{
    uint64_t tuned = run(rig, work, TUNED, 4 * SECOND);
    uint64_t best = best_of_fixed_gaps(rig, work, MAX_GAP_BLOCKS);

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
    assert_int_equal(rig.gap_blocks, 0);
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

/* It can only do so by learning how fast the platter turns. */
static void it_beats_every_fixed_gap_if_the_client_is_uneven(void **state)
{
    const uint64_t track_bytes[] = {500 * KIB, 1536 * KIB, 2500 * KIB};
    const uint32_t most = 512;

    (void)state;
    for (size_t i = 0; i < COUNT_OF(track_bytes); i++) {
        struct model_spec disk = model_hdd;
        disk.track_bytes = track_bytes[i];
        struct rig rig = rig_create(&disk, 1, most);
        run(&rig, &uneven, TUNED, 4 * SECOND);
        uint64_t tuned = run(&rig, &uneven, TUNED, 4 * SECOND);
        assert_in_range(100 * tuned / best_of_fixed_gaps(&rig, &uneven, most), 115, 200);
        rig_destroy(&rig);
    }
}

static void luck_does_not_leave_it_on_the_cliff(void **state)
{
    const uint32_t most = 512;
    const unsigned starts = 400;
    uint64_t sum = 0;
    unsigned poor = 0;

    (void)state;
    struct rig rig = rig_create(&model_hdd, 1, most);
    uint64_t best = best_of_fixed_gaps(&rig, &jittery, most);
    rig_destroy(&rig);
    for (unsigned i = 0; i < starts; i++) {
        rig = rig_create(&model_hdd, 1, most);
        run(&rig, &jittery, TUNED, 2 * SECOND);
        uint64_t percent = 100 * run(&rig, &jittery, TUNED, 4 * SECOND) / best;
        sum += percent;
        poor += percent < 80;
        rig_destroy(&rig);
    }
    assert_in_range(sum / starts, 85, 110);
    assert_in_range(poor, 0, starts / 30);
}

static void a_stall_at_the_start_is_soon_forgotten(void **state)
{
    struct rig rig = rig_create(&model_hdd, 1, MAX_GAP_BLOCKS);

    (void)state;
    gap_observe(rig.tuner, gap_choose(rig.tuner, 0, true),
                &(struct gap_outcome){.latency = 60 * SECOND, .written_blocks = 2});
    run(&rig, &quick, TUNED, 2 * SECOND);
    assert_near_best(&rig, &quick);
    rig_destroy(&rig);
}

static void assert_no_gap(const struct model_spec *spec, const struct work *work, uint32_t most)
{
    struct rig rig = rig_create(spec, 1, most);

    run(&rig, work, TUNED, 30 * SECOND);
    uint64_t commits = run(&rig, work, TUNED, 100 * SECOND);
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
    assert_no_gap(&model_hdd, &dear, MAX_GAP_BLOCKS);
}

static void gaps_keep_to_the_step_and_the_limit(void **state)
{
    struct rig rig = rig_create(&model_hdd, 4, 50);

    (void)state;
    uint64_t sum = 0;
    for (unsigned i = 0; i < 20000; i++) {
        run(&rig, &quick, TUNED, 1);
        assert_int_equal(rig.gap_blocks % 4, 0);
        assert_in_range(rig.gap_blocks, 0, 50);
        sum += rig.gap_blocks;
    }
    assert_true(sum >= 4 * UINT64_C(19000));
    rig_destroy(&rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(it_settles_within_two_seconds_on_either_disk),
        cmocka_unit_test(it_follows_a_client_that_changes_pace),
        cmocka_unit_test(it_comes_back_soon_after_other_work_on_the_disk),
        cmocka_unit_test(it_beats_every_fixed_gap_if_the_client_is_uneven),
        cmocka_unit_test(luck_does_not_leave_it_on_the_cliff),
        cmocka_unit_test(a_stall_at_the_start_is_soon_forgotten),
        cmocka_unit_test(it_uses_no_gap_where_none_pays),
        cmocka_unit_test(gaps_keep_to_the_step_and_the_limit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
