/* Starting and stopping: daemons, config files, service managers, and drains that are cut short. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include "refusal.h"

#define FAR_URI "'nbd+unix:///?socket=far.sock'"
#define FAR_PAIR "data=" FAR_URI " cache=cache.img"

static void help_and_version(void **state)
{
    (void)state;
    static const char *const commands[] = {"format", "info", "check", "drain"};
    assert_string_equal(must("dcdctl --version"), "dcdctl " DCD_VERSION);
    assert_contains(must("$NBDKIT \"$PLUGIN\" --version"), "dcd " DCD_VERSION);
    assert_contains(must("$NBDKIT \"$PLUGIN\" --help"), "cache-partition");
    assert_contains(must("$NBDKIT \"$PLUGIN\" --dump-plugin"), "thread_model=parallel");
    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        assert_contains(must("dcdctl --help"), commands[i]);
        assert_contains(must("dcdctl %s --help", commands[i]), "cache-partition");
    }
    assert_int_equal(run("dcdctl --help >/dev/full")->status, 1);
}

static void info_reads_and_changes_nothing(void **state)
{
    (void)state;
    make_pair();
    leave_dirty(PAIR, SIGKILL);
    uint64_t digest = file_digest("cache.img");

    const char *json = must("dcdctl info --json cache=cache.img");
    assert_int_equal(json_number_at(json, "dirty_bytes"), DIRTY_BLOCKS * BLOCK_BYTES);
    assert_int_equal(json_number_at(json, "data_bytes"), 16 * MIB);
    assert_false(json_number_at(json, "stopped_normally"));
    assert_contains(must("dcdctl info " PAIR), "incomplete without this cache");
    assert_int_equal(file_digest("cache.img"), digest);

    must("dcdctl drain " PAIR);
    assert_true(json_number_at(must("dcdctl info --json " PAIR), "stopped_normally"));
    assert_contains(must("dcdctl info " PAIR), "needs nothing");
}

static void one_config_file_serves_every_command(void **state)
{
    (void)state;
    file_create("data.img", 16 * MIB);
    must("printf '# a comment\\ndata = data.img\\ncache = cache.img\\ncache-size = 16M\\n"
         "on-exit = keep\\ncontrol = absent/dcd.ctl\\n' >dcd.conf");
    must("dcdctl format config=dcd.conf");
    leave_dirty("config=dcd.conf", SIGTERM);
    must("cd / && dcdctl check config=\"$SCRATCH/dcd.conf\"");
    must("dcdctl drain config=dcd.conf");
    file_expect("data.img", BLOCK_BYTES, dirty_offset(3), 3);
}

static pid_t daemon_pid;

static int end_daemon(void **state)
{
    if (daemon_pid > 0 && kill(daemon_pid, SIGKILL) == 0)
        waitpid(daemon_pid, NULL, 0);
    daemon_pid = 0;
    return scratch_teardown(state);
}

/* The daemon forks and moves to /, and must keep its locks, paths and threads all the same. */
static void a_daemon(void **state)
{
    (void)state;
    struct server server = {.socket = "dcd.sock", .control = "dcd.ctl"};
    int status;

    assert_int_equal(prctl(PR_SET_CHILD_SUBREAPER, 1), 0);
    file_create("data.img", 16 * MIB);
    must("$NBDKIT -U dcd.sock -P pid \"$PLUGIN\" data.img cache=cache.img cache-size=16M "
         "create=true control=dcd.ctl idle=1ms");
    EVENTUALLY(strchr(file_text("pid"), '\n'));
    server.pid = daemon_pid = (pid_t)strtol(file_text("pid"), NULL, 10);

    struct nbd_handle *client = server_connect(&server);
    client_write(client, BLOCK_BYTES, MIB, 1);
    EVENTUALLY(server_number(&server, "dirty_bytes") == 0);
    assert_contains(run("dcdctl info " PAIR)->err, "in use");
    client_write(client, BLOCK_BYTES, 2 * MIB, 2);
    server_disconnect(&server);

    send_signal(daemon_pid, SIGTERM);
    assert_int_equal(waitpid(daemon_pid, &status, 0), daemon_pid);
    daemon_pid = 0;
    assert_int_equal(status, 0);
    file_expect("data.img", BLOCK_BYTES, 2 * MIB, 2);
    assert_int_not_equal(access("dcd.ctl", F_OK), 0);
}

static void a_socket_in_the_way_is_no_crash(void **state)
{
    (void)state;
    make_pair();
    leave_dirty(PAIR, SIGTERM);
    const struct outcome *outcome = run("$NBDKIT -f -U dcd.sock \"$PLUGIN\" control=dcd.ctl " PAIR);
    assert_int_equal(outcome->status, 1);
    assert_contains(outcome->err, "Address already in use");
    assert_int_not_equal(access("dcd.ctl", F_OK), 0);
    assert_true(json_number_at(must("dcdctl info --json " PAIR), "stopped_normally"));
    expect_served(PAIR);
}

static void an_ordinary_user(void **state)
{
    (void)state;
    if (getuid() != 0)
        skip_because("all the other tests are run by one");
    need_program("setpriv");
    must("cp \"$PLUGIN\" . && head -c 102400 /dev/urandom >in && truncate -s 1M data.img && "
         "chown -R 65534 .");
    const struct outcome *outcome = run(
        "ulimit -l 64; setpriv --reuid 65534 --regid 65534 --clear-groups $NBDKIT -U dcd.sock "
        "./nbdkit-dcd-plugin.so " PAIR " create=true cache-size=16M --run 'nbdcopy in \"$uri\"'");
    assert_int_equal(outcome->status, 0);
    assert_null(strstr(outcome->err, "CAP_"));
    must("cmp -n 102400 in data.img");
}

