/* From the engine's status to JSON. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <string.h>

#include <cmocka.h>

#include "base/units.h"
#include "control/status/status.h"
#include "options/options.h"

static void expect_health(struct engine_status status, const char *health, const char *problem)
{
    status.settings = settings_default();
    json_t *json = status_to_json(&status, false);
    assert_string_equal(status_string(json, "health"), health);
    if (problem)
        assert_non_null(status_find(status_find(json, "problems"), problem));
    else
        assert_int_equal(json_object_size(status_find(json, "problems")), 0);
    json_decref(json);
}

static void the_worst_problem_decides_the_health(void **state)
{
    (void)state;
    expect_health((struct engine_status){.dirty_bytes = GIB}, "ok", NULL);
    expect_health((struct engine_status){.data_away = true}, "degraded", "data_away");
    expect_health((struct engine_status){.refused_bytes = 1}, "degraded", "data_refused");
    expect_health((struct engine_status){.cache_failed = true}, "failed", "cache_failed");
    expect_health((struct engine_status){.cache_failed = true, .cache_given_up = true}, "degraded",
                  "cache_failed");
    expect_health((struct engine_status){.data_failing = true}, "degraded", "data_failing");
    expect_health((struct engine_status){.cache_failing = true}, "degraded", "cache_failing");
    expect_health((struct engine_status){.data_stalled = true}, "degraded", "data_stalled");
    expect_health((struct engine_status){.cache_stalled = true}, "degraded", "cache_stalled");
    expect_health((struct engine_status){.refused_bytes = 1, .cache_withholds = true}, "degraded",
                  "cache_failing");
    expect_health((struct engine_status){.flushes_failing = true}, "failed", "flushes_failing");
    expect_health((struct engine_status){.lost_bytes = 1, .data_away = true}, "failed",
                  "data_lost");
}

static void trouble_with_one_copy_only_degrades(void **state)
{
    (void)state;
    expect_health((struct engine_status){.has_cache = true, .has_mirror = true}, "ok", NULL);
    expect_health((struct engine_status){.mirror_failed = true}, "degraded", "mirror_failed");
    expect_health((struct engine_status){.mirror_failing = true}, "degraded", "mirror_failing");
    expect_health((struct engine_status){.mirror_stalled = true}, "degraded", "mirror_stalled");
    expect_health((struct engine_status){.mirror_filling = true}, "degraded", "mirror_filling");
    expect_health((struct engine_status){.cache_filling = true}, "degraded", "cache_filling");
}

static void expect_cache_message(struct engine_status status, const char *part)
{
    status.settings = settings_default();
    status.cache_failed = true;
    json_t *json = status_to_json(&status, false);
    assert_non_null(strstr(status_string(json, "problems.cache_failed"), part));
    json_decref(json);
}

static void a_failed_cache_says_what_goes_on_without_it(void **state)
{
    (void)state;
    expect_cache_message((struct engine_status){0}, "takes no more writes");
    expect_cache_message((struct engine_status){.cache_given_up = true}, "goes on alone");
    expect_cache_message((struct engine_status){.cache_given_up = true, .has_mirror = true},
                         "the mirror stands in");
    expect_cache_message(
        (struct engine_status){.cache_given_up = true, .has_mirror = true, .mirror_failed = true},
        "goes on alone");
}

static void times_are_seconds_or_null(void **state)
{
    struct engine_status status = {
        .settings = settings_default(), .uptime = 1500 * MILLISECOND, .drain_time = NEVER};
    (void)state;

    json_t *json = status_to_json(&status, false);
    assert_true(status_number(json, "uptime_seconds") == 1.5);
    assert_true(json_is_null(status_find(json, "drain_seconds")));
    assert_true(json_is_null(status_find(json, "latency.read.p99_seconds")));
    json_decref(json);
}

static void latency_buckets_count_what_lies_under_them(void **state)
{
    struct engine_status status = {.settings = settings_default()};
    const uint64_t times[] = {0, 16383, 16384, 32767, 32768, 100 * SECOND};
    (void)state;

    for (size_t i = 0; i < COUNT_OF(times); i++)
        histogram_add(&status.counters.write_latency, times[i]);
    json_t *json = status_to_json(&status, false);
    const json_t *buckets = status_find(json, "latency.write.buckets");
    assert_int_equal(json_array_size(buckets), LATENCY_BUCKETS);
    assert_int_equal(json_integer_value(json_array_get(buckets, 0)), 2);
    assert_int_equal(json_integer_value(json_array_get(buckets, 1)), 4);
    assert_int_equal(json_integer_value(json_array_get(buckets, LATENCY_BUCKETS - 1)), 5);
    assert_int_equal(status_count(json, "latency.write.count"), 6);
    assert_in_range(status_number(json, "latency.write.max_seconds"), 100, 112);
    json_decref(json);
}

static void no_two_figures_show_the_same_number(void **state)
{
    (void)state;
    for (size_t i = 0; figure_at(i); i++) {
        for (size_t j = 0; j < i; j++) {
            assert_int_not_equal(figure_at(i)->offset, figure_at(j)->offset);
            assert_string_not_equal(figure_at(i)->key, figure_at(j)->key);
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_worst_problem_decides_the_health),
        cmocka_unit_test(trouble_with_one_copy_only_degrades),
        cmocka_unit_test(a_failed_cache_says_what_goes_on_without_it),
        cmocka_unit_test(times_are_seconds_or_null),
        cmocka_unit_test(latency_buckets_count_what_lies_under_them),
        cmocka_unit_test(no_two_figures_show_the_same_number),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
