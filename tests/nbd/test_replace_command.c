/* dcdctl replace and scrub, and the server's rule of one such job at a time. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "far_disk.h"
#include "server.h"

#define DISKS "data=data.img cache=cache.img cache-size=16M cache-kind=ssd create=true "
#define NEWCOMER "dcdctl replace dcd.ctl cache=new.img cache-size=24M cache-kind=ssd"
#define PLACE (8 * MIB)

static struct server server;

static struct nbd_handle *serve(const char *options)
{
    server = (struct server){0};
    file_create("data.img", 64 * MIB);
    return server_start(&server, "%s " HOLD_DIRTY, options);
}

static void expect_failure(const char *command, int status, const char *cause)
{
    const struct outcome *outcome = run("%s", command);
    assert_contains(outcome->err, cause);
    assert_int_equal(outcome->status, status);
}

static void wrong_usage_is_explained(void **state)
{
    static const char *const cases[][2] = {
        {"dcdctl replace cache=a", "give the disk's"},
        {"dcdctl replace a", "either cache= or mirror="},
        {"dcdctl replace a cache=b mirror-partition=1", "one at a time"},
        {"dcdctl replace a cache=b --froce", "did you mean '--force'"},
        {"dcdctl replace a mirorr=b", "mirror"},
        {"dcdctl replace a b", "is not an option"},
        {"echo cache=b > c; dcdctl replace a config=c", "reads no config file"},
        {"dcdctl scrub", "give the disk's"},
        {"dcdctl scrub a b", "give the disk's"},
    };
    (void)state;

    for (size_t i = 0; i < COUNT_OF(cases); i++)
        expect_failure(cases[i][0], 2, cases[i][1]);
}

static void the_advice_fits_the_config_file(void **state)
{
    (void)state;
    must("printf '%%s\\n' " DISKS "control=dcd.ctl > disk.conf");
    struct nbd_handle *client = serve("config=disk.conf");
    client_write(client, BLOCK_BYTES, PLACE, 1);

    const char *said =
        must("DCD_CONFIG_DIR=$PWD dcdctl replace disk 'cache=new one.img' cache-size=20M");
    assert_contains(said, "/disk.conf:\n  set     cache=\"/");
    assert_string_equal(strstr(said, "/new one.img\""),
                        "/new one.img\"\n  set     cache-size=20M\n  remove  cache-kind");
    file_expect("data.img", BLOCK_BYTES, PLACE, 1);

    assert_contains(must("dcdctl replace dcd.ctl cache=none"),
                    "  set     cache=none\n  remove  any of cache-offset, cache-size,");
    said = must("dcdctl status dcd.ctl");
    assert_contains(said, "Health      ok");
    assert_contains(said, "Cache       none; the disk of 64.0 MiB is served alone");
    assert_null(strstr(said, "Dirty"));
    assert_false(server_number(&server, "cache.present"));
    expect_failure("dcdctl replace dcd.ctl mirror=mirror.img", 1, "no cache to mirror");
    client_expect(client, BLOCK_BYTES, PLACE, 1);
    server_stop(&server);
}

/* Leaves a block dirty before a far disk that does not answer until it gets SIGCONT. */
static pid_t serve_stuck_disk(void)
{
    server = (struct server){0};
    file_create("data.img", 64 * MIB);
    pid_t far = far_start("file data.img");
    struct nbd_handle *client =
        server_start(&server, FAR_DISKS "cache-kind=ssd stall-timeout=200s " HOLD_DIRTY);
    client_write(client, BLOCK_BYTES, PLACE, 1);
    kill(far, SIGSTOP);
    return far;
}

static pid_t start_stuck_replace(void)
{
    pid_t replace = spawn("replace.log", NEWCOMER);
    EVENTUALLY(server_number(&server, "replacing") && server_number(&server, "draining"));
    return replace;
}

static void a_replace_runs_alone_and_again_after_a_signal(void **state)
{
    (void)state;
    pid_t far = serve_stuck_disk();
    pid_t replace = start_stuck_replace();
    expect_failure("dcdctl replace dcd.ctl mirror=other.img", 1, "a replace is running");
    expect_failure("dcdctl scrub dcd.ctl", 1, "a replace is running");
    assert_int_equal(access("other.img", F_OK), -1);

    assert_int_equal(end_process(replace, SIGINT), 130);
    assert_contains(file_text("replace.log"), "the cache stays as it was");
    assert_int_equal(server_number(&server, "cache.size_bytes"), 16 * MIB);

    /* This time the server learns of it only from the connection. */
    end_process(start_stuck_replace(), SIGKILL);
    EVENTUALLY(!server_number(&server, "replacing"));
    kill(far, SIGCONT);
    assert_contains(must(NEWCOMER), "  set     cache-size=24M");
    assert_int_equal(server_number(&server, "cache.size_bytes"), 24 * MIB);
    file_expect("data.img", BLOCK_BYTES, PLACE, 1);
    server_stop(&server);
}

static void a_stopping_server_calls_its_job_off(void **state)
{
    (void)state;
    pid_t far = serve_stuck_disk();
    pid_t replace = start_stuck_replace();
    server_disconnect(&server);
    send_signal(server.pid, SIGTERM);
    assert_int_equal(end_process(replace, 0), 1);
    assert_contains(file_text("replace.log"), "the server is stopping");
    expect_failure("dcdctl scrub dcd.ctl", 1, "the server is stopping");

    kill(far, SIGCONT);
    assert_int_equal(server_end(&server, 0), 0);
    file_expect("data.img", BLOCK_BYTES, PLACE, 1);
}

/* Spoils the block that holds the pattern of seed 1. */
static void rot(const char *path)
{
    char block[BLOCK_BYTES];
    char *log = malloc(16 * MIB);

    assert_non_null(log);
    fill_pattern(block, sizeof block, 1);
    file_read(path, log, 16 * MIB, 0);
    const char *found = memmem(log, 16 * MIB, block, sizeof block);
    assert_non_null(found);
    file_write(path, "rot", 3, (uint64_t)(found - log));
    free(log);
}

static void a_scrub_mends_or_lists(void **state)
{
    (void)state;
    struct nbd_handle *client = serve(DISKS);
    client_write(client, BLOCK_BYTES, PLACE, 1);
    assert_nbd(nbd_flush(client, 0));
    assert_contains(must("dcdctl replace dcd.ctl mirror=mirror.img"), "The mirror is now /");
    assert_contains(must("dcdctl status dcd.ctl"), "Mirror      16.0 MiB; no lag");
    assert_contains(must("dcdctl scrub dcd.ctl"), "No damage found.");

    rot("cache.img");
    assert_contains(must("dcdctl scrub dcd.ctl"), "4.00 KiB of the log was bad");
    assert_contains(must("dcdctl status --prometheus dcd.ctl | grep ^dcd_log_mended"), "} 4096");

    /* A new server has no good copy in memory either. */
    server_kill(&server);
    server_start(&server, DISKS "mirror=mirror.img " HOLD_DIRTY);
    rot("cache.img");
    rot("mirror.img");
    const struct outcome *outcome = run("dcdctl scrub dcd.ctl");
    assert_int_equal(outcome->status, 3);
    assert_contains(outcome->out, "4096 bytes at offset 8388608");
    assert_contains(outcome->out, "4.00 KiB of dirty data is damaged");
    server_kill(&server);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(wrong_usage_is_explained),
        scratch_test(the_advice_fits_the_config_file),
        scratch_test(a_replace_runs_alone_and_again_after_a_signal),
        scratch_test(a_stopping_server_calls_its_job_off),
        scratch_test(a_scrub_mends_or_lists),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
