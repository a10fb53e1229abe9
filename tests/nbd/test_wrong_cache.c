/* A data disk behind a cache that is not its own: one that was lost, or swapped with another. */
#include <stdio.h>
#include <sys/xattr.h>

#include "far_disk.h"
#include "refusal.h"

#define CREATE " cache-size=16M create=true"
#define REFUSE " other-disk=refuse"
#define SPARE "data=data.img cache=spare.img"
#define INCOMPLETE "may be incomplete"

static void need_attributes(void)
{
    file_create("trial", 0);
    if (setxattr("trial", "user.trial", "", 0, 0))
        skip_because("the scratch folder has no extended attributes");
}

/* What a command that succeeds says of the disks. Other warnings depend on the machine. */
static const char *warnings_of(const char *command, const char *options)
{
    must("%s %s 2>said", command, options);
    return run("grep -v 'could hang when\\|volatile memory\\|not available' said")->out;
}

static void expect_silent_start(const char *options)
{
    assert_string_equal(warnings_of(SERVE, options), "");
}

static void leave_dirty_beside_a_spare(void)
{
    need_attributes();
    make_pair();
    must("dcdctl format " SPARE " cache-size=16M");
    leave_dirty(PAIR, SIGKILL);
}

static void healthy_starts_are_silent_and_leave_nothing(void **state)
{
    (void)state;
    char names[256];
    need_attributes();
    file_create("data.img", 16 * MIB);
    expect_silent_start(PAIR CREATE REFUSE);
    leave_dirty(PAIR, SIGKILL);
    expect_silent_start(PAIR CREATE REFUSE " on-exit=keep " HOLD_DIRTY);
    must("mv cache.img renamed.img");
    expect_silent_start("data=data.img cache=renamed.img" REFUSE);
    assert_int_equal(listxattr("data.img", names, sizeof names),
                     listxattr("renamed.img", names, sizeof names));
    must("test ! -e \"$DCD_STATE_DIR\"");
    assert_string_equal(warnings_of("dcdctl format", SPARE " cache-size=16M"), "");
    expect_silent_start(SPARE REFUSE);
}

static void a_lost_cache_is_named_once(void **state)
{
    (void)state;
    static const int signals[] = {SIGKILL, SIGTERM};
    need_attributes();
    make_pair();
    for (size_t i = 0; i < COUNT_OF(signals); i++) {
        char id[32];
        leave_dirty(PAIR, signals[i]);
        (void)snprintf(id, sizeof id, "%.16s",
                       must("dcdctl info " PAIR " | awk '/^Identity/ { print $2 }'"));
        must("rm cache.img");
        must_refuse(INCOMPLETE, "dcdctl format", SERVE PAIR CREATE REFUSE);
        const char *said = warnings_of(SERVE, PAIR CREATE);
        assert_contains(said, INCOMPLETE);
        assert_contains(said, id);
        assert_contains(said, "/cache.img");
        expect_silent_start(PAIR CREATE REFUSE);
    }
}

static void formatting_another_cache_warns_and_settles_it(void **state)
{
    (void)state;
    leave_dirty_beside_a_spare();
    assert_contains(warnings_of("dcdctl format", SPARE REFUSE), INCOMPLETE);
    expect_silent_start(SPARE REFUSE);
}

static void formatting_the_same_cache_is_silent(void **state)
{
    (void)state;
    leave_dirty_beside_a_spare();
    assert_string_equal(warnings_of("dcdctl format --discard-dirty", PAIR), "");
    expect_silent_start(PAIR REFUSE);
}

static void another_cache_is_refused_until_it_is_accepted(void **state)
{
    (void)state;
    leave_dirty_beside_a_spare();
    for (int round = 0; round < 2; round++) {
        must_refuse("/cache.img", "--accept-disk", SERVE SPARE REFUSE);
        must_refuse("/cache.img", "--accept-disk", "dcdctl drain " SPARE REFUSE);
        must_refuse("/cache.img", "--accept-disk", "dcdctl check --accept-loss " SPARE REFUSE);
    }
    assert_contains(must("dcdctl check --accept-disk " SPARE REFUSE), "will be missing");
    expect_silent_start(SPARE REFUSE);
}

