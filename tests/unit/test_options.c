/* Options as the command line and a running disk give them. */
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#include "base/units.h"
#include "options/options.h"

static struct dcd_options options;
static struct dcd_error error;

/* Starts from the defaults, and takes arguments separated by '|'. */
static int parse(const char *arguments)
{
    char *copy = strdup(arguments);
    int result = 0;
    options_init(&options);
    for (char *rest = copy; rest && !result;)
        result = options_set_argument(&options, strsep(&rest, "|"), &error);
    free(copy);
    return result;
}

static void expect_message(int result, const char *part)
{
    if (result >= 0 || !strstr(error.message, part))
        fail_msg("wanted a failure with '%s', got %d: %s", part, result, error.message);
}

static void quantities_take_units(void **state)
{
    (void)state;
    static const struct {
        enum quantity kind;
        const char *text;
        uint64_t value;
    } cases[] = {
        {QUANTITY_SIZE, "4096", 4096},
        {QUANTITY_SIZE, "010", 10},
        {QUANTITY_SIZE, "4M", 4194304},
        {QUANTITY_SIZE, "4 mib", 4194304},
        {QUANTITY_SIZE, "128KB", 131072},
        {QUANTITY_SIZE, "1.5G", 1610612736},
        {QUANTITY_SIZE, ".1K", 102},
        {QUANTITY_SIZE, "63s", 32256},
        {QUANTITY_SIZE, "16T", 17592186044416},
        {QUANTITY_SIZE, "7.99999999999999999999999E", INT64_MAX},
        {QUANTITY_SIZE, "9223372036854775807", INT64_MAX},
        {QUANTITY_TIME, "0", 0},
        {QUANTITY_TIME, "200ms", 200000000},
        {QUANTITY_TIME, "0.3s", 300000000},
        {QUANTITY_TIME, "5m", 300000000000},
        {QUANTITY_TIME, "1H", 3600000000000},
        {QUANTITY_PERCENT, "75%", 75},
        {QUANTITY_PERCENT, "75.0", 75},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        uint64_t value;
        char text[QUANTITY_TEXT_BYTES];
        assert_int_equal(quantity_parse(cases[i].kind, cases[i].text, &value), 0);
        assert_int_equal(value, cases[i].value);
        quantity_format(cases[i].kind, value, text);
        assert_int_equal(quantity_parse(cases[i].kind, text, &value), 0);
        assert_int_equal(value, cases[i].value);
    }
}

static void bad_values_name_cause_and_remedy(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"polcy=lru", "did you mean 'policy'"},
        {"cahce=/c", "did you mean 'cache'"},
        {"highwater=5", "did you mean 'high-water'"},
        {"timeout=5s", "did you mean 'stall-timeout'"},
        {"colour=red", "lists the options"},
        {"disk.img", "NAME=VALUE"},
        {"policy", "policy has no value"},
        {"data=", "data has no value"},
        {"policy=stak", "did you mean 'stack'"},
        {"create=maybe", "true|false"},
        {"read-only=maybe", "true|false"},
        {"cache=off", "a path or none"},
        {"mirror=yes", "a path or none"},
        {"mirror=nbd://localhost", "must be local"},
        {"mirror-lag=5", "with its unit"},
        {"other-disk=ignore", "warn|refuse"},
        {"data-format=qcow2", "auto|raw"},
        {"bypass=-1", "a size such as"},
        {"bypass=1,5M", "a size such as"},
        {"bypass=65.536", "a size such as"},
        {"bypass=1e6", "a size such as"},
        {"bypass=M", "a size such as"},
        {"bypass=auto", ", or off"},
        {"bypass=0", "at least 512"},
        {"data-size=8E", "too large"},
        {"data-size=18446744073709551614", "too large"},
        {"data-size=18446744073709555712", "too large"},
        {"data-offset=1000", "multiple of 512"},
        {"data-partition=0", "at least 1"},
        {"cache-size=15M", "at least 16M"},
        {"commit-interval=200", "with its unit"},
        {"idle=99999999999h", "at most 365d"},
        {"high-water=101%", "at most 100%"},
        {"high-water=0.8", "whole percentage"},
        {"segment-size=96K", "power of two"},
        {"cache=nbd://localhost", "must be local"},
        {"data=rbd://pool/image", "not an NBD URI"},
        {"data=/a|data=/b", "given twice, as /a and /b"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        expect_message(parse(cases[i][0]), cases[i][1]);
}

static void values_reach_their_fields(void **state)
{
    (void)state;
    assert_int_equal(parse("Create=YES|io=sync|flush=ordered|MODE=writethrough|on_exit=keep|"
                           "cache-kind=hdd|read-cache=false|idle=off|hot-size=1M|log-gap=0|"
                           "bypass=1M|bypass=2M|data=/a|data=/a"),
                     0);
    const struct settings *settings = &options.settings;
    assert_true(options.create && options.io == IO_METHOD_SYNC);
    assert_true(settings->flush == FLUSH_ORDERED && settings->mode == MODE_WRITETHROUGH);
    assert_true(settings->on_exit == EXIT_KEEP && settings->cache_kind == CACHE_KIND_HDD);
    assert_true(settings->read_cache == READ_CACHE_OFF && settings->idle == SETTING_OFF);
    assert_true(settings->hot_size == MIB && settings->log_gap == 0 && settings->bypass == 2 * MIB);
    for (enum policy_kind kind = 0; kind < POLICY_COUNT; kind++) {
        assert_int_equal(dcd_options_set(&options, "policy", policy_name(kind), NULL), 0);
        assert_int_equal(settings->policy, kind);
    }
}

