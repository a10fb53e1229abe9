/* Replacing the cache and growing the disk while it is served, on real devices. */
#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

#include "../unit/queue_rig.h"
#include "far_disk.h"
#include "options/options.h"
#include "refusal.h"
#include "supervised.h"

#define REPLACE "dcdctl replace dcd.ctl "
#define SMALL " cache-size=16M cache-kind=ssd"
#define CREATE SMALL " create=true " HOLD_DIRTY

/* Each call writes one more block, and checks all the earlier ones. */
static void write_next(struct nbd_handle *client, unsigned *blocks)
{
    client_write(client, BLOCK_BYTES, dirty_offset(*blocks), *blocks);
    ++*blocks;
    for (unsigned block = 0; block < *blocks; block++)
        client_expect(client, BLOCK_BYTES, dirty_offset(block), block);
}

static void expect_at_home(unsigned blocks)
{
    for (unsigned block = 0; block < blocks; block++)
        file_expect("data.img", BLOCK_BYTES, dirty_offset(block), block);
}

static void a_cache_is_added_changed_and_removed_and_the_old_ones_are_refused(void **state)
{
    static const struct {
        const char *order;
        uint64_t bytes;
    } steps[] = {{"cache=a.img" SMALL, 16 * MIB}, {"cache=b.img cache-size=24M", 24 * MIB},
                 {"cache=c.img" SMALL, 16 * MIB}, {"cache=none", 0},
                 {"cache=a.img", 16 * MIB},       {"cache=a.img", 16 * MIB}};
    struct server server = {0};
    unsigned blocks = 0;
    (void)state;
    file_create("data.img", 16 * MIB);
    struct nbd_handle *client = server_start(&server, "data=data.img cache=none " HOLD_DIRTY);
    must_refuse("no cache to mirror", "cache=", REPLACE "mirror=mirror.img");
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        must(REPLACE "%s", steps[i].order);
        assert_int_equal(server_number(&server, "cache.size_bytes"), steps[i].bytes);
        write_next(client, &blocks);
    }
    assert_int_equal(server_number(&server, "dirty_bytes"), 2 * BLOCK_BYTES);
    assert_contains(run(REPLACE "cache=a.img segment-size=64K")->err, "take the old one out first");
    assert_nbd(nbd_flush(client, 0));
    server_kill(&server);

    must_refuse("b.img is retired", "/c.img", SERVE "data=data.img cache=b.img create=true");
    must_refuse("c.img is retired", "cache=none", "dcdctl drain data=data.img cache=c.img");
    must_refuse("a.img", "Give that cache", SERVE "data=data.img cache=none");
    must("dcdctl drain data=data.img cache=a.img");
    expect_at_home(blocks);
    must(SERVE "data=data.img cache=none");
}

static void a_mirror_on_the_data_disk_follows_the_cache_but_takes_only_blank_room(void **state)
{
    struct server server = {0};
    unsigned blocks = 0;
    (void)state;
    file_create("data.img", 44 * MIB);
    file_write("data.img", "mine", 4, 32 * MIB);
    struct nbd_handle *client =
        server_start(&server, "data=data.img data-size=16M cache=old" CREATE);
    must(REPLACE "mirror-offset=16M mirror-lag=0");
    must_refuse("too small", "larger mirror", REPLACE "cache=new.img cache-size=32M");
    must_refuse("not blank", "--force", REPLACE "cache=new.img cache-size=24M");
    write_next(client, &blocks);
    must(REPLACE "cache=same" SMALL);
    assert_string_equal(must("tail -c +33554433 data.img | head -c 4"), "mine");

    must(REPLACE "--force cache=new.img cache-size=24M");
    assert_int_equal(server_number(&server, "mirror.size_bytes"), 24 * MIB);
    write_next(client, &blocks);
    assert_nbd(nbd_flush(client, 0));
    server_kill(&server);
    must("rm new.img && "
         "dcdctl drain data=data.img data-size=16M cache=new.img mirror-offset=16M degraded=true");
    expect_at_home(blocks);
}

