/* The whole server in front of a remote data disk that is slow, fails, goes away and changes. */
#include <errno.h>
#include <signal.h>
#include <string.h>

#include "far_disk.h"
#include "steady_load.h"

#define SPOT (32 * MIB) /* beyond the load */
#define SPOTS 20
#define SPOT_STRIDE (64 * KIB)

static struct server server;
static struct nbd_handle *client;
static pid_t far;

static void serve(const char *far_arguments, const char *options)
{
    server = (struct server){0};
    file_create("data.img", 64 * MIB);
    far = far_start(far_arguments);
    client = server_start(&server, FAR_DISKS "%s", options);
}

/* Set at the start, this would also shorten the server's deadline, which a busy machine misses. */
static void lose_patience_soon(void)
{
    must("dcdctl set dcd.ctl stall-timeout=500ms");
}

static void write_spots(uint64_t seed)
{
    for (uint64_t i = 0; i < SPOTS; i++)
        client_write(client, BLOCK_BYTES, SPOT + i * SPOT_STRIDE, seed * SPOTS + i);
    assert_nbd(nbd_flush(client, 0));
}

static void expect_spots_served(uint64_t seed)
{
    for (uint64_t i = 0; i < SPOTS; i++)
        client_expect(client, BLOCK_BYTES, SPOT + i * SPOT_STRIDE, seed * SPOTS + i);
}

static void expect_spots_home(uint64_t seed)
{
    for (uint64_t i = 0; i < SPOTS; i++)
        file_expect("data.img", BLOCK_BYTES, SPOT + i * SPOT_STRIDE, seed * SPOTS + i);
}

static bool has_problem(const char *name)
{
    return run("dcdctl status --prometheus dcd.ctl | grep 'problem=\"%s\"} 1'", name)->status == 0;
}

static void drain_eventually(void)
{
    EVENTUALLY(run("dcdctl drain dcd.ctl")->status == 0);
}

static void a_slow_server_gets_everything(void **state)
{
    (void)state;
    serve("--filter=delay file data.img rdelay=5ms wdelay=5ms", "high-water=20 low-water=10");
    load_start(&server);
    load_await(1000);
    load_stop();
    server_stop(&server);
    load_expect_in("data.img");
}

static void a_daemon_finds_its_server_after_the_fork(void **state)
{
    (void)state;
    need_program("nbdcopy");
    file_create("data.img", 64 * MIB);
    far_start("file data.img");
    must("head -c 3145728 /dev/urandom > source; $NBDKIT -U - \"$PLUGIN\" " FAR_DISKS
         "--run 'nbdcopy --flush source \"$uri\" && nbdcopy \"$uri\" copy'");
    must("cmp -n 3145728 source data.img && cmp copy data.img");
}

static void writes_land_in_the_log_while_the_server_is_away(void **state)
{
    (void)state;
    serve("file data.img", "idle=10ms");
    lose_patience_soon();
    end_process(far, SIGKILL);
    write_spots(1);
    client_write(client, MIB, 8 * MIB, 7); /* It would bypass the log. */
    assert_nbd(nbd_flush(client, 0));
    EVENTUALLY(has_problem("data_away"));
    assert_contains(must("dcdctl status dcd.ctl"), "degraded");
    expect_spots_served(1);

    char uncached[BLOCK_BYTES];
    assert_int_equal(nbd_pread(client, uncached, sizeof uncached, 60 * MIB, 0), -1);
    assert_int_equal(nbd_get_errno(), EIO);
    assert_int_equal(run("dcdctl drain dcd.ctl")->status, 1);

    far_start("file data.img");
    EVENTUALLY(server_number(&server, "dirty_bytes") == 0);
    assert_contains(must("dcdctl status dcd.ctl"), "Health      ok");
    assert_true(server_number(&server, "data.reconnects") >= 1);
    expect_spots_home(1);
    file_expect("data.img", MIB, 8 * MIB, 7);
    server_stop(&server);
}