static void defaults_are_safe_and_print_as_listed(void **state)
{
    (void)state;
    options_init(&options);
    assert_false(options.create);
    assert_true(options.settings.flush == FLUSH_DURABLE && options.settings.on_exit == EXIT_DRAIN);
    for (size_t i = 0; option_at(i); i++) {
        const struct option_info *option = option_at(i);
        char text[OPTION_VALUE_BYTES];
        option_format(option, &options, text);
        assert_string_equal(text, option->fallback ? option->fallback : "");
        if (option_format_setting(option, &options.settings, text))
            assert_string_equal(text, option->fallback);
        else
            assert_false(option->live);
    }
}

static void expect_marks(const struct settings *settings, uint64_t low, uint64_t high)
{
    assert_int_equal(settings->low_water, low);
    assert_int_equal(settings->high_water, high);
}

static void a_lone_water_mark_takes_the_other_along(void **state)
{
    (void)state;
    assert_int_equal(parse("high-water=5%"), 0);
    expect_marks(&options.settings, 5, 5);
    assert_int_equal(parse("low-water=100%"), 0);
    expect_marks(&options.settings, 100, 100);
    assert_int_equal(parse("high-water=5%|high-water=100%"), 0);
    expect_marks(&options.settings, settings_default().low_water, 100);
    assert_int_equal(parse("low-water=50%|high-water=40%"), 0);
    expect_message(settings_check(&options.settings, &error), "low-water=50% is above");
}

static void live_changes_are_all_or_none(void **state)
{
    (void)state;
    struct settings live = settings_default();
    struct option_change both[] = {{"high-water", "30"}, {"low-water", "20"}};
    assert_int_equal(settings_change(&live, both, 2, &error), 0);
    expect_marks(&live, 20, 30);
    assert_int_equal(settings_change(&live, &(struct option_change){"low-water", "40"}, 1, NULL),
                     0);
    expect_marks(&live, 40, 40);

    struct option_change crossed[] = {{"high-water", "10"}, {"low-water", "20"}};
    expect_message(settings_change(&live, crossed, 2, &error), "is above");
    struct option_change fixed[] = {{"high-water", "90"}, {"flush", "ordered"}};
    expect_message(settings_change(&live, fixed, 2, &error), "needs a restart");
    expect_marks(&live, 40, 40);
}

static void options_must_agree(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"cache=/c", "no data disk"},
        {"data=/d|data-partition=2", "no cache"},
        {"data=nbd://localhost|cache-size=1G", "local cache"},
        {"data=/d|cache=/c|cache-partition=1|cache-size=1G", "cache-partition takes the place"},
        {"data=/d|cache=/c|data-offset=7E|data-size=7E", "reach past"},
        {"data=/d|cache=none|cache-size=1G", "cache=none has no"},
        {"data=/d|cache=none|mirror=/m", "there is none"},
        {"data=/d|cache=/c|mirror=none|mirror-partition=2", "mirror=none has no"},
        {"data=/d|cache=/c|mirror-offset=1G|mirror-partition=2", "mirror-partition takes the"},
        {"data=nbd://localhost|cache=/c|mirror-offset=1G", "local mirror"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        assert_int_equal(parse(cases[i][0]), 0);
        expect_message(options_check(&options, &error), cases[i][1]);
    }
    assert_int_equal(parse("data=/d|data-partition=2|cache-partition=1"), 0);
    assert_int_equal(options_check(&options, &error), 0);
    assert_string_equal(options_region(&options, ROLE_CACHE).path, "/d");
}

static void paths_become_absolute(void **state)
{
    (void)state;
    assert_int_equal(chdir("/"), 0);
    assert_int_equal(parse("data=./a=b.img|control=run/ctl"), 0);
    assert_string_equal(options.data.path, "/a=b.img");
    assert_string_equal(options.control, "/run/ctl");

    char path[OPTION_VALUE_BYTES];
    assert_int_equal(path_absolute("nbd+unix:///x?socket=s&tls=off", "/my a&b", path), 0);
    assert_string_equal(path, "nbd+unix:///x?socket=/my%20a%26b/s&tls=off");
    assert_int_equal(path_absolute("nbd://localhost/x", "/a", path), 0);
    assert_string_equal(path, "nbd://localhost/x");

    memset(path, 'x', sizeof path - 1);
    path[sizeof path - 1] = '\0';
    expect_message(dcd_options_set(&options, "cache", path, &error), "at most 4095 bytes");
    assert_int_equal(dcd_options_set(&options, "cache", path + 1, &error), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(quantities_take_units),
        cmocka_unit_test(bad_values_name_cause_and_remedy),
        cmocka_unit_test(values_reach_their_fields),
        cmocka_unit_test(defaults_are_safe_and_print_as_listed),
        cmocka_unit_test(a_lone_water_mark_takes_the_other_along),
        cmocka_unit_test(live_changes_are_all_or_none),
        cmocka_unit_test(options_must_agree),
        cmocka_unit_test(paths_become_absolute),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
