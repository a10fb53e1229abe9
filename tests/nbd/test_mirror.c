/* A mirrored log, met through the real commands. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "refusal.h"

/* What is left to auto takes time to measure. */
#define MEASURED " cache-kind=ssd mirror-lag=0"
#define MIRRORED PAIR " mirror=mirror.img" MEASURED
#define INFO "dcdctl info --json "
#define VICTIM 7

static void make_dirty_mirrored(int signal)
{
    file_create("data.img", 16 * MIB);
    leave_dirty(MIRRORED " cache-size=16M create=true", signal);
}

static void expect_dirty_blocks(struct nbd_handle *client)
{
    for (unsigned block = 0; block < DIRTY_BLOCKS; block++)
        client_expect(client, BLOCK_BYTES, dirty_offset(block), block);
}

static void expect_at_home(uint64_t data_offset)
{
    for (unsigned block = 0; block < DIRTY_BLOCKS; block++)
        file_expect("data.img", BLOCK_BYTES, data_offset + dirty_offset(block), block);
}

static void expect_read_only(const char *options)
{
    struct server server = {0};
    char before[COMMAND_BYTES];
    (void)snprintf(before, sizeof before, "%.4000s", must("stat -c '%%n %%y' ./*.img"));
    expect_dirty_blocks(server_start(&server, "%s read-only=true", options));
    server_stop(&server);
    assert_string_equal(must("stat -c '%%n %%y' ./*.img"), before);
}

static void the_offline_commands_take_both_copies(void **state)
{
    (void)state;
    make_dirty_mirrored(SIGKILL);
    assert_contains(must(INFO MIRRORED), "\"state\": \"current\"");
    assert_int_equal(json_number_at(must(INFO "cache=mirror.img"), "dirty_bytes"),
                     DIRTY_BLOCKS * BLOCK_BYTES);
    assert_string_equal(must("dcdctl check " MIRRORED), "No damage found.");
    expect_read_only(MIRRORED);
    must_refuse("mirror.img holds", "--discard-dirty",
                "dcdctl format data=data.img cache=new.img cache-size=16M mirror=mirror.img");
    must_refuse("the other is not given", "degraded=true", "dcdctl drain " PAIR);
    must("dcdctl drain " MIRRORED);
    expect_at_home(0);
    assert_int_equal(json_number_at(must(INFO "cache=mirror.img"), "dirty_bytes"), 0);
}

static void a_lost_copy_needs_consent_and_is_filled_when_it_comes_back(void **state)
{
    static const char *const halves[] = {"cache.img", "mirror.img"};
    struct server server = {0};
    (void)state;
    make_dirty_mirrored(SIGKILL);
    for (unsigned lost = 0; lost < COUNT_OF(halves); lost++) {
        must("mv %s away", halves[lost]);
        must_refuse(halves[lost], "degraded=true", SERVE MIRRORED);
        must_refuse(halves[lost], "degraded=true", SERVE MIRRORED " cache-size=16M create=true");
        const struct outcome *outcome = run("dcdctl check " MIRRORED);
        assert_int_equal(outcome->status, 3);
        assert_contains(outcome->err, "nothing is lost");
        expect_read_only(MIRRORED " degraded=true");

        struct nbd_handle *client =
            server_start(&server, MIRRORED " degraded=true create=true " HOLD_DIRTY);
        assert_contains(must("dcdctl status --json dcd.ctl"), "\"degraded\"");
        client_write(client, BLOCK_BYTES, MIB, 100 + lost);
        assert_nbd(nbd_flush(client, 0));
        server_kill(&server);

        must("test ! -e %s && mv away %s", halves[lost], halves[lost]);
        must_refuse("out of date", "other copy", SERVE "data=data.img cache=%s degraded=true",
                    halves[lost]);
        client = server_start(&server, MIRRORED " " HOLD_DIRTY);
        client_expect(client, BLOCK_BYTES, MIB, 100 + lost);
        EVENTUALLY(strstr(file_text(server.log), "is up to date"));
        server_kill(&server);
    }
    must("dcdctl drain data=data.img cache=mirror.img degraded=true");
    expect_at_home(0);
    file_expect("data.img", BLOCK_BYTES, MIB, 101);
}