static void an_idle_server_can_stop_and_is_missed(void **state)
{
    (void)state;
    serve("file data.img", "");
    assert_int_equal(end_process(far, SIGTERM), 0);
    EVENTUALLY(has_problem("data_away"));
    far_start("file data.img");
    EVENTUALLY(!has_problem("data_away"));
    server_stop(&server);
}

static void a_read_outlives_a_restart(void **state)
{
    (void)state;
    serve("file data.img", "read-cache=off");
    write_spots(1);
    must("dcdctl drain dcd.ctl");
    end_process(far, SIGKILL);
    far_start("file data.img");
    expect_spots_served(1);
    server_stop(&server);
}

static void what_was_not_flushed_is_sent_again(void **state)
{
    (void)state;
    /* This server takes writes into its cache, and its flush never ends. */
    serve("--filter=log --filter=cache --filter=delay file data.img cache=writeback wdelay=600 "
          "logfile=requests.log",
          HOLD_DIRTY);
    write_spots(1);
    pid_t drain = spawn("drain.log", "dcdctl drain dcd.ctl");
    EVENTUALLY(run("sed -n '/[.]Write .*return=0/,$p' requests.log | grep ' Flush'")->status == 0);
    end_process(far, SIGKILL);
    must("cmp -n 64M data.img /dev/zero");

    far = far_start(FAR_VOLATILE);
    assert_int_equal(end_process(drain, 0), 0);
    expect_spots_home(1);
    server_stop(&server);
}

static void a_bypassed_write_is_flushed_before_its_reply(void **state)
{
    (void)state;
    serve(FAR_VOLATILE, "bypass=64K");
    client_write(client, MIB, SPOT, 1);
    assert_int_equal(server_number(&server, "client.bypassed_bytes"), MIB);
    end_process(far, SIGKILL);
    file_expect("data.img", MIB, SPOT, 1);
    assert_nbd(nbd_flush(client, 0));
    server_kill(&server);
}

static void restarts_under_load_lose_nothing(void **state)
{
    (void)state;
    serve(FAR_VOLATILE, "high-water=10 low-water=2");
    load_start(&server);
    for (int restart = 0; restart < 4; restart++) {
        load_await(400);
        end_process(far, SIGKILL);
        far = far_start(FAR_VOLATILE);
    }
    load_await(400);
    load_stop();
    server_stop(&server);
    end_process(far, SIGKILL);
    load_expect_in("data.img");
}

static void a_stopped_server_is_given_up_and_found_again(void **state)
{
    (void)state;
    serve("file data.img", "stall-timeout=4s idle=10ms");
    kill(far, SIGSTOP);
    write_spots(1);
    EVENTUALLY(has_problem("data_away"));
    write_spots(2);
    kill(far, SIGCONT);
    drain_eventually();
    expect_spots_home(2);
    server_kill(&server);
}

static void refused_writes_stay_dirty_and_are_named(void **state)
{
    (void)state;
    serve("--filter=error file data.img error=ENOSPC error-pwrite-rate=1 error-pwrite-file=full",
          HOLD_DIRTY);
    lose_patience_soon();
    must("touch full");
    write_spots(1);
    const struct outcome *outcome = run("dcdctl drain dcd.ctl");
    assert_int_equal(outcome->status, 1);
    assert_contains(outcome->out, "4096 bytes at offset 33554432: ");
    assert_true(has_problem("data_refused"));
    expect_spots_served(1);

    must("rm full");
    drain_eventually();
    assert_false(has_problem("data_refused"));
    expect_spots_home(1);
    server_kill(&server);
}

