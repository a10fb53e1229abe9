/* read-only=true: saving what a dirty cache holds, when neither device may be written. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "dcd.h"
#include "far_disk.h"
#include "refusal.h"

#define READ_ONLY " read-only=true"
/* The time of the last change of status also shows an extended attribute being set. */
#define DESCRIBE "stat -c '%%n %%s %%y %%z' data.img cache.img"

static void make_dirty_pair(int signal)
{
    make_pair();
    leave_dirty(PAIR, signal);
}

static void expect_rescued(const char *data, const char *cache)
{
    char block[BLOCK_BYTES] = {0};
    struct server server = {0};
    char *before = strdup(must(DESCRIBE));
    struct nbd_handle *client =
        server_start(&server, "'data=%s' cache=%s idle=1ms read-cache=on" READ_ONLY, data, cache);

    assert_int_equal(nbd_is_read_only(client), 1);
    assert_int_equal(nbd_pwrite(client, block, sizeof block, 0, 0), -1);
    for (unsigned i = 0; i < DIRTY_BLOCKS; i++) {
        client_expect(client, BLOCK_BYTES, dirty_offset(i), i);
        assert_nbd(nbd_pread(client, block, sizeof block, MIB, 0));
    }
    assert_nbd(nbd_cache(client, MIB, 0, 0));
    assert_nbd(nbd_flush(client, 0));
    must("nbdcopy 'nbd+unix:///?socket=%s' rescued", server.socket);
    file_expect("rescued", BLOCK_BYTES, dirty_offset(7), 7);
    must_refuse("read-only", "", "dcdctl drain %s", server.control);
    assert_int_equal(server_number(&server, "dirty_bytes"), DIRTY_BLOCKS * BLOCK_BYTES);
    server_stop(&server);
    assert_string_equal(must(DESCRIBE), before);
    free(before);
}

static void writable_files_are_left_as_they_are(void **state)
{
    (void)state;
    make_dirty_pair(SIGKILL);
    expect_rescued("data.img", "cache.img");
    expect_served(PAIR);
    leave_dirty(PAIR, SIGTERM);
    expect_rescued("data.img", "cache.img");
    expect_served(PAIR);
}

static void read_only_block_devices_are_served(void **state)
{
    (void)state;
    make_dirty_pair(SIGKILL);
    const char *data = loop_attach("-r data.img");
    const char *cache = loop_attach("-r cache.img");
    must_refuse(data, "read-only=true", SERVE "data=%s cache=cache.img", data);
    must_refuse(cache, "read-only=true", SERVE "data=data.img cache=%s", cache);
    expect_rescued(data, cache);
}

static void a_read_only_export_is_served(void **state)
{
    (void)state;
    make_dirty_pair(SIGKILL);
    far_start("-r file data.img");
    must_refuse("far.sock", "read-only=true", SERVE FAR_DISKS);
    expect_rescued(FAR_URI, "cache.img");
}

static void files_on_a_read_only_mount_are_served(void **state)
{
    (void)state;
    make_dirty_pair(SIGKILL);
    if (run("mkdir mnt && mount -o bind,ro . mnt")->status)
        skip_because("nothing can be mounted here");
    must_refuse("Read-only", "read-only=true", SERVE "data=mnt/data.img cache=mnt/cache.img");
    expect_rescued("mnt/data.img", "mnt/cache.img");
}

static void nothing_is_created_or_formatted(void **state)
{
    (void)state;
    must("truncate -s 16M data.img blank.img");
    must_refuse("does not exist", "", SERVE PAIR " cache-size=16M create=true" READ_ONLY);
    must_refuse("blank.img", "format", SERVE "data=data.img cache=blank.img create=true" READ_ONLY);
    must_refuse("read-only=true", "read-only=false", "dcdctl format " PAIR READ_ONLY);
}

