/* Config files as people save them. */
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
static int warnings;

static void count_warning(void *context, enum dcd_log_level level, const char *message)
{
    (void)context;
    warnings += level == DCD_LOG_WARNING && strstr(message, "taken for a title");
}

static int read_config(const char *text)
{
    struct text_reader *reader;
    assert_int_equal(text_open_memory("f", text, strlen(text), &reader, NULL), 0);
    options_init(&options);
    dcd_options_on_log(&options, count_warning, NULL);
    warnings = 0;
    int result = config_read(&options, reader, "/etc/dcd", &error);
    text_close(reader);
    return result;
}

static void expect_usual_meaning(const char *text, int expected_warnings)
{
    if (read_config(text))
        fail_msg("%s\n%s", text, error.message);
    assert_string_equal(options.data.path, "/etc/dcd/my disk#1.img");
    assert_int_equal(options.settings.idle, 1500 * MILLISECOND);
    assert_int_equal(warnings, expected_warnings);
}

static void many_forms_have_one_meaning(void **state)
{
    (void)state;
    static const char *const forms[] = {
        "data=my disk#1.img\nidle=1.5s",
        "\xef\xbb\xbf\r\n  DATA = my disk#1.img  \r\n\r\n\tIdle\t=\t1.5 S\r\n",
        "# it's a note\n; another\n[dcd]\ndata=my disk#1.img # why\nidle=1.5s ; why\n// end",
        "data=\"my disk#1.img\" # why\nidle='1.5s';",
        "data=\xe2\x80\x9cmy disk#1.img\xe2\x80\x9d\nidle\xc2\xa0=\xc2\xa0 1.5s",
        "---\ndata: my disk#1.img\nidle: 1.5s",
        "data my disk#1.img\nidle\t1.5s",
        "Option,Value,\ndata,my disk#1.img,\n,,\nidle,1.5s,\n",
        "sep=;\n\"data\";\"my disk#1.img\"\n\"\";\"\"\n\"idle\";\"1.5s\"",
        "\"# note\"\n\"data=\"\"my disk#1.img\"\"\",\n\"idle=1.5s\"",
        "data=./my disk#1.img\nidle=1.5s\nidle=1500ms",
    };
    for (size_t i = 0; i < COUNT_OF(forms); i++)
        expect_usual_meaning(forms[i], 0);
}

static void a_title_is_passed_over_aloud(void **state)
{
    (void)state;
    static const char *const titles[] = {
        "Settings", "\nCache for the archive\n=====", "Exported: 2025-01-31,,\noption,value"};
    for (size_t i = 0; i < COUNT_OF(titles); i++) {
        char text[200];
        (void)snprintf(text, sizeof text, "%s\ndata=my disk#1.img\nidle=1.5s\n", titles[i]);
        expect_usual_meaning(text, 1);
    }
}

static void a_bad_line_is_named(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"\n\npolcy=lru", "f:3: unknown option 'polcy'; did you mean 'policy'?"},
        {"polcy lru", "f:1: unknown option 'polcy'"},
        {"colour=red", "f:1: unknown option 'colour'"},
        {"policy", "f:1: policy has no value"},
        {"cache= # to do", "f:1: cache has no value"},
        {"idle=off\nsome stray words", "f:2: unknown option 'some'"},
        {"# note\nstray", "f:2: unknown option 'stray'"},
        {"idle=off\nbypass=1,5M", "f:2: bypass=1,5M is not valid"},
        {"data=\"/a", "f:1: a quote is opened and not closed"},
        {"data=\"/a\"b", "f:1: 'b' follows the closing quote"},
        {"data=/a cache=/b", "f:1: several options on one line"},
        {"data=/a\r\ndata=/b", "f:2: data was set to /a on an earlier line"},
        {"# caf\xe9\ndata=/caf\xe9", "f:2: the value of data is not UTF-8"},
        {"data,/a,checked", "f:1: more than two columns"},
        {"config=other.conf", "f:1: a config file cannot name another"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        if (read_config(cases[i][0]) >= 0 || !strstr(error.message, cases[i][1]))
            fail_msg("wanted '%s', got '%s'", cases[i][1], error.message);
}

static void the_length_is_limited(void **state)
{
    (void)state;
    static char text[CONFIG_MAX_LINES + 2];
    memset(text, '\n', CONFIG_MAX_LINES + 1);
    assert_int_equal(read_config(text + 1), 0);
    assert_int_equal(read_config(text), -E2BIG);
}

static int load_file(const char *text)
{
    char path[] = "/tmp/dcd-config-XXXXXX";
    int fd = mkstemp(path);
    assert_int_equal(write(fd, text, strlen(text)), strlen(text));
    assert_int_equal(close(fd), 0);
    int result = dcd_options_set(&options, "config", path, &error);
    assert_int_equal(unlink(path), 0);
    return result;
}

static void the_command_line_wins_in_either_order(void **state)
{
    (void)state;
    options_init(&options);
    assert_int_equal(dcd_options_set(&options, "policy", "lifo", NULL), 0);
    assert_int_equal(load_file("policy=lru\ndata=d.img\ncache=c.img\nhigh-water=9%\n"), 0);
    assert_int_equal(dcd_options_set(&options, "cache", "/other", NULL), 0);
    assert_int_equal(options.settings.policy, POLICY_LIFO);
    assert_string_equal(options.data.path, "/tmp/d.img");
    assert_string_equal(options.cache.path, "/other");
    assert_int_equal(options.settings.low_water, 9);
}

static void a_bad_file_changes_nothing(void **state)
{
    (void)state;
    options_init(&options);
    assert_int_equal(dcd_options_set(&options, "policy", "lifo", NULL), 0);
    assert_int_equal(load_file("data=/d\npolicy=nonsense\n"), -EINVAL);
    assert_string_equal(options.data.path, "");
    assert_int_equal(dcd_options_set(&options, "config", "/no/such.conf", &error), -ENOENT);
    assert_false(options_given(&options, "config"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(many_forms_have_one_meaning),
        cmocka_unit_test(a_title_is_passed_over_aloud),
        cmocka_unit_test(a_bad_line_is_named),
        cmocka_unit_test(the_length_is_limited),
        cmocka_unit_test(the_command_line_wins_in_either_order),
        cmocka_unit_test(a_bad_file_changes_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
