/* Bad input is refused before any write, by the plugin and by dcdctl alike. */
#include "refusal.h"

struct bad_case {
    const char *options, *cause, *remedy;
};

/* With create=true, so that each could have written. */
static void expect_all_refused(const struct bad_case *cases, size_t count)
{
    for (const struct bad_case *bad = cases; bad < cases + count; bad++) {
        if (!is_sanitized())
            must_refuse(bad->cause, bad->remedy, SERVE "create=true %s", bad->options);
        must_refuse(bad->cause, bad->remedy, "dcdctl format %s", bad->options);
    }
}

static void bad_options(void **state)
{
    (void)state;
    static const struct bad_case cases[] = {
        {PAIR " polcy=lru", "polcy", "policy"},
        {PAIR " policy=stak", "stak", "stack"},
        {PAIR " cache-size=12x", "12x", "such as"},
        {PAIR " cache-size=-1", "-1", "such as"},
        {PAIR " high-water=101", "101", "100%"},
        {PAIR " cache-size=1M", "1M", "16M"},
        {PAIR " config=none.conf", "none.conf", "No such file"},
        {"cache=cache.img", "no data disk", "data="},
        {"data=data.img", "no cache", "cache="},
    };
    file_create("data.img", MIB);
    expect_all_refused(cases, COUNT_OF(cases));
}

static void bad_devices(void **state)
{
    (void)state;
    static const struct bad_case cases[] = {
        {"data=none.img cache=cache.img", "none.img: No such file", "check the path"},
        {"data=empty.img cache=cache.img", "is empty", "truncate"},
        {"data=. cache=cache.img", "a directory", "regular file"},
        {"data=pipe cache=cache.img", "not a disk", "regular file"},
        {"data=data.img cache=pipe", "not a disk", "regular file"},
        {"data=data.img cache=small.img", "too small", "16M"},
        {"data=data.img cache=empty.img", "is empty", "truncate"},
        {"data=data.img cache=none/cache.img", "cannot create", "folder that exists"},
        {"data=data.img cache=link", "link to something missing", "attach"},
        {"data=data.img cache=/dev/dcd-test-absent", "does not exist", "attached"},
        {PAIR " cache-size=900T", "has only", "smaller cache-size"},
        {PAIR " data-offset=1M", "has only 1048576 bytes", "data-offset"},
        {PAIR " data-size=2M", "has only 1048576 bytes", "data-size"},
        {"data=data.img cache=small.img cache-size=16M", "has only", "cache-size"},
    };
    must("truncate -s 1M data.img small.img && touch empty.img && mkfifo pipe && ln -s gone link");
    expect_all_refused(cases, COUNT_OF(cases));
}

static void bad_partitions(void **state)
{
    (void)state;
    static const struct bad_case cases[] = {
        {"data=disk.img data-partition=3 cache-partition=1", "no partition 3", "one of 1, 2, 5"},
        {"data=disk.img data-partition=1 cache-partition=4", "no partition 4", "one of 1, 2, 5"},
        {"data=disk.img data-partition=2 cache-partition=1", "extended", "from 5 up"},
        {"data=disk.img data-partition=1 cache-partition=5", "too small", "16M"},
        {"data=disk.img data-partition=1 cache-partition=1", "overlap", "data-partition"},
        {"data=disk.img cache-partition=1", "overlap", "data-partition"},
        {PAIR " data-partition=1", "no MBR or GPT", "data-offset"},
        {"data=cut.img data-partition=1 cache=cache.img", "past the end", "restore"},
    };
    need_program("sfdisk");
    must("truncate -s 20M disk.img && truncate -s 1M data.img && "
         "printf '2048,32768\\n34816,,5\\n36864,2048\\n' | sfdisk -q --no-tell-kernel disk.img && "
         "head -c 2M disk.img >cut.img");
    expect_all_refused(cases, COUNT_OF(cases));
}

static void a_missing_or_blank_cache_is_not_made_unasked(void **state)
{
    (void)state;
    static const char *const commands[] = {SERVE, "dcdctl info", "dcdctl check", "dcdctl drain"};
    file_create("data.img", MIB);
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        must_refuse("does not exist", "dcdctl format", "%s " PAIR, commands[i]);
    must_refuse("does not exist", "dcdctl format", "dcdctl drain create=true " PAIR);
    file_create("cache.img", 16 * MIB);
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        must_refuse("cache.img", "dcdctl format", "%s " PAIR, commands[i]);
}

static void a_cache_with_unknown_data_is_not_blank(void **state)
{
    (void)state;
    file_create("data.img", MIB);
    for (uint64_t offset = MIB - 1; offset < 16 * MIB; offset += 15 * MIB) {
        file_create("cache.img", 16 * MIB);
        file_write("cache.img", "x", 1, offset);
        must_refuse("cache.img", "--force", SERVE PAIR " create=true");
        must_refuse("cache.img", "--force", "dcdctl format " PAIR);
    }
}

static void too_little_memory(void **state)
{
    (void)state;
    if (is_sanitized())
        skip_because("sanitizers cannot run under a limit on address space");
    file_create("data.img", MIB);
    file_create("huge", 500 * GIB);
    /* Should the check ever fail, the limit on file size keeps the disk from filling. */
    must_refuse("too little memory: a cache of 500 GiB needs", "ulimit -v",
                "ulimit -v 600000; ulimit -f 4096; " SERVE "data=data.img cache=huge create=true");
    assert_string_equal(must("stat -c %%b huge"), "0");
    make_pair();
    must_refuse("needs", "smaller cache", "ulimit -d 30000; dcdctl drain " PAIR);
}

static void a_late_refusal_leaves_no_new_cache(void **state)
{
    (void)state;
    file_create("data.img", MIB);
    must_refuse("none/dcd.ctl", "", SERVE PAIR " create=true cache-size=16M control=none/dcd.ctl");
    file_create("cache.img", 0);
    assert_contains(run(SERVE PAIR " create=true cache-size=16M control=none/dcd.ctl")->err,
                    "none/dcd.ctl");
    assert_string_equal(must("stat -c %%s cache.img"), "0");
    assert_string_equal(must(SERVE PAIR " create=true cache-size=16M"), "1048576");
}

static void bad_command_lines(void **state)
{
    (void)state;
    static const struct bad_case cases[] = {
        {"fromat", "fromat", "did you mean 'format'"},
        {"format --forse " PAIR, "--forse", "did you mean '--force'"},
        {"format --data=data.img", "--data", "try 'data=data.img'"},
        {"info --force " PAIR, "--force", "Usage: dcdctl info"},
        {"check", "data=", "Usage: dcdctl check"},
        {"format data.img", "data.img", "="},
        {"", "Usage", "--help"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const struct outcome *outcome = run("dcdctl %s", cases[i].options);
        assert_int_equal(outcome->status, 2);
        assert_contains(outcome->err, cases[i].cause);
        assert_contains(outcome->err, cases[i].remedy);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(bad_options),
        scratch_test(bad_devices),
        scratch_test(bad_partitions),
        scratch_test(a_missing_or_blank_cache_is_not_made_unasked),
        scratch_test(a_cache_with_unknown_data_is_not_blank),
        scratch_test(too_little_memory),
        scratch_test(a_late_refusal_leaves_no_new_cache),
        scratch_test(bad_command_lines),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
