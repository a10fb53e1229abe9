/* Whole replays on the virtual clock: arrival, queueing, what is counted, and the recommendation.
 */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "options/options.h"
#include "replay/replay.h"
#include "replay/timed.h"
#include "sim/sim.h"

#define CACHE_BYTES (16 * MIB)
#define MEGABYTE_TIME (2 * MILLISECOND) /* for 1,000,000 bytes on the ssd */

static struct trace trace;
static bool have_trace;
static struct run run;

static int forget_trace(void **state)
{
    (void)state;
    if (have_trace)
        trace_free(&trace);
    have_trace = false;
    return 0;
}

static struct rig rig_for(const char *lines, const char *data_disk)
{
    struct rig rig = {.trace = &trace, .depth = 32};
    struct text_reader *text = NULL;

    forget_trace(NULL);
    assert_int_equal(text_open_memory("t", lines, strlen(lines), &text, NULL), 0);
    assert_int_equal(trace_load(text, &(struct trace_options){0}, &trace, NULL), 0);
    have_trace = true;
    text_close(text);
    assert_true(disk_model_find(data_disk, &rig.data_disk));
    assert_true(disk_model_find("ssd", &rig.cache_disk));
    return rig;
}

/* `count` writes of 4 KiB, `pause` microseconds apart, round and round `places` scattered blocks.
 */
static struct rig rig_for_writes(unsigned count, unsigned places, unsigned pause,
                                 const char *data_disk)
{
    char *lines = NULL;
    size_t bytes = 0;
    FILE *out = open_memstream(&lines, &bytes);

    for (uint64_t i = 0; i < count; i++)
        (void)fprintf(out, "0,%" PRIu64 ",4096,w,%" PRIu64 "e-6\n",
                      i % places * 7919 % 30011 * 2 * BLOCK_SECTORS, i * pause);
    assert_int_equal(fclose(out), 0);
    struct rig rig = rig_for(lines, data_disk);
    free(lines);
    return rig;
}

static const uint64_t *replay_with(const struct rig *rig, uint64_t cache_bytes,
                                   struct settings settings)
{
    struct dcd_error error;

    run = (struct run){.cache_bytes = cache_bytes, .settings = settings};
    if (replay_run(rig, &run, NULL, NULL, &error))
        fail_msg("%s", error.message);
    return run.figures;
}

static const uint64_t *replay_bare(const struct rig *rig)
{
    return replay_with(rig, 0, settings_default());
}

static struct settings without_idle_work(void)
{
    struct settings settings = settings_default();
    settings.idle = SETTING_OFF;
    return settings;
}

static void requests_overlap_and_a_full_queue_delays_the_rest(void **state)
{
    /* Each takes 32 * 2 ms. The last comes long after the others. */
    struct rig rig = rig_for("0,0,32000000,w,0\n0,0,32000000,w,0\n0,0,32000000,w,0\n"
                             "0,0,32000000,w,0.5\n",
                             "ssd");
    const uint64_t each = 32 * MEGABYTE_TIME;
    (void)state;

    const uint64_t *figures = replay_bare(&rig);
    assert_int_equal(figures[FIGURE_WRITE_MEAN], (1 + 2 + 3 + 1) * each / 4);
    assert_int_equal(figures[FIGURE_DELAY], 0);
    assert_int_equal(figures[FIGURE_DATA_BUSY], 4 * each);

    rig.depth = 1;
    figures = replay_bare(&rig);
    assert_int_equal(figures[FIGURE_WRITE_MEAN], each);
    assert_int_equal(figures[FIGURE_DELAY], 2 * each);
    assert_in_range(figures[FIGURE_WRITE_P99], each, each + each / 8);
}

static void a_flush_covers_the_writes_before_it(void **state)
{
    struct rig rig =
        rig_for("fio version 2 iolog\n/a write 0 32000000\n/a write 64000000 32000000\n"
                "/a sync 0 0\n",
                "hdd");
    (void)state;

    /* The drive's cache has no room for the second write yet when the flush falls due. */
    const uint64_t *figures = replay_bare(&rig);
    assert_true(figures[FIGURE_WRITE_MEAN] > 0 && figures[FIGURE_FLUSH_MEAN] > 0);
    assert_int_equal(figures[FIGURE_DRAIN], 0);
}

static void synchronous_writes_wait_for_the_device(void **state)
{
    struct rig rig = rig_for_writes(50, 50, 100000, "hdd");
    (void)state;

    assert_int_equal(replay_bare(&rig)[FIGURE_WRITE_MEAN], 0);
    assert_true(run.figures[FIGURE_DATA_BUSY] > 50 * MILLISECOND);
    rig.synchronous = true;
    assert_in_range(replay_bare(&rig)[FIGURE_WRITE_MEAN], 2 * MILLISECOND, 15 * MILLISECOND);
    assert_in_range(replay_with(&rig, CACHE_BYTES, settings_default())[FIGURE_WRITE_MEAN],
                    model_ssd.flush_latency, 2 * model_ssd.flush_latency);
}