static void looking_through_the_wrong_cache_forgets_nothing(void **state)
{
    (void)state;
    static const char *const commands[] = {"dcdctl info", "dcdctl check", "dcdctl drain"};
    leave_dirty_beside_a_spare();
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        assert_contains(warnings_of(commands[i], SPARE), INCOMPLETE);
    assert_contains(warnings_of(SERVE, SPARE), INCOMPLETE);
    assert_contains(warnings_of(SERVE, SPARE " read-only=true"), INCOMPLETE);
    must_refuse(INCOMPLETE, "--accept-disk", SERVE SPARE REFUSE);
    expect_served(PAIR REFUSE);
    assert_string_equal(warnings_of("dcdctl info", SPARE), "");
}

static void each_region_of_a_file_has_its_own_cache(void **state)
{
    (void)state;
    need_attributes();
    file_create("data.img", 32 * MIB);
    leave_dirty(PAIR CREATE " data-size=16M", SIGKILL);
    expect_silent_start(SPARE CREATE REFUSE " data-offset=16M");
    must("rm cache.img");
    must_refuse(INCOMPLETE, "dcdctl format", SERVE PAIR CREATE REFUSE " data-size=16M");
}

static void the_mark_is_seen_through_a_loop_device(void **state)
{
    (void)state;
    leave_dirty_beside_a_spare();
    must_refuse(INCOMPLETE, "--accept-disk", SERVE "data=%s cache=spare.img" REFUSE,
                loop_attach("data.img"));
}

static void a_long_or_odd_name_stays_one_line_of_text(void **state)
{
    (void)state;
    need_attributes();
    file_create("data.img", 16 * MIB);
    leave_dirty("data=data.img 'cache=ééééééééééééééééééééééééé\n%s.img'" CREATE, SIGKILL);
    must_refuse("then ...é", "é?%s.img", SERVE PAIR CREATE REFUSE);
}

static void creating_a_cache_for_a_disk_with_data_warns(void **state)
{
    (void)state;
    file_create("data.img", 16 * MIB);
    far_start("file data.img");
    expect_silent_start(FAR_DISKS);
    must("rm cache.img");
    file_write("data.img", "data", 4, 1000);
    assert_contains(warnings_of(SERVE, FAR_DISKS), "not blank");
    expect_silent_start(FAR_DISKS);
    assert_contains(warnings_of(SERVE, SPARE CREATE), "not blank");
}

/* Remote disks carry no mark, so it is the clean cache that knows its own. */
static void a_clean_cache_notices_another_disk(void **state)
{
    (void)state;
    need_program("mkfs.ext4");
    must("truncate -s 16M data.img far.img && mkfs.ext4 -qF data.img && mkfs.ext4 -qF far.img");
    must("dcdctl format " PAIR " cache-size=16M && " SERVE PAIR " && e2label data.img changed");
    expect_silent_start(PAIR REFUSE);

    far_start("file far.img");
    must_refuse("another", "--accept-disk", SERVE FAR_DISKS REFUSE);
    must_refuse("another", "--accept-disk", SERVE FAR_DISKS REFUSE);
    assert_contains(warnings_of(SERVE, FAR_DISKS), "another");
    expect_silent_start(FAR_DISKS REFUSE);

    must_refuse("another", "--accept-disk", SERVE PAIR REFUSE);
    must("dcdctl check --accept-disk " PAIR REFUSE);
    expect_silent_start(PAIR REFUSE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(healthy_starts_are_silent_and_leave_nothing),
        scratch_test(a_lost_cache_is_named_once),
        scratch_test(formatting_another_cache_warns_and_settles_it),
        scratch_test(formatting_the_same_cache_is_silent),
        scratch_test(another_cache_is_refused_until_it_is_accepted),
        scratch_test(looking_through_the_wrong_cache_forgets_nothing),
        scratch_test(each_region_of_a_file_has_its_own_cache),
        scratch_test(the_mark_is_seen_through_a_loop_device),
        scratch_test(a_long_or_odd_name_stays_one_line_of_text),
        scratch_test(creating_a_cache_for_a_disk_with_data_warns),
        scratch_test(a_clean_cache_notices_another_disk),
    };
    /* Each start is slow under a sanitizer, so that gets a sample. */
    if (is_sanitized())
        cmocka_set_test_filter("a_l*");
    return cmocka_run_group_tests(tests, NULL, NULL);
}