static void halves_that_do_not_belong_together_are_refused(void **state)
{
    (void)state;
    make_dirty_mirrored(SIGKILL);
    file_create("other.img", 16 * MIB);
    must("dcdctl format data=other.img cache=cache2.img cache-size=16M mirror=mirror2.img");
    must_refuse("not the two halves", "dcdctl info",
                SERVE PAIR " mirror=mirror2.img degraded=true");
    must_refuse("is the mirror of", "Swap",
                SERVE "data=data.img cache=mirror.img mirror=cache.img");
    must_refuse("neither the cache", "bring one", INFO "cache=gone.img mirror=lost.img");
    must_refuse("there is none", "degraded=true",
                SERVE "data=data.img cache=none mirror=mirror.img");

    /* Each goes on alone before a disk of its own, so that neither gets a note. */
    must("cp data.img copy.img && dcdctl drain " PAIR " degraded=true && rm -rf state && "
         "dcdctl drain data=copy.img cache=mirror.img degraded=true && cp data.img third.img && "
         "cmp data.img copy.img && rm -rf state");
    must_refuse("each been used without the other", "check the file system",
                SERVE "data=third.img cache=cache.img mirror=mirror.img");
}

/* The image has the data disk at 1M and the mirror at 18M, with a pattern before and after that. */
static void use_mirror_in_image(const char *regions)
{
    char options[256];
    char *pattern = test_malloc(MIB);
    fill_pattern(pattern, MIB, 99);
    file_write("data.img", pattern, MIB, 17 * MIB);
    file_write("data.img", pattern, MIB, 34 * MIB);
    test_free(pattern);

    (void)snprintf(options, sizeof options, PAIR " %s" MEASURED, regions);
    must("dcdctl format %s cache-size=16M", options);
    leave_dirty(options, SIGKILL);
    assert_contains(must(INFO "data=data.img data-offset=1M data-size=16M cache=cache.img"),
                    "\"state\": \"not_given\"");
    must("dcdctl check %s && rm cache.img", options);
    must_refuse("cache.img", "degraded=true", "dcdctl drain %s", options);
    assert_contains(must(INFO "%s", options), "\"cache_state\": \"missing\"");
    (void)snprintf(options, sizeof options, PAIR " %s degraded=true" MEASURED, regions);
    expect_read_only(options);
    must("dcdctl drain %s", options);
    expect_at_home(MIB);
    file_expect("data.img", MIB, 17 * MIB, 99);
    file_expect("data.img", MIB, 34 * MIB, 99);
}

static void a_mirror_at_an_offset_of_the_data_disk_outlives_the_cache(void **state)
{
    (void)state;
    file_create("data.img", 40 * MIB);
    use_mirror_in_image("data-offset=1M data-size=16M mirror-offset=18M");
}

static void so_does_one_in_a_partition(void **state)
{
    (void)state;
    need_program("sfdisk");
    file_create("data.img", 40 * MIB);
    must("printf 'label: gpt\\n1M,16M\\n18M,16M\\n' | sfdisk -q --no-tell-kernel data.img");
    use_mirror_in_image("data-partition=1 mirror-partition=2");
}

static void an_unfit_mirror_is_refused_by_format_and_by_replace(void **state)
{
    static const struct {
        const char *options, *cause, *remedy;
    } cases[] = {
        {"mirror=tiny.img", "too small", "size of the cache"},
        {"mirror=small.img", "too small", "larger mirror"},
        {"mirror=data.img", "overlap", "mirror-offset"},
        {"mirror=new.img", "overlap", "lost together"},
        {"mirror=swap.img", "holds swap", "--force"},
        {"mirror-partition=2", "no MBR or GPT", "mirror-offset"},
        {"mirror=/dev/no-such-disk", "does not exist", "attached"},
        {"mirror=busy.img", "in use", "stop that first"},
    };
    struct server other = {.name = "other"};
    struct server server = {0};
    (void)state;
    need_program("mkswap");
    must("truncate -s 8M tiny.img && truncate -s 16M small.img && "
         "truncate -s 20M data.img swap.img busy.img && mkswap swap.img");
    server_start(&other, "data=busy.img cache=none");
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        must_refuse(cases[i].cause, cases[i].remedy,
                    "dcdctl format data=data.img cache=new.img cache-size=20M %s",
                    cases[i].options);

    /* Its cache is no *.img, since a server writes to that by itself. */
    server_start(&server, "data=data.img cache=cache cache-size=20M create=true" MEASURED);
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        must_refuse(cases[i].cause, cases[i].remedy, "dcdctl replace dcd.ctl %s",
                    strstr(cases[i].options, "new.img") ? "mirror=cache" : cases[i].options);
    assert_false(server_number(&server, "mirror.present"));
    must("dcdctl replace dcd.ctl --force mirror=swap.img");
    assert_true(server_number(&server, "mirror.present"));
    server_stop(&server);
    server_stop(&other);
}