static void a_cache_that_was_given_up_is_replaced_also_by_a_later_server(void **state)
{
    struct server disk;
    unsigned blocks = 0;
    (void)state;
    must("truncate -s 16M data.img ssd");
    const char *ssd = loop_attach("ssd");
    struct nbd_handle *client = supervised_start(&disk, "data=data.img cache=%s create=true", ssd);
    for (int round = 0; round < 2; round++) {
        must("cp ssd before && truncate -s 0 ssd && losetup -c %s", ssd);
        write_next(client, &blocks);
        assert_nbd(nbd_flush(client, 0));
        EVENTUALLY(server_number(&disk, "cache.given_up"));
        must_refuse("has failed", "dcdctl replace cache=", "dcdctl scrub disk");
        must("cat before >ssd && losetup -c %s", ssd);
        if (round == 1)
            client = supervised_kill(&disk, SIGKILL);
        must("dcdctl replace disk cache=%s", round == 0 ? ssd : "new.img" SMALL);
        assert_contains(must("dcdctl status --json disk"), "\"ok\"");
    }
    write_next(client, &blocks);
    write_next(supervised_kill(&disk, SIGKILL), &blocks);
    supervised_detach(&disk);
    expect_at_home(blocks);
    must_refuse("out of date", "another cache", SERVE "data=data.img cache=%s", ssd);
}

static void later_servers_keep_each_change(void **state)
{
    static const struct {
        const char *order;
        uint64_t cache_bytes, mirror_bytes;
    } steps[] = {{"mirror=m2.img mirror-lag=2s", 20 * MIB, 20 * MIB},
                 {"cache=c2.img" SMALL, 16 * MIB, 20 * MIB},
                 {"cache=none", 0, 0},
                 {"cache=cache.img", 20 * MIB, 0}};
    struct server disk;
    unsigned blocks = 0;
    (void)state;
    file_create("data.img", 16 * MIB);
    struct nbd_handle *client = supervised_start(
        &disk, PAIR " mirror=m1.img cache-size=20M create=true commit-interval=1h " HOLD_DIRTY);
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        must("dcdctl replace disk %s", steps[i].order);
        write_next(client, &blocks);
        client = i % 2 ? supervised_restart(&disk) : supervised_kill(&disk, SIGKILL);
        write_next(client, &blocks);
        const char *status = must("dcdctl status --json disk");
        assert_contains(status, "\"ok\"");
        assert_contains(status, steps[i].mirror_bytes ? "\"2s\"" : "\"mirror-lag\": \"auto\"");
        assert_int_equal(json_number_at(status, "cache.size_bytes"), steps[i].cache_bytes);
        assert_int_equal(json_number_at(status, "mirror.size_bytes"), steps[i].mirror_bytes);
    }
    supervised_detach(&disk);
    expect_at_home(blocks);
}

static void a_later_server_leaves_alone_what_has_the_name_of_a_lost_mirror(void **state)
{
    struct server disk;
    unsigned blocks = 0;
    (void)state;
    must("truncate -s 16M data.img other.img && dcdctl format " PAIR SMALL " mirror=lost.img && "
         "rm lost.img");
    struct nbd_handle *client = supervised_start(&disk, PAIR " mirror=lost.img degraded=true");
    leave_dirty("data=other.img cache=lost.img create=true" SMALL, SIGKILL);
    uint64_t digest = file_digest("lost.img");
    must("dcdctl replace disk cache=new.img" SMALL);
    write_next(client, &blocks);
    write_next(supervised_kill(&disk, SIGKILL), &blocks);
    assert_contains(must("dcdctl status --json disk"), "\"mirror_failed\"");
    supervised_detach(&disk);
    expect_at_home(blocks);
    assert_int_equal(file_digest("lost.img"), digest);
}

/* The remote disk is stopped, so that the drain cannot end. */
static void a_replace_excludes_another_and_outlives_its_server(void **state)
{
    struct server disk;
    unsigned blocks = 0;
    (void)state;
    file_create("data.img", 16 * MIB);
    pid_t far = far_start("file data.img");
    write_next(supervised_start(&disk, FAR_DISKS HOLD_DIRTY), &blocks);
    assert_int_equal(kill(far, SIGSTOP), 0);
    pid_t first = spawn("first.log", "dcdctl replace disk cache=new" SMALL);
    EVENTUALLY(server_number(&disk, "draining"));
    assert_contains(run("dcdctl replace disk cache=third.img" SMALL)->err, "is running");
    must("test ! -e third.img");

    pid_t server = supervised_server();
    assert_int_equal(kill(server, SIGKILL), 0);
    assert_int_equal(end_process(first, 0), 1);
    assert_int_equal(kill(far, SIGCONT), 0);
    server_disconnect(&disk);
    struct nbd_handle *client = server_connect(&disk);
    write_next(client, &blocks);
    must("dcdctl replace disk cache=new" SMALL);
    write_next(client, &blocks);
    write_next(supervised_kill(&disk, SIGKILL), &blocks);
    supervised_detach(&disk);
    expect_at_home(blocks);
    must_refuse("retired", "/new", SERVE FAR_DISKS);
}

