/* A server's death and its restart, with the real supervisor. tests/guest adds the kernel. */
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "far_disk.h"
#include "refusal.h"
#include "supervised.h"

#define LOCAL "data=data.img cache=cache.img cache-size=16M create=true "
/* An answered write then stays in the server's memory. */
#define NO_COMMITS "commit-interval=1h " HOLD_DIRTY
#define RESTART "PATH=\"$SCRATCH/bin:$PATH\" dcdctl restart disk"
#define OWN_URI "'nbd+unix:///?socket=" SUPERVISED_FOLDER "/nbd'"
#define TIMED_OUT 124
#define LARGE_BYTES MIB
#define LARGE_OFFSET (8 * MIB)

static struct nbd_handle *start_local(struct server *disk, const char *options)
{
    file_create("data.img", 16 * MIB);
    return supervised_start(disk, LOCAL NO_COMMITS " %s", options);
}

static void write_and_kill(struct server *disk, struct nbd_handle *client)
{
    static const int signals[] = {SIGKILL, SIGTERM, SIGKILL};
    for (unsigned round = 0; round < COUNT_OF(signals); round++) {
        client_write(client, BLOCK_BYTES, dirty_offset(round), round + 1);
        client_write(client, LARGE_BYTES, LARGE_OFFSET, round + 10);
        client = supervised_kill(disk, signals[round]);
        for (unsigned earlier = 0; earlier <= round; earlier++)
            client_expect(client, BLOCK_BYTES, dirty_offset(earlier), earlier + 1);
        client_expect(client, LARGE_BYTES, LARGE_OFFSET, round + 10);
        assert_int_equal(server_number(disk, "restarts"), round + 1);
    }
    assert_contains(must("dcdctl status disk --prometheus"), "/run/disk/control\"} 3");
    supervised_detach(disk);
    assert_int_equal(end_process(disk->pid, 0), 0);
    file_expect("data.img", BLOCK_BYTES, dirty_offset(2), 3);
}

static void unflushed_writes_outlive_the_server(void **state)
{
    static const char *const options[] = {"", "flush=ordered", "flush=always", "mode=writethrough"};
    struct server disk;
    (void)state;
    for (size_t i = 0; i < COUNT_OF(options); i++) {
        must("rm -f data.img cache.img");
        write_and_kill(&disk, start_local(&disk, options[i]));
    }
}

static void they_do_with_a_remote_disk_too(void **state)
{
    struct server disk;
    (void)state;
    file_create("data.img", 16 * MIB);
    far_start(FAR_VOLATILE);
    write_and_kill(&disk, supervised_start(&disk, FAR_DISKS NO_COMMITS));
}

/* The first write to arrive after `hold` appears is carried out only once `go` does. */
#define HOLDS_A_WRITE                                                                              \
    "eval get_size='echo 16M' thread_model='echo parallel' flush=: "                               \
    "pread='dd if=data.img skip=$4 count=$3 iflag=skip_bytes,count_bytes status=none' "            \
    "pwrite='f=$(mktemp -p .); cat >$f; if mv hold held 2>/dev/null; then "                        \
    "until [ -e go ] || [ ! -e held ]; do sleep 0.02; done; fi; "                                  \
    "dd if=$f of=data.img seek=$4 oflag=seek_bytes conv=notrunc bs=1M status=none'"

static void no_server_starts_while_the_last_ones_remote_write_can_land(void **state)
{
    struct server disk;
    static char old[BLOCK_BYTES];
    (void)state;
    file_create("data.img", 16 * MIB);
    far_start(HOLDS_A_WRITE);
    struct nbd_handle *client = supervised_start(&disk, FAR_DISKS "mode=writethrough");
    must("touch hold");
    assert_nbd(nbd_aio_pwrite(client, old, sizeof old, LARGE_OFFSET, NBD_NULL_COMPLETION, 0));
    EVENTUALLY(access("held", F_OK) == 0);
    pid_t first = supervised_server();
    assert_int_equal(kill(first, SIGKILL), 0);

    /* However long this takes, there is no successor. */
    EVENTUALLY(run("grep -q 'starting a new one' %s", disk.log)->status == 0);
    assert_contains(must("dcdctl list"), "waiting");
    must("touch go");
    server_disconnect(&disk);
    client = server_connect(&disk);
    client_write(client, BLOCK_BYTES, LARGE_OFFSET, 2);
    supervised_detach(&disk);
    file_expect("data.img", BLOCK_BYTES, LARGE_OFFSET, 2);
}

