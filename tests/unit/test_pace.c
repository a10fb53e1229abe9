/* Rounded numbers, and the estimate of a job's time left. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "base/human.h"
#include "base/pace.h"
#include "base/units.h"

static void numbers_are_rounded_for_people(void **state)
{
    (void)state;
    assert_string_equal(human_bytes(1023).text, "1023 B");
    assert_string_equal(human_bytes(1536).text, "1.50 KiB");
    assert_string_equal(human_bytes(10 * MIB - 1).text, "10.0 MiB");
    assert_string_equal(human_bytes(GIB - 1).text, "1.00 GiB");
    assert_string_equal(human_bytes(UINT64_MAX).text, "16.0 EiB");

    assert_string_equal(human_time(0).text, "0 s");
    assert_string_equal(human_time(85500).text, "85 us");
    assert_string_equal(human_time(12345678).text, "12.3 ms");
    assert_string_equal(human_time(1200 * MILLISECOND).text, "1.20 s");
    assert_string_equal(human_time(200 * SECOND).text, "3 min 20 s");
    assert_string_equal(human_time(7500 * SECOND).text, "2 h 05 min");
    assert_string_equal(human_time(90000 * SECOND).text, "1 d 01 h");

    assert_string_equal(human_count(999).text, "999");
    assert_string_equal(human_count(UINT64_MAX).text, "18,446,744,073,709,551,615");
}

static void a_steady_job_is_foretold(void **state)
{
    struct pace pace = {0};
    char text[PACE_TEXT_BYTES];
    (void)state;

    pace_note(&pace, 0, 0, 100 * MIB);
    assert_string_equal(pace_describe(&pace, text), "0%, 0 B of 100 MiB, 0 B/s, unknown time left");
    pace_note(&pace, 4 * SECOND, 8 * MIB, 100 * MIB);
    assert_string_equal(pace_describe(&pace, text),
                        "8%, 8.00 MiB of 100 MiB, 2.00 MiB/s, 46 s left");
    pace_note(&pace, 50 * SECOND, 100 * MIB - 1, 100 * MIB);
    assert_int_equal(pace_percent(&pace), 99);
    pace_note(&pace, 51 * SECOND, 100 * MIB, 100 * MIB);
    assert_string_equal(pace_describe(&pace, text), "100%, 100 MiB");
}

static void the_estimate_follows_a_change_of_speed(void **state)
{
    struct pace pace = {0};
    uint64_t done = 0;
    (void)state;

    /* 1,000 a second for a minute, then 100 a second in steps five seconds apart. */
    for (uint64_t second = 0; second <= 360; second++) {
        done += second < 60 ? 1000 : 500 * (second % 5 == 0);
        pace_note(&pace, second * SECOND, done, done + 10000);
    }
    assert_in_range(pace_time_left(&pace), 90 * SECOND, 110 * SECOND);
}

static void a_job_of_unknown_length_has_only_a_rate(void **state)
{
    struct pace pace = {.counts_items = true};
    char text[PACE_TEXT_BYTES];
    (void)state;

    pace_note(&pace, 0, 0, 0);
    pace_note(&pace, 2 * SECOND, 5000, 0);
    assert_string_equal(pace_describe(&pace, text), "5,000, 2,500/s");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(numbers_are_rounded_for_people),
        cmocka_unit_test(a_steady_job_is_foretold),
        cmocka_unit_test(the_estimate_follows_a_change_of_speed),
        cmocka_unit_test(a_job_of_unknown_length_has_only_a_rate),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
