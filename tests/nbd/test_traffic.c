/* The I/O that requests cost, as dcd counts it and as strace and the kernel do. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "../unit/dice.h"
#include "host/local/local.h"
#include "refusal.h"

#define COMMITS 400
#define DATA_BYTES (256 * MIB)
/* On a busy machine the cache could pass for a hard disk, and the counts would depend on timing. */
#define ONLY_COMMITS "idle=off cache-kind=ssd"

/* With -D the server stays the test's own child. LeakSanitizer cannot work while traced. */
#define STRACE "env \"ASAN_OPTIONS=$ASAN_OPTIONS:detect_leaks=0\" strace -D -f -qq -y -s0 -o trace "

struct cost {
    uint64_t writes, flushes, bytes;
};

static void need_strace(void)
{
    if (run("strace -o /dev/null true")->status)
        skip_because("strace is missing or not allowed");
}

static void make_large_pair(void)
{
    file_create("data.img", DATA_BYTES);
    must("dcdctl format " PAIR " cache-size=32M");
}

static void commit(struct nbd_handle *client, unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        client_write(client, BLOCK_BYTES, dice_roll(DATA_BYTES / BLOCK_BYTES) * BLOCK_BYTES, i);
        assert_nbd(nbd_flush(client, 0));
    }
}

/* The lower bounds show that the counting works, and that each commit did reach the device. */
static void expect_cheap_commits(struct cost before, struct cost after)
{
    assert_in_range(after.writes - before.writes, COMMITS, COMMITS * 110 / 100);
    assert_in_range(after.flushes - before.flushes, COMMITS, COMMITS * 105 / 100);
    assert_in_range(after.bytes - before.bytes, 4 * KIB * COMMITS, 9 * KIB * COMMITS);
}

static void expect_nothing(struct cost before, struct cost after)
{
    assert_memory_equal(&before, &after, sizeof before);
}

static struct cost cost_from(const char *text)
{
    struct cost cost;
    char *rest;
    cost.writes = strtoull(text, &rest, 10);
    cost.flushes = strtoull(rest, &rest, 10);
    cost.bytes = strtoull(rest, &rest, 10);
    return cost;
}

static struct cost reported(const struct server *server, const char *device)
{
    return cost_from(must("dcdctl status --json %s | jq '.%s | .writes, .flushes, .written_bytes'",
                          server->control, device));
}

static struct cost traced(const char *file)
{
    return cost_from(must("awk -F', ' '/%s>/ { if (/sync/) f++; else { w++; b += $3 } }"
                          " END { print w + 0, f + 0, b + 0 }' trace",
                          file));
}

/* The kernel counts each flush as an empty write too. */
static struct cost counted_by_kernel(const char *loop)
{
    return cost_from(
        must("awk '{ printf \"%%.0f %%.0f %%.0f\", $5 - $16, $16, $7 * 512 }' /sys/block/%s/stat",
             loop + 5));
}

static void a_commit_as_strace_and_dcd_count_it(void **state)
{
    (void)state;
    struct server server = {.wrapper =
                                STRACE "-e trace=pwrite64,pwritev,fsync,fdatasync,fallocate"};
    need_strace();
    need_program("jq");
    make_large_pair();
    struct nbd_handle *client = server_start(&server, PAIR " io=sync " ONLY_COMMITS);

    const struct cost before[] = {traced("cache.img"), reported(&server, "cache"),
                                  traced("data.img"), reported(&server, "data")};
    commit(client, COMMITS);
    expect_cheap_commits(before[0], traced("cache.img"));
    expect_cheap_commits(before[1], reported(&server, "cache"));
    expect_nothing(before[2], traced("data.img"));
    expect_nothing(before[3], reported(&server, "data"));
    server_kill(&server);
}

static void a_commit_as_the_kernel_counts_it(void **state)
{
    (void)state;
    struct server server = {0};
    make_large_pair();
    const char *data = loop_attach("data.img");
    const char *cache = loop_attach("cache.img");
    struct nbd_handle *client =
        server_start(&server, "data=%s cache=%s " ONLY_COMMITS, data, cache);

    const struct cost before[] = {counted_by_kernel(cache), counted_by_kernel(data)};
    commit(client, COMMITS);
    expect_cheap_commits(before[0], counted_by_kernel(cache));
    expect_nothing(before[1], counted_by_kernel(data));
    server_kill(&server);
}

/* Idle destaging would begin within a second, and clean marks follow within another. */
static void with_idle_off_both_devices_rest(void **state)
{
    (void)state;
    struct server server = {0};
    make_large_pair();
    char *untouched = strdup(must("stat -c '%%b %%y' data.img"));
    commit(server_start(&server, PAIR " idle=off"), 200);

    usleep(1200000);
    uint64_t cache_writes = server_number(&server, "cache.writes");
    usleep(1000000);
    assert_int_equal(server_number(&server, "cache.writes"), cache_writes);
    assert_int_equal(server_number(&server, "data.writes"), 0);
    assert_string_equal(must("stat -c '%%b %%y' data.img"), untouched);
    server_stop(&server);
    assert_string_not_equal(must("stat -c '%%b %%y' data.img"), untouched);
    free(untouched);
}