/* The kernel is such a client when its device grows, and sends that write again. */
static void no_client_joins_while_a_departed_ones_write_can_land(void **state)
{
    struct server disk;
    static char old[BLOCK_BYTES];
    (void)state;
    file_create("data.img", 16 * MIB);
    far_start(HOLDS_A_WRITE);
    struct nbd_handle *client = supervised_start(&disk, FAR_DISKS "mode=writethrough");
    must("touch hold");
    assert_nbd(nbd_aio_pwrite(client, old, sizeof old, LARGE_OFFSET, NBD_NULL_COMPLETION, 0));
    EVENTUALLY(access("held", F_OK) == 0);
    assert_int_equal(shutdown(nbd_aio_get_fd(client), SHUT_RDWR), 0);

    assert_int_equal(run("timeout 0.5 nbdinfo --size " OWN_URI)->status, TIMED_OUT);
    must("touch go");
    must("nbdinfo --size " OWN_URI);
    assert_int_equal(server_number(&disk, "restarts"), 0);
    supervised_detach(&disk);
}

static void a_restart_drains_nothing_and_keeps_the_read_cache(void **state)
{
    struct server disk;
    (void)state;
    struct nbd_handle *client = start_local(&disk, "cache-kind=ssd");
    client_write(client, BLOCK_BYTES, dirty_offset(0), 1);
    must("dcdctl drain disk");
    client_write(client, BLOCK_BYTES, dirty_offset(1), 2);

    for (int round = 1; round <= 2; round++) {
        client = supervised_restart(&disk);
        assert_int_equal(server_number(&disk, "dirty_bytes"), BLOCK_BYTES);
        client_expect(client, BLOCK_BYTES, dirty_offset(0), 1);
        client_expect(client, BLOCK_BYTES, dirty_offset(1), 2);
        assert_int_equal(server_number(&disk, "client.read_hits"), 2);
        assert_int_equal(server_number(&disk, "restarts"), round);
        assert_int_equal(supervised_parent(), disk.pid);
    }
    supervised_detach(&disk);
    file_expect("data.img", BLOCK_BYTES, dirty_offset(1), 2);
}

static const char *option_now(const char *name)
{
    return must("dcdctl status --json disk | jq -r '.options[\"%s\"]'", name);
}

static void only_a_restart_reads_the_config_file_and_set_outlasts_both(void **state)
{
    struct server disk;
    (void)state;
    need_program("jq");
    start_local(&disk, "policy=lst bypass=1M");
    must("dcdctl set disk policy=lru high-water=30%%");
    must("sed -i 's/lst/stf/; s/=1M/=2M/; s/data.img/other.img/' disk.conf");

    supervised_kill(&disk, SIGKILL);
    assert_string_equal(option_now("bypass"), "1M");
    server_disconnect(&disk);
    assert_contains(must(RESTART " 2>&1"), "/data.img until the disk is attached again");
    supervised_kill(&disk, SIGKILL);
    assert_string_equal(option_now("bypass"), "2M");
    assert_string_equal(option_now("policy"), "lru");
    assert_string_equal(option_now("low-water"), "30%");
    supervised_detach(&disk);
}

/* A client that was told of no volatile cache sends no flushes, and one that was expects them. */
static void a_restart_neither_takes_up_nor_gives_up_flush_always(void **state)
{
    static const struct {
        const char *first, *edit, *warning;
        bool can_flush;
    } cases[] = {
        {"flush=always", "s/=always/=durable/", "flush stays always until", false},
        {"flush=always", "/^flush/d", "", false},
        {"flush=ordered", "s/=ordered/=always/", "flush stays ordered until", true},
        {"", "$a flush=always", "flush stays durable until", true},
    };
    struct server disk;
    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        must("rm -f data.img cache.img");
        assert_int_equal(nbd_can_flush(start_local(&disk, cases[i].first)), cases[i].can_flush);
        server_disconnect(&disk);
        must("sed -i '%s' disk.conf", cases[i].edit);
        assert_contains(must(RESTART " 2>&1"), cases[i].warning);
        assert_int_equal(nbd_can_flush(server_connect(&disk)), cases[i].can_flush);
        assert_int_equal(nbd_can_flush(supervised_kill(&disk, SIGKILL)), cases[i].can_flush);
        supervised_detach(&disk);
        assert_int_equal(end_process(disk.pid, 0), 0);
    }
}