static void a_server_of_root_is_guarded_or_says_so(void **state)
{
    (void)state;
    struct server server = {0};
    if (getuid() != 0 || is_sanitized())
        skip_because("it needs root, and sanitizers do not lock memory");
    make_pair();
    server_start(&server, PAIR);
    /* A task's flags are field 9, where bit 19 keeps its allocations from waiting for I/O. */
    bool marked =
        run("test $(($(cut -d' ' -f9 /proc/%d/stat) >> 19 & 1)) = 1", server.pid)->status == 0;
    bool locked = run("grep -E 'VmLck:[[:space:]]+[1-9]' /proc/%d/status", server.pid)->status == 0;
    server_stop(&server);
    assert_int_equal(marked, !strstr(file_text(server.log), "PR_SET_IO_FLUSHER"));
    assert_int_equal(locked, !strstr(file_text(server.log), "cannot lock"));
}

static void a_cache_in_tmpfs_gets_a_warning(void **state)
{
    (void)state;
    file_create("data.img", MIB);
    if (run("stat -f -c %%T /dev/shm | grep tmpfs")->status)
        skip_because("/dev/shm is not tmpfs");
    const struct outcome *outcome =
        run("cache=$(mktemp -p /dev/shm); " SERVE "data=data.img cache=$cache cache-size=16M "
            "create=true; rm $cache");
    assert_string_equal(outcome->out, "1048576\n");
    assert_contains(outcome->err, "volatile memory");
}

/* The limit on file size lets the cache be written, but not the end of the data disk. */
static void a_failed_drain_gives_a_failure_status(void **state)
{
    (void)state;
    struct server server = {.wrapper = "prlimit --fsize=20971520"};
    file_create("data.img", 32 * MIB);
    struct nbd_handle *client =
        server_start(&server, PAIR " create=true cache-size=16M stall-timeout=1s");
    client_write(client, BLOCK_BYTES, 10 * MIB, 1);
    client_write(client, BLOCK_BYTES, 24 * MIB, 2);
    assert_int_equal(server_end(&server, SIGTERM), 1);
    assert_contains(file_text(server.log), "offset 25165824, 4096 bytes");
    file_expect("data.img", BLOCK_BYTES, 10 * MIB, 1);

    must("dcdctl drain " PAIR);
    file_expect("data.img", BLOCK_BYTES, 24 * MIB, 2);
}

/* Draining all to this server would take ten seconds. */
static void leave_a_long_drain(void)
{
    struct server server = {0};
    file_create("data.img", 64 * MIB);
    must("dcdctl format " PAIR " cache-size=32M");
    leave_dirty(PAIR, SIGTERM);
    struct nbd_handle *client = server_start(&server, PAIR " on-exit=keep " HOLD_DIRTY);
    for (unsigned block = DIRTY_BLOCKS; block < 2000; block++)
        client_write(client, BLOCK_BYTES, 8 * MIB + block * 5 * BLOCK_BYTES, block);
    server_stop(&server);

    spawn("far.log", "nbdkit -f -U far.sock -t 4 --filter=delay file data.img wdelay=20ms");
    EVENTUALLY(run("nbdinfo --size " FAR_URI)->status == 0);
}

static void expect_nothing_lost(void)
{
    assert_true(json_number_at(must("dcdctl info --json " PAIR), "dirty_bytes") > 0);
    expect_served(PAIR);
    for (unsigned block = DIRTY_BLOCKS; block < 2000; block++)
        file_expect("data.img", BLOCK_BYTES, 8 * MIB + block * 5 * BLOCK_BYTES, block);
}

static void an_offline_drain_is_interrupted(void **state)
{
    (void)state;
    leave_a_long_drain();
    pid_t drain = spawn("drain.log", "dcdctl drain " FAR_PAIR);
    EVENTUALLY(strstr(file_text("drain.log"), "Draining: "));
    assert_int_equal(end_process(drain, SIGINT), 130);
    assert_contains(file_text("drain.log"), " left");
    expect_nothing_lost();
}

static void expect_notice(int fd, const char *part)
{
    char notice[512] = "";
    assert_true(recv(fd, notice, sizeof notice - 1, 0) > 0);
    assert_contains(notice, part);
}

static void the_drain_at_exit_reports_and_is_interrupted(void **state)
{
    (void)state;
    struct server server = {.wrapper = "env NOTIFY_SOCKET=notify"};
    const struct sockaddr_un address = {AF_UNIX, "notify"};
    int manager = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    assert_int_equal(bind(manager, (const struct sockaddr *)&address, sizeof address), 0);
    leave_a_long_drain();

    server_start(&server, FAR_PAIR " " HOLD_DIRTY);
    expect_notice(manager, "READY=1");
    server_disconnect(&server);
    send_signal(server.pid, SIGTERM);
    expect_notice(manager, "STOPPING=1");
    expect_notice(manager, "EXTEND_TIMEOUT_USEC=");
    close(manager);
    EVENTUALLY(strstr(file_text(server.log), "Draining: "));
    assert_int_equal(server_end(&server, SIGINT), 1);
    expect_nothing_lost();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(help_and_version),
        scratch_test(info_reads_and_changes_nothing),
        scratch_test(one_config_file_serves_every_command),
        cmocka_unit_test_setup_teardown(a_daemon, scratch_setup, end_daemon),
        scratch_test(a_socket_in_the_way_is_no_crash),
        scratch_test(an_ordinary_user),
        scratch_test(a_server_of_root_is_guarded_or_says_so),
        scratch_test(a_cache_in_tmpfs_gets_a_warning),
        scratch_test(a_failed_drain_gives_a_failure_status),
        scratch_test(an_offline_drain_is_interrupted),
        scratch_test(the_drain_at_exit_reports_and_is_interrupted),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