static void serve_under_strace(const char *strace_arguments, const char *options)
{
    char wrapper[COMMAND_BYTES];
    struct server server = {.wrapper = wrapper};

    (void)snprintf(wrapper, sizeof wrapper, STRACE "%s", strace_arguments);
    make_pair();
    struct nbd_handle *client = server_start(&server, PAIR " %s", options);
    for (unsigned block = 0; block < DIRTY_BLOCKS; block++) {
        client_write(client, BLOCK_BYTES, dirty_offset(block), block);
        assert_nbd(nbd_flush(client, 0));
    }
    client_write(client, 2 * MIB, 8 * MIB, 99);
    server_stop(&server);
    file_expect("data.img", 2 * MIB, 8 * MIB, 99);
    for (unsigned block = 0; block < DIRTY_BLOCKS; block++)
        file_expect("data.img", BLOCK_BYTES, dirty_offset(block), block);
}

static void need_uring(void)
{
    need_strace();
    if (local_check_uring())
        skip_because("io_uring is not available");
}

static void io_uring_does_the_work_by_default(void **state)
{
    (void)state;
    need_uring();
    if (run("stat -f -c %%T . | grep -E 'tmpfs|fuse'")->status == 0)
        skip_because("the scratch folder is where plain calls are quicker");
    serve_under_strace("-e trace=io_uring_enter,pwrite64", "");
    assert_true(strtoul(must("grep -c io_uring_enter trace"), NULL, 10) >= DIRTY_BLOCKS);
    assert_string_equal(run("grep pwrite64 trace")->out, "");
}

static void denied_io_uring_is_said_once(void **state)
{
    (void)state;
    const char *deny = "-e trace=io_uring_setup -e inject=io_uring_setup:error=EPERM";
    need_strace();
    serve_under_strace(deny, "");
    assert_string_equal(must("grep -c 'io_uring is not available' dcd.log"), "1");
    must_refuse("io_uring is not available", "io=auto", STRACE "%s dcdctl drain io=uring " PAIR,
                deny);
}

static void failing_rings_lose_nothing(void **state)
{
    (void)state;
    need_uring();
    serve_under_strace("-e trace=io_uring_enter -e inject=io_uring_enter:error=ENOMEM:when=3+4",
                       "io=uring");
    must("grep INJECTED trace");
}

/* Only libblkid uses read(); dcd's own reads succeed. */
static void a_failed_search_for_signatures_blocks_no_drain(void **state)
{
    (void)state;
    const char *bad_sectors =
        STRACE "-P data.img -P cache.img -e trace=read -e inject=read:error=EIO";
    need_strace();
    make_pair();
    leave_dirty(PAIR, SIGKILL);
    must("%s dcdctl drain " PAIR " && grep INJECTED trace", bad_sectors);
    file_expect("data.img", BLOCK_BYTES, dirty_offset(3), 3);

    must("truncate -s 0 cache.img && truncate -s 16M cache.img && mkswap -q cache.img");
    assert_int_equal(run("%s dcdctl format " PAIR, bad_sectors)->status, 1);
    assert_contains(must("wipefs cache.img"), "swap");
}

/* This cache's span has 32 MiB, and records may be parked 16 MiB beyond it. */
static void the_search_for_parked_records_reads_little_twice(void **state)
{
    static const char options[] = PAIR " cache-kind=hdd log-gap=64K bypass=off " HOLD_DIRTY;
    struct server server = {0};
    (void)state;
    file_create("data.img", DATA_BYTES);
    must("dcdctl format " PAIR " cache-size=128M");
    struct nbd_handle *client = server_start(&server, "%s", options);
    for (uint64_t mib = 1; mib <= 25; mib *= 5) {
        client_write(client, mib * MIB, 0, mib);
        assert_nbd(nbd_flush(client, 0));
        server_kill(&server);
        client = server_start(&server, "%s", options);
        assert_in_range(server_number(&server, "cache.read_bytes"), 48 * MIB, 56 * MIB);
        client_expect(client, mib * MIB, 0, mib);
    }
    server_stop(&server);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(a_commit_as_strace_and_dcd_count_it),
        scratch_test(a_commit_as_the_kernel_counts_it),
        scratch_test(the_search_for_parked_records_reads_little_twice),
        scratch_test(with_idle_off_both_devices_rest),
        scratch_test(io_uring_does_the_work_by_default),
        scratch_test(denied_io_uring_is_said_once),
        scratch_test(failing_rings_lose_nothing),
        scratch_test(a_failed_search_for_signatures_blocks_no_drain),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
