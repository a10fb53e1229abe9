/* Devices that are in use, or that overlap, by whatever name they are reached. */
#include <stdio.h>
#include <unistd.h>

#include "refusal.h"

#define FORMAT "dcdctl format --force --discard-dirty "

static void mount_or_skip(const char *device)
{
    if (run("mkdir -p mnt && mount -o ro %s mnt", device)->status)
        skip_because("file systems cannot be mounted here");
}

/* Its partitions are of 16 MiB, at 1, 17 and 33 MiB. */
static const char *attach_partitioned_disk(void)
{
    need_program("sfdisk");
    file_create("disk.img", 50 * MIB);
    must("printf '2048,32768\\n,32768\\n,32768\\n' | sfdisk -q --no-tell-kernel disk.img");
    const char *disk = loop_attach("-P disk.img");
    if (run("partx -u %s; test -b %sp3", disk, disk)->status)
        skip_because("partitions of loop devices do not appear here");
    return disk;
}

static void overlapping_regions(void **state)
{
    (void)state;
    static const char *const cases[] = {
        "data=disk.img cache=disk.img",
        "data=disk.img cache=symbolic",
        "data=disk.img cache=hard",
        "data=disk.img cache-offset=8M",
        "data=disk.img data-size=8389120 cache-offset=8M",
        "data=disk.img data-offset=16M cache-offset=512 cache-size=16M",
    };
    must("truncate -s 24M disk.img && ln -s disk.img symbolic && ln disk.img hard");
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        must_refuse("overlap", "cache-offset", SERVE "%s create=true", cases[i]);
        must_refuse("overlap", "cache-offset", FORMAT "%s", cases[i]);
    }
    assert_string_equal(must(SERVE "data=disk.img data-size=8M cache-offset=8M create=true"),
                        "8388608");
}

static void overlaps_through_partitions_and_loop_devices(void **state)
{
    (void)state;
    const char *disk = attach_partitioned_disk();
    must_refuse("overlap", "disk.img", FORMAT "data=%s cache=%sp1", disk, disk);
    must_refuse("overlap", "disk.img", FORMAT "data=disk.img cache=%sp2", disk);
    must_refuse("overlap", "disk.img", FORMAT "data=%sp2 cache=%s", disk,
                loop_attach("-o 32M disk.img"));
    must_refuse("sectors of 512", "multiples", FORMAT "data=%sp1 data-size=1000 cache=%sp2", disk,
                disk);
    must(FORMAT "data=%sp1 cache=%sp2", disk, disk);
    must(SERVE "data=%s data-partition=1 cache-partition=2", disk);
    must(SERVE "data=disk.img data-partition=1 cache=%sp2", disk);
    must(FORMAT "data=%sp1 cache=%s cache-offset=20M cache-size=20M", disk, disk);
}

/* A refusal waits a moment for the holder to go, so these run side by side. */
static void a_served_pair_is_refused_to_all_others(void **state)
{
    (void)state;
    static const char *const commands[] = {
        "$NBDKIT -U second.sock --run true \"$PLUGIN\" " PAIR,
        FORMAT PAIR,
        "dcdctl info " PAIR,
        "dcdctl check " PAIR,
        "dcdctl check --accept-loss " PAIR,
        "dcdctl drain " PAIR,
        FORMAT "data=data.img cache=new.img cache-size=16M",
        FORMAT "data=other.img cache=data.img",
        FORMAT "data=cache.img cache=other.img",
    };
    struct server server = {0};
    pid_t others[COUNT_OF(commands)];
    char logs[COUNT_OF(commands)][16];

    make_pair();
    file_create("other.img", 16 * MIB);
    leave_dirty(PAIR, SIGTERM);
    struct nbd_handle *client = server_start(&server, PAIR " " HOLD_DIRTY);
    must("cksum ./*.img >before");
    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        (void)snprintf(logs[i], sizeof logs[i], "%zu.log", i);
        others[i] = spawn(logs[i], "%s", commands[i]);
    }
    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        assert_int_equal(end_process(others[i], 0), 1);
        assert_contains(file_text(logs[i]), "is in use");
    }
    must("cksum ./*.img | cmp - before");
    client_expect(client, BLOCK_BYTES, dirty_offset(1), 1);
    server_stop(&server);
}

static void serve_side_by_side(const char *first_options, const char *second_options)
{
    struct server servers[] = {{.name = "first"}, {.name = "second"}};
    struct nbd_handle *first = server_start(&servers[0], "create=true %s", first_options);
    struct nbd_handle *second = server_start(&servers[1], "create=true %s", second_options);

    client_write(first, 64 * KIB, 0, 1);
    client_write(second, 64 * KIB, 0, 2);
    server_stop(&servers[0]);
    server_stop(&servers[1]);
}