static void a_restart_names_all_that_must_wait(void **state)
{
    struct server disk;
    (void)state;
    start_local(&disk, "");
    server_disconnect(&disk);
    must("printf 'transport=ublk\\nread-only=true\\n' >>disk.conf");
    assert_contains(must(RESTART " 2>&1"),
                    "read-only stays false until the disk is attached again; transport stays nbd");
    client_write(server_connect(&disk), BLOCK_BYTES, 0, 1);
    supervised_detach(&disk);
}

static void a_successor_does_not_time_the_cache_again(void **state)
{
    struct server disk;
    (void)state;
    start_local(&disk, "cache-kind=hdd");
    must("sed -i /cache-kind/d disk.conf");
    supervised_restart(&disk);
    assert_string_equal(option_now("cache-kind"), "hdd");
    supervised_detach(&disk);
}

static void expect_refusal_of(const char *command, const char *cause)
{
    const struct outcome *outcome = run("%s", command);
    assert_int_equal(outcome->status, 1);
    assert_contains(outcome->err, cause);
}

static void a_restart_that_cannot_work_leaves_the_server_alone(void **state)
{
    struct server disk;
    (void)state;
    struct nbd_handle *client = start_local(&disk, "");
    client_write(client, BLOCK_BYTES, 0, 1);
    must("mkdir broken && cp \"$(command -v dcdctl)\" broken && : >broken/nbdkit-dcd-plugin.so");
    expect_refusal_of("broken/dcdctl restart disk", "cannot load the plugin");
    must("echo polcy=lru >>disk.conf");
    expect_refusal_of(RESTART, "did you mean 'policy'");
    expect_refusal_of("dcdctl serve disk", "did you mean 'policy'");
    must("sed -i /polcy/d disk.conf");
    expect_refusal_of("dcdctl serve disk", "already running");
    must("cp disk.conf twin.conf");
    expect_refusal_of("dcdctl serve twin", "already running, as disk");
    must("mv cache.img moved.img && cp moved.img cache.img");
    expect_refusal_of(RESTART, "cache.img no longer leads to");
    client_expect(client, BLOCK_BYTES, 0, 1);
    assert_int_equal(server_number(&disk, "restarts"), 0);
    supervised_detach(&disk);
}

static void a_new_server_that_refuses_gives_way_to_the_earlier_options(void **state)
{
    struct server disk;
    (void)state;
    client_write(start_local(&disk, ""), BLOCK_BYTES, 0, 1);
    server_disconnect(&disk);
    must("sed -i '1a case $* in *--foreground*policy=stf*) exit 1 ;; esac' bin/nbdkit");
    must("echo policy=stf >>disk.conf");
    expect_refusal_of(RESTART, "the earlier options stay");
    client_expect(server_connect(&disk), BLOCK_BYTES, 0, 1);
    assert_contains(must("dcdctl status disk"), "policy=wow");
    supervised_detach(&disk);
}

static void a_restart_takes_up_the_files_of_the_dcdctl_that_asks(void **state)
{
    struct server disk;
    (void)state;
    start_local(&disk, "");
    server_disconnect(&disk);
    must("mkdir new && cp \"$(command -v dcdctl)\" \"$PLUGIN\" new");
    must("PATH=\"$SCRATCH/bin:$SCRATCH/new:$PATH\" dcdctl restart disk");
    must("readlink /proc/%d/exe | grep /new/dcdctl", (int)disk.pid);
    supervised_kill(&disk, SIGKILL);
    must("grep /new/nbdkit-dcd-plugin.so /proc/%d/maps", (int)supervised_server());
    supervised_detach(&disk);
}

static bool has_standby(pid_t supervisor)
{
    return run("pgrep -P %d -f '^dcdctl supervise'", (int)supervisor)->status == 0;
}

static void the_standby_takes_over_and_leaves_the_server_alone(void **state)
{
    struct server disk;
    (void)state;
    file_create("data.img", 16 * MIB);
    far_start("file data.img");
    struct nbd_handle *client = supervised_start(&disk, FAR_DISKS NO_COMMITS);
    for (unsigned round = 0; round < 2; round++) {
        pid_t supervisor = supervised_parent();
        EVENTUALLY(has_standby(supervisor));
        assert_int_equal(kill(supervisor, SIGKILL), 0);
        EVENTUALLY(supervised_parent() != supervisor);
        client_write(client, BLOCK_BYTES, dirty_offset(round), round + 1);
        assert_int_equal(server_number(&disk, "restarts"), round);
        client = supervised_kill(&disk, SIGKILL);
        client_expect(client, BLOCK_BYTES, dirty_offset(round), round + 1);
    }
    supervised_detach(&disk);
    file_expect("data.img", BLOCK_BYTES, dirty_offset(1), 2);
}