static void add_round_trips(struct rig *rig)
{
    rig->nbd_round_trip = USUAL_NBD_ROUND_TRIP;
    rig->device_round_trip = USUAL_DEVICE_ROUND_TRIP;
}

static void a_write_to_memory_takes_its_round_trip(void **state)
{
    struct rig rig = rig_for_writes(50, 50, 100000, "hdd");
    (void)state;

    add_round_trips(&rig);
    assert_int_equal(replay_bare(&rig)[FIGURE_WRITE_MEAN], USUAL_DEVICE_ROUND_TRIP);
    assert_in_range(replay_with(&rig, CACHE_BYTES, settings_default())[FIGURE_WRITE_MEAN],
                    USUAL_NBD_ROUND_TRIP + 1, 2 * USUAL_NBD_ROUND_TRIP);
}

static void a_commit_without_a_gap_waits_for_a_rotation(void **state)
{
    struct rig rig = rig_for_writes(200, 200, 0, "hdd");
    struct settings settings = without_idle_work();
    (void)state;

    add_round_trips(&rig);
    assert_true(disk_model_find("hdd", &rig.cache_disk));
    rig.synchronous = true;
    settings.log_gap = SETTING_OFF;
    rig.depth = 1;
    assert_true(replay_with(&rig, CACHE_BYTES, settings)[FIGURE_WRITE_MEAN] >
                model_hdd.rotation * 9 / 10);
    /* Here the next commit is ready the moment that the last one ends. */
    rig.depth = 8;
    assert_true(replay_with(&rig, CACHE_BYTES, settings)[FIGURE_WRITE_MEAN] >
                model_hdd.rotation * 9 / 10);
}

static void punch_both_kinds_of_disk(void *argument)
{
    for (int flash = 0; flash <= 1; flash++) {
        union disk_model model;
        struct io_request punch = {.kind = IO_FAST_PUNCH, .bytes = MIB};
        struct io_batch batch = {.requests = &punch, .count = 1};

        assert_true(disk_model_find(flash ? "ssd" : "hdd", &model));
        struct timed_disk *disk = timed_disk_create(argument, &model, MIB);
        struct timed_device timed = timed_device_on(disk, 0, MIB, NULL);
        assert_int_equal(device_run(&timed.device, &batch), flash ? 0 : -ENOTSUP);
        assert_int_equal(timed_disk_totals(disk).writes, 0);
        timed_disk_destroy(disk);
    }
}

static void a_fast_punch_never_writes(void **state)
{
    struct scheduler *scheduler = scheduler_create(&(struct scheduler_config){0});
    (void)state;

    assert_int_equal(scheduler_run(scheduler, punch_both_kinds_of_disk, scheduler_env(scheduler)),
                     RUN_FINISHED);
    scheduler_destroy(scheduler);
}

static void start_up_is_not_counted(void **state)
{
    struct rig rig = rig_for("0,800,4096,r,0\n", "hdd");
    (void)state;

    const uint64_t *figures = replay_with(&rig, CACHE_BYTES, settings_default());
    assert_int_equal(figures[FIGURE_DATA_READS], 1);
    assert_int_equal(figures[FIGURE_DATA_WRITES], 0);
    assert_int_equal(figures[FIGURE_DATA_BUSY], figures[FIGURE_READ_MEAN]);
    assert_true(figures[FIGURE_CACHE_WRITTEN] <= 2 * BLOCK_BYTES);
}

static void overwrites_are_absorbed_and_the_drain_is_counted(void **state)
{
    struct rig rig = rig_for_writes(500, 50, 10000, "c2200a");
    (void)state;

    const uint64_t *figures = replay_with(&rig, CACHE_BYTES, without_idle_work());
    assert_int_equal(figures[FIGURE_ABSORBED_WRITES], 450);
    assert_int_equal(figures[FIGURE_STALLED_WRITES], 0);
    assert_int_equal(figures[FIGURE_PEAK_DIRTY], 50 * BLOCK_BYTES);
    assert_int_equal(figures[FIGURE_DATA_WRITTEN], 50 * BLOCK_BYTES);
    assert_true(figures[FIGURE_CACHE_WRITTEN] >= 500 * BLOCK_BYTES);
    assert_in_range(figures[FIGURE_DATA_BUSY], 50 * MILLISECOND, figures[FIGURE_DRAIN]);
    assert_int_equal(run.dirty.latest, 0);
    assert_int_equal(replay_bare(&rig)[FIGURE_DATA_WRITTEN], 500 * BLOCK_BYTES);
}

static void dirty_data_can_be_held_to_128k(void **state)
{
    struct rig rig = rig_for_writes(400, 400, 1000, "hp97560");
    struct settings settings = without_idle_work();
    (void)state;

    settings.dirty_limit = 128 * KIB;
    const uint64_t *figures = replay_with(&rig, CACHE_BYTES, settings);
    assert_in_range(figures[FIGURE_PEAK_DIRTY], 64 * KIB, 128 * KIB);
    assert_true(figures[FIGURE_STALLED_WRITES] > 100);
    assert_int_equal(figures[FIGURE_DATA_WRITTEN], 400 * BLOCK_BYTES);
}

