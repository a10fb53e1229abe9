/* A cache device that dies in use, and answers again after a restart with what it held before. */
#include "far_disk.h"
#include "refusal.h"

#define NOTES "find \"$SCRATCH\" -path \"$DCD_STATE_DIR/*\" | wc -l"

/* Gives the cache's device, which is back as it was before it died. */
static const char *write_past_a_dead_cache(const char *data)
{
    struct server server = {0};
    char block[BLOCK_BYTES];
    file_create("ssd", 16 * MIB);
    const char *cache = loop_attach("ssd");
    struct nbd_handle *client =
        server_start(&server, "'data=%s' cache=%s create=true", data, cache);
    client_write(client, BLOCK_BYTES, dirty_offset(0), 1);
    client_write(client, BLOCK_BYTES, 0, 1);
    must("dcdctl drain %s", server.control);
    assert_string_equal(must(NOTES), "0");

    must("cp ssd before && truncate -s 0 ssd && losetup -c %s", cache);
    fill_pattern(block, sizeof block, 2);
    EVENTUALLY(nbd_pwrite(client, block, sizeof block, dirty_offset(0), LIBNBD_CMD_FLAG_FUA) == 0);
    assert_nbd(nbd_pwrite(client, block, sizeof block, 0, LIBNBD_CMD_FLAG_FUA));
    server_kill(&server);
    must("cat before >ssd && losetup -c %s", cache);
    return cache;
}

static void expect_newer_data(const char *data, const char *cache, const char *options)
{
    struct server server = {0};
    struct nbd_handle *client =
        server_start(&server, "'data=%s' cache=%s other-disk=refuse %s", data, cache, options);
    client_expect(client, BLOCK_BYTES, dirty_offset(0), 2);
    client_expect(client, BLOCK_BYTES, 0, 2);
    server_stop(&server);
    assert_contains(file_text(server.log), "failed when it was last used");
}

static void the_note_follows_an_image_file(void **state)
{
    (void)state;
    file_create("data.img", 16 * MIB);
    const char *cache = write_past_a_dead_cache("data.img");
    must("mv data.img moved.img");
    expect_newer_data("moved.img", cache, "read-only=true");
    expect_newer_data("moved.img", cache, "");
}

static void the_note_for_a_remote_disk_is_a_file_until_the_next_start(void **state)
{
    (void)state;
    file_create("data.img", 16 * MIB);
    far_start("file data.img");
    const char *cache = write_past_a_dead_cache(FAR_URI);
    expect_newer_data(FAR_URI, cache, "read-only=true");
    assert_string_equal(must(NOTES), "1");
    expect_newer_data(FAR_URI, cache, "");
    assert_string_equal(must(NOTES), "0");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(the_note_follows_an_image_file),
        scratch_test(the_note_for_a_remote_disk_is_a_file_until_the_next_start),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
