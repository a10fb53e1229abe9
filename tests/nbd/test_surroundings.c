/* Devices and file systems that call for a precaution, a warning or a refusal. */
#include <stdio.h>
#include <string.h>

#include "server.h"

#define NEW_CACHE "cache-size=16M create=true"
#define NOT_DIRECT "gets no direct I/O"
#define NOT_OWNED "does not own its space"

/* Serves for a moment, and gives what the server said. */
static const char *said_with(const char *options)
{
    struct server server = {0};
    server_start(&server, "%s", options);
    server_stop(&server);
    return file_text(server.log);
}

static void mount_new(const char *type, uint64_t bytes)
{
    char program[32];
    (void)snprintf(program, sizeof program, "mkfs.%s", type);
    need_program(program);
    file_create("data.img", 64 * MIB);
    file_create("host.img", bytes);
    must("mkdir mnt && %s -q host.img", program);
    if (run("mount %s mnt", loop_attach("host.img"))->status)
        skip_because("this kernel cannot mount that file system");
}

static void buffered_devices_are_named_with_the_cause(void **state)
{
    (void)state;
    mount_new("ext4", 64 * MIB);
    file_create("mnt/data", 8 * MIB);
    const char *said = said_with("data=mnt/data cache=mnt/cache " NEW_CACHE);
    assert_null(strstr(said, NOT_DIRECT));
    assert_null(strstr(said, NOT_OWNED));

    said = said_with("data=mnt/data data-offset=512 cache=mnt/other " NEW_CACHE);
    assert_contains(said, "mnt/data at offset 512 " NOT_DIRECT ", since it does not begin and end");
    assert_string_equal(must("grep -c '" NOT_DIRECT "' dcd.log"), "1");

    /* ext4 has no direct I/O for files whose data it journals. */
    must("rm mnt/other && source=$(findmnt -no SOURCE mnt) && umount mnt && "
         "mount -o data=journal $source mnt");
    said = said_with("data=mnt/data cache=mnt/cache");
    if (!strstr(said, NOT_DIRECT) && run("uname -r | grep -E '^([45]\\.|6\\.0\\.)'")->status == 0)
        skip_because("Linux before 6.1 does not tell");
    assert_contains(said, "mnt/cache " NOT_DIRECT ", since its file system");
    assert_string_equal(must("grep -c '" NOT_DIRECT "' dcd.log"), "2");
}

static void a_new_cache_on_btrfs_outlasts_a_full_file_system(void **state)
{
    (void)state;
    struct server server = {0};
    mount_new("btrfs", 160 * MIB);
    must("chattr +c mnt"); /* new files inherit compression, which rules out writing in place */
    struct nbd_handle *client = server_start(&server, "data=data.img cache=mnt/cache " NEW_CACHE);
    must("for _ in 1 2; do cat /dev/urandom >>mnt/filler; sync -f mnt; done");
    for (uint64_t i = 0; i < 200; i++) {
        client_write(client, BLOCK_BYTES, MIB + 2 * i * BLOCK_BYTES, i);
        assert_nbd(nbd_flush(client, 0));
    }
    server_stop(&server);
    assert_null(strstr(file_text(server.log), NOT_OWNED));
}

static void a_cache_that_is_copied_on_write_gets_a_warning(void **state)
{
    (void)state;
    mount_new("btrfs", 160 * MIB);
    must("head -c 16M /dev/zero >mnt/cache");
    assert_contains(said_with("data=data.img cache=mnt/cache create=true"), "no NOCOW flag");
}

static void shared_blocks_and_holes_get_a_warning(void **state)
{
    (void)state;
    mount_new("xfs", 320 * MIB);
    assert_null(strstr(said_with("data=data.img cache=mnt/cache " NEW_CACHE), NOT_OWNED));
    must("cp --reflink=always mnt/cache mnt/copy");
    assert_contains(said_with("data=data.img cache=mnt/cache"), "shares blocks");
    must("rm mnt/copy && cp --reflink=never --sparse=always mnt/cache mnt/x && mv mnt/x mnt/cache");
    assert_contains(said_with("data=data.img cache=mnt/cache"), "has holes");
    must("fallocate -l 16M mnt/cache");
    assert_null(strstr(said_with("data=data.img cache=mnt/cache"), NOT_OWNED));
}

/* In a mount namespace of the command's own, sysfs gives the loop device that model. */
static const struct outcome *format_zoned(const char *loop, const char *model, const char *data,
                                          const char *cache)
{
    must("echo %s >zoned", model);
    return run("unshare -m sh -c 'mount --bind zoned /sys/block/%s/queue/zoned || exit 77; "
               "dcdctl format data=%s cache=%s cache-size=16M'",
               strrchr(loop, '/') + 1, data, cache);
}

static void host_managed_zoned_disks_are_refused(void **state)
{
    (void)state;
    char partition[64];
    file_create("data.img", MIB);
    file_create("zoned.img", 32 * MIB);
    const char *loop = loop_attach("-P zoned.img");
    (void)snprintf(partition, sizeof partition, "%sp1", loop);
    bool has_partition = run("addpart %s 1 2048 40960 && test -b %s", loop, partition)->status == 0;
    const char *paths[] = {loop, has_partition ? partition : loop};
    uint64_t digest = file_digest("zoned.img");

    for (size_t i = 0; i < 2 * COUNT_OF(paths); i++) {
        const struct outcome *outcome = format_zoned(
            loop, "host-managed", i % 2 ? "data.img" : paths[i / 2], i % 2 ? paths[i / 2] : "new");
        if (outcome->status == 77 || strstr(outcome->err, "unshare"))
            skip_because("no mount namespace can be made");
        assert_int_not_equal(outcome->status, 0);
        assert_contains(outcome->err, "host-managed zoned disk");
    }
    assert_int_equal(file_digest("zoned.img"), digest);
    assert_int_equal(format_zoned(loop, "host-aware", loop, "new")->status, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(buffered_devices_are_named_with_the_cause),
        scratch_test(a_new_cache_on_btrfs_outlasts_a_full_file_system),
        scratch_test(a_cache_that_is_copied_on_write_gets_a_warning),
        scratch_test(shared_blocks_and_holes_get_a_warning),
        scratch_test(host_managed_zoned_disks_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