static void a_new_supervisor_finds_the_remote_connection(void **state)
{
    struct server disk;
    (void)state;
    file_create("data.img", 16 * MIB);
    far_start("file data.img");
    client_write(supervised_start(&disk, FAR_DISKS NO_COMMITS), BLOCK_BYTES, 0, 1);
    EVENTUALLY(has_standby(disk.pid));
    must("p=%d; kill -STOP $p && kill -KILL $(pgrep -P $p -f '^dcdctl supervise') $p",
         (int)disk.pid);
    EVENTUALLY(strstr(must("dcdctl list"), "has no supervisor"));

    /* This changes nothing, but brings a supervisor back. */
    must("PATH=\"$SCRATCH/bin:$PATH\" DCD_TEST_DISK=\"$SCRATCH\" dcdctl detach --keep-server disk");
    assert_int_equal(server_number(&disk, "restarts"), 0);
    client_expect(supervised_kill(&disk, SIGKILL), BLOCK_BYTES, 0, 1);
    supervised_detach(&disk);
}

static void a_server_that_dies_as_it_stops_is_replaced_too(void **state)
{
    struct server disk;
    (void)state;
    client_write(start_local(&disk, "flush=ordered"), BLOCK_BYTES, dirty_offset(0), 1);
    pid_t server = supervised_server();
    assert_int_equal(kill(server, SIGSTOP), 0);
    send_signal(disk.pid, SIGTERM);
    EVENTUALLY(access(SUPERVISED_FOLDER "/serving", F_OK) != 0);
    assert_int_equal(kill(server, SIGKILL), 0);
    assert_int_equal(end_process(disk.pid, 0), 0);
    file_expect("data.img", BLOCK_BYTES, dirty_offset(0), 1);
    assert_string_equal(must("ls -A run"), "");
    server_disconnect(&disk);
}

static void an_interrupted_detach_keeps_what_was_answered(void **state)
{
    struct server disk;
    struct server by_hand = {0};
    (void)state;
    file_create("data.img", 16 * MIB);
    far_start(HOLDS_A_WRITE);
    client_write(supervised_start(&disk, FAR_DISKS "flush=ordered " NO_COMMITS), BLOCK_BYTES,
                 LARGE_OFFSET, 1);
    must("touch hold");
    pid_t detach = spawn("detach.log", "dcdctl detach disk");
    EVENTUALLY(access("held", F_OK) == 0);
    send_signal(detach, SIGINT);
    EVENTUALLY(run("grep -q 'on-exit is now keep' %s", disk.log)->status == 0);
    must("touch go");
    assert_int_equal(end_process(detach, 0), 130);
    assert_int_equal(end_process(disk.pid, 0), 0);
    server_disconnect(&disk);
    client_expect(server_start(&by_hand, FAR_DISKS), BLOCK_BYTES, LARGE_OFFSET, 1);
    server_stop(&by_hand);
}

static void restarts_may_come_all_at_once(void **state)
{
    struct server disk;
    (void)state;
    client_write(start_local(&disk, ""), BLOCK_BYTES, 0, 1);
    must("for i in 1 2 3 4 5; do " RESTART
         " || echo failed & done >results; wait; test ! -s results");
    assert_int_equal(server_number(&disk, "restarts"), 5);
    client_expect(server_connect(&disk), BLOCK_BYTES, 0, 1);
    supervised_detach(&disk);
}

static void a_handover_that_cannot_be_trusted_fails_the_disk(void **state)
{
    static const struct {
        const char *harm, *cause;
    } cases[] = {
        {"rm handover", "is missing"},
        {"dd if=/dev/zero of=handover bs=4K count=1 conv=notrunc", "garbled"},
        {"dd if=/dev/urandom of=handover bs=8K seek=1 count=1024 conv=notrunc", "garbled"},
    };
    struct server disk;
    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        client_write(start_local(&disk, ""), BLOCK_BYTES, dirty_offset(0), 1);
        pid_t server = supervised_server();
        must("kill -STOP %d && cd " SUPERVISED_FOLDER " && %s && kill -KILL %d", (int)server,
             cases[i].harm, (int)server);
        assert_int_equal(server_end(&disk, 0), 1);
        assert_contains(must("dcdctl list"), "failed");
        expect_refusal_of("dcdctl status disk", cases[i].cause);
        expect_refusal_of(RESTART, "has failed");
        expect_refusal_of("dcdctl detach disk", "its cache may hold dirty data");
        assert_string_equal(must("ls -A run && rm cache.img data.img"), "");
    }
}

