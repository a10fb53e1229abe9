/* What clients see of a served disk. */
#include <string.h>

#include "refusal.h"

#define NEW_PAIR PAIR " create=true cache-size=16M"
#define URI "'nbd+unix:///?socket=dcd.sock'"

static void everything_is_offered(void **state)
{
    (void)state;
    struct server server = {0};
    file_create("data.img", 8 * MIB);
    struct nbd_handle *client = server_start(&server, NEW_PAIR);

    int (*const abilities[])(struct nbd_handle *) = {nbd_can_flush,     nbd_can_fua,  nbd_can_zero,
                                                     nbd_can_fast_zero, nbd_can_trim, nbd_can_cache,
                                                     nbd_can_multi_conn};
    for (size_t i = 0; i < COUNT_OF(abilities); i++)
        assert_int_equal(abilities[i](client), 1);
    assert_int_equal(nbd_can_meta_context(client, LIBNBD_CONTEXT_BASE_ALLOCATION), 1);
    assert_int_equal(nbd_get_block_size(client, LIBNBD_SIZE_MINIMUM), 512);
    assert_int_equal(nbd_get_block_size(client, LIBNBD_SIZE_PREFERRED), 4096);
    assert_int_equal(nbd_get_block_size(client, LIBNBD_SIZE_MAXIMUM), 64 * MIB);
    server_stop(&server);
    assert_string_equal(must("stat -c '%%a %%s' cache.img"), "600 16777216");
}

static void an_ext4_disk_is_served_as_it_is(void **state)
{
    (void)state;
    struct server server = {0};
    need_program("mkfs.ext4");
    need_program("qemu-img");
    file_create("data.img", 48 * MIB);
    must("mkfs.ext4 -qF -d \"$SOURCE/src\" data.img && cp data.img new.img");
    struct nbd_handle *client = server_start(&server, NEW_PAIR " bypass=off " HOLD_DIRTY);
    must("qemu-img compare -f raw -F raw new.img " URI);

    /* The dirty data lands in a hole of the file, where a copy that trusted it would miss it. */
    static char found[2 * MIB], wanted[2 * MIB];
    must("cp data.img old.img && head -c 600000 /dev/urandom >payload && "
         "debugfs -w -R 'write payload payload' new.img");
    for (uint64_t at = 0; at < 48 * MIB; at += sizeof found) {
        file_read("old.img", found, sizeof found, at);
        file_read("new.img", wanted, sizeof wanted, at);
        for (uint64_t i = 0; i < sizeof found; i += BLOCK_BYTES)
            if (memcmp(found + i, wanted + i, BLOCK_BYTES) != 0)
                assert_nbd(nbd_pwrite(client, wanted + i, BLOCK_BYTES, at + i, 0));
    }
    assert_true(server_number(&server, "dirty_bytes") >= 600000);
    must("cmp data.img old.img");

    must("qemu-img compare -f raw -F raw new.img " URI);
    must("nbdcopy " URI " copy.img && cmp copy.img new.img && e2fsck -fn copy.img");
    must("nbdinfo --map " URI " | grep hole,zero");
    server_stop(&server);
    must("cmp data.img new.img && debugfs -R 'cat payload' data.img | cmp - payload");
}

static void an_image_is_copied_in(void **state)
{
    (void)state;
    struct server server = {0};
    need_program("mkfs.ext4");
    must("head -c 24M /dev/urandom >data.img && truncate -s 24M new.img && "
         "mkfs.ext4 -qF -d \"$SOURCE/src\" new.img");
    server_start(&server, NEW_PAIR);
    must("nbdcopy --flush --request-size=65536 new.img " URI);
    server_kill(&server);
    must("dcdctl drain " PAIR " && cmp data.img new.img");
}

static void requests_larger_than_the_cache(void **state)
{
    (void)state;
    static const char *const options[] = {"", "bypass=off"};
    struct server server = {0};
    uint64_t bytes = is_sanitized() ? 17 * MIB : 64 * MIB;
    file_create("data.img", 65 * MIB);

    for (size_t i = 0; i < COUNT_OF(options); i++) {
        struct nbd_handle *client = server_start(&server, NEW_PAIR " %s", options[i]);
        client_write(client, bytes, 7, i);
        client_expect(client, bytes, 7, i);
        server_stop(&server);
        file_expect("data.img", bytes, 7, i);
    }
}