static void another_disk_is_never_written(void **state)
{
    static const char *const strangers[] = {
        "truncate -s 64M other.img; echo another disk | dd of=other.img conv=notrunc",
        "rm other.img; truncate -s 48M other.img",
    };
    char uncached[BLOCK_BYTES];
    (void)state;

    serve("file data.img", HOLD_DIRTY);
    lose_patience_soon();
    write_spots(1);
    for (size_t i = 0; i < COUNT_OF(strangers); i++) {
        end_process(far, SIGKILL);
        must("%s; rm -f requests.log", strangers[i]);
        far = far_start("--filter=log file other.img logfile=requests.log");
        EVENTUALLY(run("dcdctl drain dcd.ctl")->status == 1 &&
                   strstr(file_text("requests.log"), " Connect "));
        client_write(client, MIB, 8 * MIB, 7);
        assert_int_equal(nbd_pread(client, uncached, sizeof uncached, 40 * MIB, 0), -1);
        assert_true(has_problem("data_away"));
        assert_int_equal(run("grep -E ' (Write|Zero|Trim) ' requests.log")->status, 1);
    }

    end_process(far, SIGKILL);
    must("truncate -s 80M data.img"); /* The right disk may have grown. */
    far_start("file data.img");
    EVENTUALLY(!has_problem("data_away")); /* with no request to prompt it */
    drain_eventually();
    expect_spots_home(1);
    server_kill(&server);
}

static void the_size_stays_when_the_disk_grows(void **state)
{
    (void)state;
    serve("file data.img", HOLD_DIRTY);
    write_spots(1);
    end_process(far, SIGKILL);
    must("truncate -s 80M data.img");
    far_start("file data.img");
    drain_eventually();
    assert_true(server_number(&server, "data.reconnects") >= 1);
    assert_int_equal(nbd_get_size(server_connect(&server)), 64 * MIB);
    server_stop(&server);

    client = server_start(&server, FAR_DISKS "%s", HOLD_DIRTY);
    assert_int_equal(nbd_get_size(client), 80 * MIB);
    expect_spots_served(1);
    server_stop(&server);
}

static void a_stop_without_the_server_fails_and_keeps_the_data(void **state)
{
    (void)state;
    serve("file data.img", HOLD_DIRTY);
    lose_patience_soon();
    write_spots(1);
    end_process(far, SIGKILL);
    assert_int_not_equal(server_end(&server, SIGTERM), 0);
    assert_contains(run("dcdctl drain data='" FAR_URI "' cache=cache.img")->err, "cannot connect");

    far_start("file data.img");
    must("dcdctl drain data='" FAR_URI "' cache=cache.img");
    expect_spots_home(1);
}

#define FAR_4K "--filter=blocksize-policy file data.img blocksize-minimum=4096"

/* An MBR does not state its sector size; a GPT shows it, and may differ from the export's. */
static void partitions_of_an_export_with_large_sectors(void **state)
{
    (void)state;
    static const char *const tables[] = {
        "printf 'label: dos\\n256,2048\\n2304,2048\\n'",
        "printf 'label: gpt\\n2048,16384\\n18432,16384\\n'",
    };
    need_program("sfdisk");
    for (size_t i = 0; i < COUNT_OF(tables); i++) {
        must("rm -f data.img cache.img && truncate -s 20M data.img");
        must("%s | sfdisk -q --no-tell-kernel data.img", tables[i]);
        far = far_start(FAR_4K);
        server = (struct server){0};
        client = server_start(&server, FAR_DISKS "data-partition=2");
        assert_int_equal(nbd_get_size(client), 8 * MIB);
        client_write(client, BLOCK_BYTES, 0, 1);
        server_stop(&server);
        file_expect("data.img", BLOCK_BYTES, 9 * MIB, 1);
        end_process(far, SIGKILL);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        load_test(a_slow_server_gets_everything),
        scratch_test(a_daemon_finds_its_server_after_the_fork),
        scratch_test(writes_land_in_the_log_while_the_server_is_away),
        scratch_test(an_idle_server_can_stop_and_is_missed),
        scratch_test(a_read_outlives_a_restart),
        scratch_test(what_was_not_flushed_is_sent_again),
        scratch_test(a_bypassed_write_is_flushed_before_its_reply),
        load_test(restarts_under_load_lose_nothing),
        scratch_test(a_stopped_server_is_given_up_and_found_again),
        scratch_test(refused_writes_stay_dirty_and_are_named),
        scratch_test(another_disk_is_never_written),
        scratch_test(the_size_stays_when_the_disk_grows),
        scratch_test(a_stop_without_the_server_fails_and_keeps_the_data),
        scratch_test(partitions_of_an_export_with_large_sectors),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