static void a_cache_that_was_given_up_stays_so(void **state)
{
    struct server disk;
    (void)state;
    file_create("data.img", 16 * MIB);
    file_create("ssd", 16 * MIB);
    const char *cache = loop_attach("ssd");
    struct nbd_handle *client =
        supervised_start(&disk, "data=data.img cache=%s create=true", cache);
    must("truncate -s 0 ssd && losetup -c %s", cache);
    client_write(client, BLOCK_BYTES, dirty_offset(0), 1);
    assert_nbd(nbd_flush(client, 0));
    EVENTUALLY(run("grep -q 'served without the failed cache' %s", disk.log)->status == 0);

    client = supervised_kill(&disk, SIGKILL);
    client_write(client, BLOCK_BYTES, 0, 2);
    client = supervised_restart(&disk);
    client_expect(client, BLOCK_BYTES, dirty_offset(0), 1);
    client_expect(client, BLOCK_BYTES, 0, 2);
    assert_true(server_number(&disk, "cache.given_up"));
    assert_int_equal(server_number(&disk, "cache.errors"), 0);
    assert_contains(must("dcdctl list"), "degraded");
    server_disconnect(&disk);
}

static void only_the_owner_can_reach_the_data(void **state)
{
    struct server disk;
    (void)state;
    start_local(&disk, "");
    supervised_restart(&disk);
    assert_string_equal(
        must("cd " SUPERVISED_FOLDER " && stat -c %%a . nbd control orders handover | xargs"),
        "700 600 600 600 600");
    supervised_detach(&disk);
}

static void a_server_that_refuses_leaves_one_message_and_nothing_else(void **state)
{
    struct server disk;
    (void)state;
    start_local(&disk, "");
    supervised_detach(&disk);
    must("rm cache.img");
    const struct outcome *outcome =
        run("PATH=\"$SCRATCH/bin:$PATH\" dcdctl serve disk create=false");
    assert_int_equal(outcome->status, 1);
    assert_string_equal(strchr(outcome->err, '\n'), "\n");
    assert_contains(outcome->err, "cache.img");
    assert_string_equal(must("ls -A run"), "");
    expect_refusal_of("dcdctl status disk", "disk is not running");
    expect_refusal_of("dcdctl detach disk", "not a disk that dcd has attached");
    assert_string_equal(must("dcdctl list --json"), "[]");
    must("mkdir run/other && touch run/other/file");
    expect_refusal_of("dcdctl detach other", "is not attached");
    must("test -e run/other/file");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        supervised_test(unflushed_writes_outlive_the_server),
        supervised_test(they_do_with_a_remote_disk_too),
        supervised_test(no_server_starts_while_the_last_ones_remote_write_can_land),
        supervised_test(no_client_joins_while_a_departed_ones_write_can_land),
        supervised_test(a_restart_drains_nothing_and_keeps_the_read_cache),
        supervised_test(only_a_restart_reads_the_config_file_and_set_outlasts_both),
        supervised_test(a_restart_neither_takes_up_nor_gives_up_flush_always),
        supervised_test(a_restart_names_all_that_must_wait),
        supervised_test(a_successor_does_not_time_the_cache_again),
        supervised_test(a_restart_that_cannot_work_leaves_the_server_alone),
        supervised_test(a_new_server_that_refuses_gives_way_to_the_earlier_options),
        supervised_test(a_restart_takes_up_the_files_of_the_dcdctl_that_asks),
        supervised_test(the_standby_takes_over_and_leaves_the_server_alone),
        supervised_test(a_server_that_dies_as_it_stops_is_replaced_too),
        supervised_test(a_new_supervisor_finds_the_remote_connection),
        supervised_test(an_interrupted_detach_keeps_what_was_answered),
        supervised_test(restarts_may_come_all_at_once),
        supervised_test(a_handover_that_cannot_be_trusted_fails_the_disk),
        supervised_test(a_cache_that_was_given_up_stays_so),
        supervised_test(only_the_owner_can_reach_the_data),
        supervised_test(a_server_that_refuses_leaves_one_message_and_nothing_else),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