static void a_cache_on_the_data_disk_adds_to_its_work(void **state)
{
    struct rig rig = rig_for_writes(100, 10, 10000, "hdd");
    (void)state;

    rig.one_disk = true;
    const uint64_t *figures = replay_with(&rig, CACHE_BYTES, without_idle_work());
    assert_int_equal(figures[FIGURE_DATA_WRITTEN],
                     figures[FIGURE_CACHE_WRITTEN] + 10 * BLOCK_BYTES);
}

static void requests_of_any_shape_are_played(void **state)
{
    struct rig rig = rig_for("fio version 2 iolog\n/a write 7 3\n/a write 0 0\n/a read 1 70000000\n"
                             "/a trim 4096 1000000000\n/a write 17592186044000 100000\n",
                             "c2200a");
    (void)state;

    for (uint64_t cache_bytes = 0; cache_bytes <= CACHE_BYTES; cache_bytes += CACHE_BYTES) {
        (void)replay_with(&rig, cache_bytes, settings_default());
        assert_int_equal(run.responses.reads.count, 1);
        assert_int_equal(run.responses.writes.count, 2);
        assert_in_range(run.figures[FIGURE_DATA_WRITTEN], 100003, 100003 + 4 * BLOCK_BYTES);
    }
}

static int refuse_to_go_on(void *context, uint64_t done, uint64_t total)
{
    (void)context;
    return done > 0 && done < total;
}

static void a_run_can_be_interrupted(void **state)
{
    struct rig rig = rig_for_writes(2000, 2000, 10, "hdd");
    (void)state;

    run = (struct run){.cache_bytes = CACHE_BYTES, .settings = settings_default()};
    assert_int_equal(replay_run(&rig, &run, refuse_to_go_on, NULL, NULL), -EINTR);
    assert_in_range(run.responses.writes.count, 1, 1999);
}

static void runs_side_by_side_give_what_they_give_alone(void **state)
{
    struct study study = {.rig = rig_for_writes(5000, 3500, 500, "hdd"),
                          .settings = settings_default(),
                          .every_policy = true,
                          .cache_sizes = {CACHE_BYTES},
                          .size_count = 1,
                          .jobs = 3};
    (void)state;

    assert_int_equal(study_run(&study, NULL, NULL, NULL), 0);
    assert_int_equal(study.run_count, POLICY_COUNT);
    for (size_t i = 0; i < POLICY_COUNT; i++)
        assert_int_equal(study.runs[i].settings.policy, i);
    assert_memory_equal(replay_bare(&study.rig), study.bare->figures, sizeof run.figures);
    assert_memory_equal(replay_with(&study.rig, CACHE_BYTES, study.runs[POLICY_WOW].settings),
                        study.runs[POLICY_WOW].figures, sizeof run.figures);
    study_free(&study);
}

/* Takes lru and lst at a small size, then at a large one. The study's own policy is lst. */
static long recommend(const uint64_t costs[4])
{
    static struct run runs[4];
    struct study study = {.settings.policy = POLICY_LST, .runs = runs, .run_count = 4};

    for (size_t i = 0; i < 4; i++) {
        runs[i].cache_bytes = CACHE_BYTES << i / 2;
        runs[i].settings.policy = i % 2 ? POLICY_LST : POLICY_LRU;
        runs[i].figures[FIGURE_DATA_BUSY] = costs[i] * SECOND;
        runs[i].figures[FIGURE_RESPONSE_MEAN] = costs[i] * MILLISECOND;
    }
    return study_recommendation(&study) - runs;
}

static void the_smallest_cache_near_the_best_is_recommended(void **state)
{
    (void)state;
    assert_int_equal(recommend((uint64_t[]){200, 200, 100, 150}), 2);
    assert_int_equal(recommend((uint64_t[]){108, 200, 100, 150}), 0);
    assert_int_equal(recommend((uint64_t[]){108, 109, 100, 150}), 1);
    assert_int_equal(recommend((uint64_t[]){100, 104, 100, 100}), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(requests_overlap_and_a_full_queue_delays_the_rest),
        cmocka_unit_test(a_flush_covers_the_writes_before_it),
        cmocka_unit_test(synchronous_writes_wait_for_the_device),
        cmocka_unit_test(a_write_to_memory_takes_its_round_trip),
        cmocka_unit_test(a_commit_without_a_gap_waits_for_a_rotation),
        cmocka_unit_test(a_fast_punch_never_writes),
        cmocka_unit_test(start_up_is_not_counted),
        cmocka_unit_test(overwrites_are_absorbed_and_the_drain_is_counted),
        cmocka_unit_test(dirty_data_can_be_held_to_128k),
        cmocka_unit_test(a_cache_on_the_data_disk_adds_to_its_work),
        cmocka_unit_test(requests_of_any_shape_are_played),
        cmocka_unit_test(a_run_can_be_interrupted),
        cmocka_unit_test(runs_side_by_side_give_what_they_give_alone),
        cmocka_unit_test(the_smallest_cache_near_the_best_is_recommended),
    };
    return cmocka_run_group_tests(tests, NULL, forget_trace);
}
