/* A data disk that is written without dcd under a dirty cache, whatever it holds and wherever. */
#include <stdio.h>

#include "format/format.h"
#include "refusal.h"

#define DISK_BYTES (400 * MIB)
/* No table names this place, as with a logical volume. */
#define ODD_OFFSET (37 * MIB + 7 * BLOCK_BYTES)
#define VOLUME "--sizelimit 320M"
#define KEY "--object secret,id=key,data=trial"
#define IN_LUKS "qemu-io " KEY " --image-opts driver=luks,key-secret=key,"
#define THROUGH_DCD "file.driver=nbd,file.server.type=unix,file.server.path=dcd.sock"

static struct server server;

static void serve(void)
{
    server = (struct server){0};
    must("dcdctl format " PAIR " cache-size=64M");
    server_start(&server, PAIR " " HOLD_DIRTY);
}

static uint32_t watched_sectors(void)
{
    struct superblock super;
    uint8_t block[BLOCK_BYTES];
    file_read("cache.img", block, sizeof block, 0);
    return superblock_decode(&super, block) ? 0 : super.fingerprint.count;
}

/* Learning goes on in the background, and only the superblock shows when it is done. */
static void crash_once_more_is_watched(uint32_t before)
{
    EVENTUALLY(watched_sectors() > before);
    for (uint32_t count = before; count != watched_sectors(); must("sleep 0.5"))
        count = watched_sectors();
    assert_true(server_number(&server, "dirty_bytes") > 0);
    server_kill(&server);
    assert_true(json_number_at(must("dcdctl info --json " PAIR), "data_disk_matches"));
}

static void expect_refused(void)
{
    must_refuse("changed without dcd", "--accept-disk", SERVE PAIR);
    must_refuse("changed without dcd", "--discard-dirty", "dcdctl drain " PAIR);
}

static const char *attach(const char *file, uint64_t offset)
{
    char arguments[COMMAND_BYTES];
    (void)snprintf(arguments, sizeof arguments, VOLUME " -o %zu %s", (size_t)offset, file);
    return loop_attach(arguments);
}

static void mount_and_write(const char *device, const char *name)
{
    if (run("mkdir -p a-mount && mount %s a-mount", device)->status)
        skip_because("this file system cannot be mounted here");
    must("for n in 1 2 3; do seq 5000 >a-mount/%s$n && sync a-mount/%s$n; done", name, name);
}

/* The kernel's file system runs on a loop device, on a file that FUSE makes of the export. */
static void export_as_file(void)
{
    need_program("nbdfuse");
    must("mkdir fuse");
    pid_t fuse = spawn("fuse.log", "nbdfuse -P fuse.pid fuse/disk --unix %s", server.socket);
    EVENTUALLY(!is_running(fuse) || run("test -s fuse.pid")->status == 0);
    if (!is_running(fuse))
        skip_because("FUSE cannot be used here");
}

static void crash_while_mounted_then_mount_alone(uint64_t offset)
{
    uint32_t before = watched_sectors();
    export_as_file();
    mount_and_write(attach("fuse/disk", offset), "through");
    crash_once_more_is_watched(before);
    run("umount a-mount");

    const char *alone = attach("data.img", offset);
    mount_and_write(alone, "alone");
    must("umount a-mount");
    expect_refused();
}

static void try_at_an_odd_offset(const char *mkfs, const char *flags)
{
    need_program(mkfs);
    file_create("data.img", DISK_BYTES);
    must("%s %s %s", mkfs, flags, attach("data.img", ODD_OFFSET));
    serve();
    crash_while_mounted_then_mount_alone(ODD_OFFSET);
}

static void ext4_at_an_odd_offset(void **state)
{
    (void)state;
    try_at_an_odd_offset("mkfs.ext4", "-qF");
}

static void xfs_at_an_odd_offset(void **state)
{
    (void)state;
    try_at_an_odd_offset("mkfs.xfs", "-qf");
}

static void btrfs_at_an_odd_offset(void **state)
{
    (void)state;
    try_at_an_odd_offset("mkfs.btrfs", "-qf");
}

static void a_partition_made_through_dcd(void **state)
{
    (void)state;
    need_program("sfdisk");
    need_program("mkfs.ext4");
    file_create("data.img", DISK_BYTES);
    file_create("layout", DISK_BYTES);
    must("printf 'label: gpt\\nstart=%zu\\n' | sfdisk -q --no-tell-kernel layout && "
         "mkfs.ext4 -qF -E offset=%zu layout 32M",
         (size_t)(ODD_OFFSET / SECTOR_BYTES), (size_t)ODD_OFFSET);
    serve();
    uint32_t before = watched_sectors();
    must("nbdcopy --destination-is-zero layout 'nbd+unix:///?socket=dcd.sock' && "
         "dcdctl drain dcd.ctl");
    client_write(server_connect(&server), BLOCK_BYTES, 300 * MIB, 1);
    assert_nbd(nbd_flush(server.clients[0], 0));
    crash_once_more_is_watched(before);
    must("e2label 'data.img?offset=%zu' changed", (size_t)ODD_OFFSET);
    expect_refused();
}

static void the_inside_of_luks(void **state)
{
    (void)state;
    need_program("qemu-io");
    /* QEMU times its key derivation, and gives up if the clock has not moved. */
    EVENTUALLY(
        !run("qemu-img create -q " KEY " -f luks -o key-secret=key,iter-time=10 data.img 100M")
             ->status);
    serve();
    uint32_t before = watched_sectors();
    must(IN_LUKS THROUGH_DCD " -c 'write -P 1 0 8k' -c flush");
    crash_once_more_is_watched(before);
    must(IN_LUKS "file.filename=data.img -c 'write -P 2 0 8k'");
    expect_refused();
}

static void the_owner_may_accept_a_changed_disk(void **state)
{
    (void)state;
    static const char *const flags[] = {"--accept-disk", "--accept-disk --accept-loss"};
    for (size_t i = 0; i < COUNT_OF(flags); i++) {
        make_pair();
        leave_dirty(PAIR, SIGKILL);
        file_write("data.img", "changed", 7, 0);
        expect_refused();
        must_refuse("changed without dcd", "--accept-disk", "dcdctl check --accept-loss " PAIR);

        uint64_t data = file_digest("data.img");
        assert_contains(must("dcdctl check %s " PAIR, flags[i]), "damages its file system");
        assert_int_equal(file_digest("data.img"), data);
        expect_served(PAIR " other-disk=refuse");
        assert_memory_equal(file_text("data.img"), "changed", 7);
    }
}

static void accepting_a_disk_that_is_too_small_loses_nothing(void **state)
{
    (void)state;
    make_pair();
    leave_dirty(PAIR, SIGKILL);
    file_create("small.img", MIB);
    must_refuse("small.img", "", "dcdctl check --accept-disk data=small.img cache=cache.img");
    expect_served(PAIR);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(ext4_at_an_odd_offset),
        scratch_test(xfs_at_an_odd_offset),
        scratch_test(btrfs_at_an_odd_offset),
        scratch_test(a_partition_made_through_dcd),
        scratch_test(the_inside_of_luks),
        scratch_test(the_owner_may_accept_a_changed_disk),
        scratch_test(accepting_a_disk_that_is_too_small_loses_nothing),
    };
    /* Each start is slow under a sanitizer, so that gets a sample. */
    if (is_sanitized())
        cmocka_set_test_filter("the_*");
    return cmocka_run_group_tests(tests, NULL, NULL);
}