/* Grows to 24 MiB, and leaves a dirty block at the new end for a drain to find. */
static void grow_and_crash(struct server *server, const char *options, uint64_t data_offset)
{
    must("dcdctl grow dcd.ctl");
    struct nbd_handle *client = server_connect(server);
    assert_int_equal(nbd_get_size(client), 24 * MIB);
    client_write(client, BLOCK_BYTES, 24 * MIB - BLOCK_BYTES, 1);
    assert_nbd(nbd_flush(client, 0));
    server_kill(server);
    must("dcdctl drain %s", options);
    file_expect("data.img", BLOCK_BYTES, data_offset + 24 * MIB - BLOCK_BYTES, 1);
}

static void a_file_grows_unless_it_has_shrunk_or_is_another(void **state)
{
    struct server server = {0};
    (void)state;
    file_create("data.img", 16 * MIB);
    server_start(&server, "data=data.img cache=cache" CREATE);
    must("truncate -s 12M data.img");
    must_refuse("has shrunk", "size back", "dcdctl grow dcd.ctl");
    must("truncate -s 24M data.img other.img && mv data.img moved && mv other.img data.img");
    must_refuse("no longer leads", "put that right", "dcdctl grow dcd.ctl");
    must("mv moved data.img");
    assert_int_equal(server_number(&server, "data.size_bytes"), 16 * MIB);
    grow_and_crash(&server, "data=data.img cache=cache", 0);
}

static void a_partition_grows_but_not_into_its_cache(void **state)
{
    static const char options[] = "data=data.img data-partition=1 cache-offset=25M" SMALL;
    static const char partition[] = "echo 1M,%uM | sfdisk -q --no-tell-kernel data.img";
    struct server server = {0};
    (void)state;
    need_program("sfdisk");
    file_create("data.img", 41 * MIB);
    must(partition, 16);
    server_start(&server, "%s create=true " HOLD_DIRTY, options);
    must(partition, 25);
    assert_contains(run("dcdctl grow dcd.ctl")->err, "ends before it");
    must(partition, 24);
    grow_and_crash(&server, options, MIB);
}

static void a_remote_disk_grows(void **state)
{
    struct server server = {0};
    (void)state;
    file_create("data.img", 16 * MIB);
    far_start("file data.img");
    server_start(&server, FAR_DISKS HOLD_DIRTY);
    must("truncate -s 24M data.img");
    grow_and_crash(&server, FAR_DISKS, 0);
}

#define THREADS 2U
#define CLIENTS (THREADS + 6U)
#define PART_BYTES MIB
#define WRITE_BYTES (2 * BLOCK_BYTES)
#define SLOTS (PART_BYTES / WRITE_BYTES)

/* It writes and checks a part of the disk until the jobs are done. */
struct client {
    struct dcd *disk;
    const atomic_bool *stop;
    uint64_t base;
    uint64_t seeds[SLOTS]; /* 0 for a slot never written */
    bool has_failed;       /* a fiber cannot jump out of a test */
    uint8_t buffer[WRITE_BYTES], wanted[WRITE_BYTES];
};

static bool slot_is_right(struct client *client, uint64_t slot)
{
    memset(client->wanted, 0, WRITE_BYTES);
    if (client->seeds[slot])
        fill_pattern(client->wanted, WRITE_BYTES, client->seeds[slot]);
    return !dcd_read(client->disk, client->buffer, WRITE_BYTES,
                     client->base + slot * WRITE_BYTES) &&
           memcmp(client->buffer, client->wanted, WRITE_BYTES) == 0;
}