static void a_huge_disk_and_the_longest_zero(void **state)
{
    (void)state;
    static const char zeroes[BLOCK_BYTES];
    const uint64_t size = 8192 * GIB;
    const uint64_t start = size - 4 * GIB - BLOCK_BYTES;
    const uint64_t places[] = {start, start + 100 * MIB, start + UINT32_MAX - BLOCK_BYTES};
    struct server server = {0};
    char found[BLOCK_BYTES];

    if (run("truncate -s 8T data.img")->status)
        skip_because("this file system has no files of 8 TiB");
    struct nbd_handle *client = server_start(&server, NEW_PAIR);
    client_write(client, BLOCK_BYTES + 1, size - BLOCK_BYTES - 1, 1);
    for (size_t i = 0; i < COUNT_OF(places); i++)
        client_write(client, BLOCK_BYTES, places[i], i);
    assert_nbd(nbd_zero(client, UINT32_MAX, start, 0));
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        assert_nbd(nbd_pread(client, found, BLOCK_BYTES, places[i], 0));
        assert_memory_equal(found, zeroes, BLOCK_BYTES);
    }
    server_stop(&server);
    file_expect("data.img", BLOCK_BYTES + 1, size - BLOCK_BYTES - 1, 1);
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        file_read("data.img", found, BLOCK_BYTES, places[i]);
        assert_memory_equal(found, zeroes, BLOCK_BYTES);
    }
}

static void fua_alone_survives_a_kill(void **state)
{
    (void)state;
    struct server server = {0};
    char block[BLOCK_BYTES];
    fill_pattern(block, sizeof block, 5);
    file_create("data.img", 8 * MIB);

    struct nbd_handle *client = server_start(&server, NEW_PAIR " commit-interval=1h " HOLD_DIRTY);
    assert_nbd(nbd_pwrite(client, block, sizeof block, 4 * MIB, LIBNBD_CMD_FLAG_FUA));
    server_kill(&server);
    client_expect(server_start(&server, PAIR), sizeof block, 4 * MIB, 5);
    server_stop(&server);
}

static void an_unflushed_write_is_committed_in_time(void **state)
{
    (void)state;
    struct server server = {0};
    make_pair();
    struct nbd_handle *client = server_start(&server, PAIR " commit-interval=20ms " HOLD_DIRTY);
    uint64_t commits = server_number(&server, "log.commits");
    client_write(client, BLOCK_BYTES, 4 * MIB, 5);
    EVENTUALLY(server_number(&server, "log.commits") > commits);
    server_kill(&server);
    client_expect(server_start(&server, PAIR), BLOCK_BYTES, 4 * MIB, 5);
    server_stop(&server);
}

static void an_idle_cache_empties_by_itself(void **state)
{
    (void)state;
    struct server server = {0};
    make_pair();
    struct nbd_handle *client = server_start(&server, PAIR);
    for (unsigned block = 0; block < DIRTY_BLOCKS; block++)
        client_write(client, BLOCK_BYTES, dirty_offset(block), block);
    assert_nbd(nbd_flush(client, 0));

    EVENTUALLY(server_number(&server, "dirty_bytes") == 0);
    server_kill(&server);
    for (unsigned block = 0; block < DIRTY_BLOCKS; block++)
        file_expect("data.img", BLOCK_BYTES, dirty_offset(block), block);
}

static void a_cache_request_warms_the_read_cache(void **state)
{
    (void)state;
    struct server server = {0};
    make_pair();
    struct nbd_handle *client = server_start(&server, PAIR " read-cache=on");
    assert_nbd(nbd_cache(client, 64 * KIB, 4 * MIB, 0));
    EVENTUALLY(server_number(&server, "read_cache.clean_bytes") >= 64 * KIB);

    char block[BLOCK_BYTES];
    assert_nbd(nbd_pread(client, block, sizeof block, 4 * MIB + 8 * KIB, 0));
    assert_int_equal(server_number(&server, "client.read_hits"), 1);
    server_stop(&server);
}

static void a_partition_of_a_remote_disk(void **state)
{
    (void)state;
    const char *options = "data='nbd+unix:///?socket=far.sock' data-partition=1 cache=cache.img";
    need_program("sfdisk");
    file_create("far.img", 16 * MIB);
    must("printf 'label: gpt\\n4096,20480\\n' | sfdisk -q --no-tell-kernel far.img");
    spawn("far.log", "nbdkit -f -U far.sock file far.img");
    EVENTUALLY(run("nbdinfo --size 'nbd+unix:///?socket=far.sock'")->status == 0);

    must_refuse("no partition 2", "one of 1", "dcdctl format %s data-partition=2", options);
    must("dcdctl format %s cache-size=16M", options);
    leave_dirty(options, SIGKILL);
    expect_served(options);
    file_expect("far.img", BLOCK_BYTES, 2 * MIB + dirty_offset(3), 3);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(everything_is_offered),
        scratch_test(an_ext4_disk_is_served_as_it_is),
        scratch_test(an_image_is_copied_in),
        scratch_test(requests_larger_than_the_cache),
        scratch_test(a_huge_disk_and_the_longest_zero),
        scratch_test(fua_alone_survives_a_kill),
        scratch_test(an_unflushed_write_is_committed_in_time),
        scratch_test(an_idle_cache_empties_by_itself),
        scratch_test(a_cache_request_warms_the_read_cache),
        scratch_test(a_partition_of_a_remote_disk),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