static void two_servers_share_one_file(void **state)
{
    (void)state;
    file_create("disk.img", 34 * MIB);
    serve_side_by_side("data=disk.img data-size=1M cache-offset=2M cache-size=16M",
                       "data=disk.img data-offset=1M data-size=1M cache-offset=18M");
    file_expect("disk.img", 64 * KIB, 0, 1);
    file_expect("disk.img", 64 * KIB, MIB, 2);
}

static void two_servers_share_one_cache_disk(void **state)
{
    (void)state;
    char options[2][128];
    const char *disk = attach_partitioned_disk();
    must("truncate -s 1M 1.img 2.img");
    for (int i = 0; i < 2; i++)
        (void)snprintf(options[i], sizeof options[i], "data=%d.img cache=%s cache-partition=%d",
                       i + 1, disk, i + 1);
    serve_side_by_side(options[0], options[1]);
    file_expect("1.img", 64 * KIB, 0, 1);
    file_expect("2.img", 64 * KIB, 0, 2);
}

static void a_mounted_disk(void **state)
{
    (void)state;
    const char *disk = attach_partitioned_disk();
    char partition[64];
    (void)snprintf(partition, sizeof partition, "%sp3", disk);
    must("mkfs.ext4 -qF %s && truncate -s 1M data.img", partition);
    mount_or_skip(partition);

    must_refuse("mounted", "unmount", SERVE "data=%s cache=new.img create=true", partition);
    must_refuse("mounted", "unmount", FORMAT "data=data.img cache=%s", disk);
    must_refuse("mounted", "losetup -d", FORMAT "data=data.img cache=disk.img");

    /* The other partitions are free. */
    must(FORMAT "data=%s data-partition=1 cache-partition=2", disk);
    must(SERVE "data=disk.img data-partition=1 cache-partition=2");
}

static void a_served_disk_cannot_be_mounted_or_served_from_behind(void **state)
{
    (void)state;
    struct server server = {0};
    must("truncate -s 8M data.img && mkfs.ext4 -qF data.img");
    const char *disk = loop_attach("data.img");
    mount_or_skip(disk);
    must("umount mnt");

    server_start(&server, "data=%s cache=cache.img create=true cache-size=16M", disk);
    assert_int_not_equal(run("mount -o ro %s mnt", disk)->status, 0);
    must_refuse("in use", "stop", FORMAT "data=data.img cache=new.img cache-size=16M");
    server_stop(&server);
}

static pid_t hold_with_qemu(const char *path)
{
    need_program("qemu-nbd");
    unlink("qemu.pid");
    pid_t pid =
        spawn("qemu.log", "qemu-nbd -f raw -k \"$PWD/qemu.sock\" --pid-file=qemu.pid %s", path);
    EVENTUALLY(access("qemu.pid", F_OK) == 0);
    return pid;
}

static void a_file_that_qemu_holds(void **state)
{
    (void)state;
    const char *options = "data=disk.img data-offset=1M data-size=1M cache-offset=2M";
    file_create("disk.img", 18 * MIB);
    file_create("data.img", MIB);
    pid_t qemu = hold_with_qemu("disk.img");
    must_refuse("virtual machine", "stop", SERVE "%s create=true", options);
    must_refuse("virtual machine", "stop", FORMAT "data=data.img cache=disk.img cache-offset=2M");
    end_process(qemu, SIGKILL);
    must(FORMAT "%s", options);
}

static void a_disk_that_qemu_holds_by_another_name(void **state)
{
    (void)state;
    const char *disk = attach_partitioned_disk();
    char partition[64];
    (void)snprintf(partition, sizeof partition, "%sp2", disk);
    const char *names[] = {"disk.img", disk, partition};
    file_create("data.img", MIB);

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        pid_t qemu = hold_with_qemu(names[i]);
        for (size_t j = 0; j < COUNT_OF(names); j++)
            if (j != i)
                must_refuse("virtual machine", "stop", FORMAT "data=data.img cache=%s %s", names[j],
                            names[j] == partition ? "" : "cache-partition=2");
        if (names[i] == partition)
            must(FORMAT "data=data.img cache=%sp1", disk);
        end_process(qemu, SIGKILL);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(overlapping_regions),
        scratch_test(overlaps_through_partitions_and_loop_devices),
        scratch_test(a_served_pair_is_refused_to_all_others),
        scratch_test(two_servers_share_one_file),
        scratch_test(two_servers_share_one_cache_disk),
        scratch_test(a_mounted_disk),
        scratch_test(a_served_disk_cannot_be_mounted_or_served_from_behind),
        scratch_test(a_file_that_qemu_holds),
        scratch_test(a_disk_that_qemu_holds_by_another_name),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