static void commands_that_write_refuse(void **state)
{
    (void)state;
    static const char *const commands[] = {"format --discard-dirty", "drain", "check --accept-loss",
                                           "check --accept-disk"};
    make_dirty_pair(SIGKILL);
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        must_refuse("read-only=true", "read-only=false", "dcdctl %s " PAIR READ_ONLY, commands[i]);
    must("dcdctl check " PAIR READ_ONLY " && dcdctl info " PAIR READ_ONLY);
}

static void the_wrong_disk_is_still_refused(void **state)
{
    (void)state;
    make_dirty_pair(SIGKILL);
    file_write("data.img", "changed", 7, 0);
    must_refuse("data.img", "--accept-disk", SERVE PAIR READ_ONLY);
}

static void a_reader_and_a_writer_exclude_each_other(void **state)
{
    (void)state;
    struct server server = {0};
    make_pair();
    server_start(&server, PAIR READ_ONLY);
    must_refuse("in use", "stop", SERVE PAIR);
    must(SERVE PAIR READ_ONLY);
    server_stop(&server);
    server_start(&server, PAIR);
    must_refuse("in use", "stop", SERVE PAIR READ_ONLY);
    server_stop(&server);
}

static void the_library_refuses_every_change(void **state)
{
    (void)state;
    char block[BLOCK_BYTES] = {0};
    struct dcd *disk;
    struct dcd_options *options = dcd_options_new();
    make_dirty_pair(SIGKILL);
    must("printf '%%s\\n' " PAIR READ_ONLY " >dcd.conf");
    assert_int_equal(dcd_options_set(options, "config", "dcd.conf", NULL), 0);
    assert_int_equal(dcd_format(options, DCD_DISCARD_DIRTY, NULL), -EROFS);
    assert_int_equal(dcd_check(options, DCD_ACCEPT_DISK, NULL), -EROFS);

    assert_int_equal(dcd_open(options, &disk, NULL), 0);
    assert_int_equal(dcd_start(disk, NULL), 0);
    assert_int_equal(dcd_write(disk, block, sizeof block, 0, 0), -EROFS);
    assert_int_equal(dcd_zero(disk, MIB, 0, 0), -EROFS);
    assert_int_equal(dcd_trim(disk, MIB, 0, 0), -EROFS);
    assert_int_equal(dcd_drain(disk, NULL), -EROFS);
    assert_int_equal(dcd_flush(disk), 0);
    assert_int_equal(dcd_close(disk, NULL), 0);
    dcd_options_free(options);
}

/* As after a failing SSD was copied to a larger one. */
static void a_cache_on_a_huge_device_needs_only_its_own_memory(void **state)
{
    (void)state;
    if (is_sanitized())
        skip_because("a sanitizer cannot run under a limit on address space");
    make_dirty_pair(SIGKILL);
    if (truncate("cache.img", 2048 * GIB))
        skip_because("the scratch folder cannot hold a large sparse file");
    must("ulimit -v 2000000 && dcdctl check " PAIR " && dcdctl drain " PAIR);
    file_expect("data.img", BLOCK_BYTES, dirty_offset(3), 3);
    must_refuse("too little memory", "smaller", "ulimit -v 2000000 && dcdctl format " PAIR);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(writable_files_are_left_as_they_are),
        scratch_test(read_only_block_devices_are_served),
        scratch_test(a_read_only_export_is_served),
        scratch_test(files_on_a_read_only_mount_are_served),
        scratch_test(nothing_is_created_or_formatted),
        scratch_test(commands_that_write_refuse),
        scratch_test(the_wrong_disk_is_still_refused),
        scratch_test(a_reader_and_a_writer_exclude_each_other),
        scratch_test(the_library_refuses_every_change),
        scratch_test(a_cache_on_a_huge_device_needs_only_its_own_memory),
    };
    /* Each start is slow under a sanitizer, so that gets a sample. */
    if (is_sanitized())
        cmocka_set_test_filter("*_served");
    return cmocka_run_group_tests(tests, NULL, NULL);
}