static void *keep_busy(void *argument)
{
    struct client *client = argument;
    for (uint64_t seed = (client->base << 16) + 1; !*client->stop && !client->has_failed; seed++) {
        uint64_t slot = scatter(seed) % SLOTS;
        client->seeds[slot] = seed;
        fill_pattern(client->buffer, WRITE_BYTES, seed);
        client->has_failed = dcd_write(client->disk, client->buffer, WRITE_BYTES,
                                       client->base + slot * WRITE_BYTES, 0) ||
                             (seed % 4 == 0 && dcd_flush(client->disk)) ||
                             !slot_is_right(client, scatter(~seed) % SLOTS);
    }
    return NULL;
}

static void keep_task_busy(void *client)
{
    keep_busy(client);
}

struct admin {
    struct dcd *disk;
    atomic_bool is_done;
    int result;
    struct dcd_error error;
};

static void *run_jobs(void *argument)
{
    static const char *const orders[] = {"mirror=memory/mirror", "cache=memory/second",
                                         "mirror=none",          "cache=none",
                                         "cache=cache.img",      "mirror=memory/mirror"};
    static struct dcd_options newcomer;
    struct admin *admin = argument;
    int result = 0;
    for (size_t i = 0; i < COUNT_OF(orders) && !result; i++) {
        options_init(&newcomer);
        result = options_set_argument(&newcomer, orders[i], &admin->error);
        if (!result)
            result = dcd_replace(admin->disk, &newcomer, 0, &admin->error);
        if (!result)
            result = dcd_scrub(admin->disk, &admin->error);
        if (!result && truncate("data.img", (off_t)(dcd_size(admin->disk) + MIB)))
            result = -errno;
        if (!result)
            result = dcd_grow(admin->disk, &admin->error);
    }
    admin->result = result;
    admin->is_done = true;
    return NULL;
}

static void the_library_does_all_three_under_threads_and_a_queue(void **state)
{
    static struct client clients[CLIENTS];
    struct queue_rig rig;
    pthread_t threads[THREADS + 1];
    (void)state;
    file_create("memory/second", 20 * MIB);
    file_create("memory/mirror", 20 * MIB);
    rig_open(&rig, 64, RIG_FILES);
    struct admin admin = {.disk = rig.disk};
    uint64_t bytes = dcd_size(rig.disk);
    for (unsigned i = 0; i < CLIENTS; i++) {
        clients[i] = (struct client){rig.disk, &admin.is_done, .base = i * PART_BYTES};
        if (i < THREADS)
            assert_int_equal(pthread_create(&threads[i], NULL, keep_busy, &clients[i]), 0);
        else
            rig_add(&rig, keep_task_busy, &clients[i]);
    }
    assert_int_equal(pthread_create(&threads[THREADS], NULL, run_jobs, &admin), 0);
    rig_run(&rig, 0);
    for (unsigned i = 0; i < COUNT_OF(threads); i++)
        pthread_join(threads[i], NULL);
    if (admin.result)
        fail_msg("%s: %s", strerror(-admin.result), admin.error.message);
    assert_int_equal(dcd_size(rig.disk), bytes + 6 * MIB);
    rig_close(&rig);

    for (struct client *client = clients; client < clients + CLIENTS; client++) {
        assert_false(client->has_failed);
        for (uint64_t slot = 0; slot < SLOTS; slot++)
            if (client->seeds[slot])
                file_expect("data.img", WRITE_BYTES, client->base + slot * WRITE_BYTES,
                            client->seeds[slot]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(a_cache_is_added_changed_and_removed_and_the_old_ones_are_refused),
        scratch_test(a_mirror_on_the_data_disk_follows_the_cache_but_takes_only_blank_room),
        supervised_test(a_cache_that_was_given_up_is_replaced_also_by_a_later_server),
        supervised_test(later_servers_keep_each_change),
        supervised_test(a_later_server_leaves_alone_what_has_the_name_of_a_lost_mirror),
        supervised_test(a_replace_excludes_another_and_outlives_its_server),
        scratch_test(a_file_grows_unless_it_has_shrunk_or_is_another),
        scratch_test(a_partition_grows_but_not_into_its_cache),
        scratch_test(a_remote_disk_grows),
        rig_test(the_library_does_all_three_under_threads_and_a_queue),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