static void rot(const char *path, unsigned block)
{
    flip_bit(path, place_of_block(path, block) + 1000);
}

static void a_rotted_block_is_mended_by_a_read_and_by_a_scrub(void **state)
{
    struct server server = {0};
    (void)state;
    make_dirty_mirrored(SIGTERM);
    rot("cache.img", VICTIM);
    rot("cache.img", VICTIM + 1);
    rot("mirror.img", VICTIM + 2);
    assert_contains(run("dcdctl check " MIRRORED)->err, "run dcdctl scrub");

    struct nbd_handle *client = server_start(&server, MIRRORED " on-exit=keep " HOLD_DIRTY);
    client_expect(client, BLOCK_BYTES, dirty_offset(VICTIM), VICTIM);
    assert_int_equal(server_number(&server, "log.mended_bytes"), BLOCK_BYTES);
    must("dcdctl scrub dcd.ctl");
    assert_int_equal(server_number(&server, "log.mended_bytes"), 3 * BLOCK_BYTES);
    server_stop(&server);
    must("dcdctl check " PAIR " && dcdctl check data=data.img cache=mirror.img");
}

static void with_no_mirror_a_scrub_lists_damaged_dirty_data(void **state)
{
    struct server server = {0};
    char line[64];
    (void)state;
    make_pair();
    leave_dirty(PAIR, SIGTERM);
    rot("cache.img", VICTIM);
    struct nbd_handle *client = server_start(&server, PAIR " " HOLD_DIRTY);
    const struct outcome *outcome = run("dcdctl scrub dcd.ctl");
    (void)snprintf(line, sizeof line, "4096 bytes at offset %" PRIu64, dirty_offset(VICTIM));
    assert_int_equal(outcome->status, 3);
    assert_contains(outcome->out, line);
    client_write(client, BLOCK_BYTES, dirty_offset(VICTIM), VICTIM);
    assert_contains(must("dcdctl scrub dcd.ctl"), "No damage found.");
    server_stop(&server);
    expect_at_home(0);
}

static void either_copy_may_fail_in_use_and_be_put_back(void **state)
{
    static const char *const roles[] = {"cache", "mirror"};
    struct server server = {0};
    (void)state;
    must("truncate -s 16M data.img cache mirror");
    const char *const devices[] = {loop_attach("cache"), loop_attach("mirror")};
    struct nbd_handle *client =
        server_start(&server, "data=data.img cache=%s mirror=%s create=true " HOLD_DIRTY MEASURED,
                     devices[0], devices[1]);
    for (unsigned side = 0; side < COUNT_OF(roles); side++) {
        char problem[32];
        client_write(client, BLOCK_BYTES, dirty_offset(2 * side), 2 * side);
        assert_nbd(nbd_flush(client, 0));
        must("cp %s before && truncate -s 0 %s && losetup -c %s", roles[side], roles[side],
             devices[side]);
        client_write(client, BLOCK_BYTES, dirty_offset(2 * side + 1), 2 * side + 1);
        assert_nbd(nbd_flush(client, 0));
        client_expect(client, BLOCK_BYTES, dirty_offset(2 * side), 2 * side);
        (void)snprintf(problem, sizeof problem, "\"%s_failed\"", roles[side]);
        assert_contains(must("dcdctl status --json dcd.ctl"), problem);

        must("cat before >%s && losetup -c %s", roles[side], devices[side]);
        must("dcdctl replace dcd.ctl %s=%s", roles[side], devices[side]);
        assert_contains(must("dcdctl status --json dcd.ctl"), "\"ok\"");
    }
    server_kill(&server);
    must("dcdctl drain data=data.img cache=%s degraded=true", devices[1]);
    for (unsigned block = 0; block < 2 * COUNT_OF(roles); block++)
        file_expect("data.img", BLOCK_BYTES, dirty_offset(block), block);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(the_offline_commands_take_both_copies),
        scratch_test(a_lost_copy_needs_consent_and_is_filled_when_it_comes_back),
        scratch_test(halves_that_do_not_belong_together_are_refused),
        scratch_test(a_mirror_at_an_offset_of_the_data_disk_outlives_the_cache),
        scratch_test(so_does_one_in_a_partition),
        scratch_test(an_unfit_mirror_is_refused_by_format_and_by_replace),
        scratch_test(a_rotted_block_is_mended_by_a_read_and_by_a_scrub),
        scratch_test(with_no_mirror_a_scrub_lists_damaged_dirty_data),
        scratch_test(either_copy_may_fail_in_use_and_be_put_back),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
