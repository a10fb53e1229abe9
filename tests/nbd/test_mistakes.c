/* An operator's mistakes with a cache that holds dirty data, and the changes that are no mistake.
 */
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "format/format.h"
#include "refusal.h"

static void make_dirty_ext4_pair(void)
{
    need_program("mkfs.ext4");
    file_create("data.img", 16 * MIB);
    must("mkfs.ext4 -qF data.img && dcdctl format " PAIR " cache-size=16M");
    leave_dirty(PAIR, SIGKILL);
}

static void expect_not_used(const char *cause, const char *remedy, const char *options)
{
    must_refuse(cause, remedy, SERVE "%s create=true", options);
    if (is_sanitized())
        return;
    must_refuse(cause, remedy, "dcdctl drain %s", options);
    must_refuse(cause, remedy, "dcdctl check --accept-loss %s", options);
}

static void data_and_cache_swapped(void **state)
{
    (void)state;
    const char *swapped = "data=cache.img cache=data.img";
    make_dirty_ext4_pair();
    expect_not_used("swap", "", swapped);
    must_refuse("swap", "", "dcdctl format %s", swapped);
    must_refuse("swap", "", "dcdctl format --force %s", swapped);
    expect_served(PAIR);
}

/* The data disk looks like a blank cache here, so only the cache can give the mistake away. */
static void swapped_with_a_blank_data_disk(void **state)
{
    (void)state;
    make_pair();
    leave_dirty(PAIR, SIGTERM);
    expect_not_used("swap", "", "data=cache.img cache=data.img");
    must_refuse("swap", "", "dcdctl format data=cache.img cache=data.img");
}

static void another_disk_of_the_same_size(void **state)
{
    (void)state;
    make_dirty_ext4_pair();
    must("truncate -s 16M other.img blank.img && mkfs.ext4 -qF other.img");
    expect_not_used("other.img", "--discard-dirty", "data=other.img cache=cache.img");
    expect_not_used("blank.img", "--discard-dirty", "data=blank.img cache=cache.img");
    assert_false(json_number_at(must("dcdctl info --json data=other.img cache=cache.img"),
                                "data_disk_matches"));
    assert_true(json_number_at(must("dcdctl info --json " PAIR), "data_disk_matches"));
    expect_served(PAIR);
}

static void a_file_system_given_as_the_cache(void **state)
{
    (void)state;
    need_program("mkfs.ext4");
    must("truncate -s 16M data.img cache.img && mkfs.ext4 -qF cache.img");
    expect_not_used("ext4", "--force", PAIR);
    must_refuse("ext4", "--force", "dcdctl format " PAIR);
    must_refuse("ext4", "--force", "dcdctl format --discard-dirty " PAIR);
    must("dcdctl format --force " PAIR " && " SERVE PAIR);
    assert_string_equal(must("wipefs cache.img"), "");
}

static void a_file_system_made_over_an_old_cache(void **state)
{
    (void)state;
    static const char *const makers[] = {
        "mkfs.ext4 -qF -E nodiscard cache.img", "mkswap -q cache.img",
        "printf 'label: gpt\\n,\\n' | sfdisk -q --no-tell-kernel cache.img"};
    need_program("mkfs.ext4");
    need_program("sfdisk");
    for (size_t i = 0; i < COUNT_OF(makers); i++) {
        must("rm -f cache.img");
        make_pair();
        must("%s", makers[i]);
        expect_not_used("cache.img", "--force", PAIR);
        must_refuse("cache.img", "--force", "dcdctl format " PAIR);
        must("dcdctl format --force " PAIR " && " SERVE PAIR);
        assert_string_equal(must("wipefs cache.img"), "");
    }
}

static void format_over_dirty_data(void **state)
{
    (void)state;
    make_dirty_ext4_pair();
    must_refuse("dirty", "--discard-dirty", "dcdctl format " PAIR);
    must_refuse("dirty", "--discard-dirty", "dcdctl format --force " PAIR);
    file_create("other.img", MIB);
    must_refuse("dirty", "--discard-dirty", "dcdctl format --force data=other.img cache=cache.img");

    uint64_t data = file_digest("data.img");
    must("dcdctl format --discard-dirty " PAIR " && " SERVE PAIR);
    assert_int_equal(file_digest("data.img"), data);
}

static void the_data_disk_relabelled_alone(void **state)
{
    (void)state;
    make_dirty_ext4_pair();
    must("e2label data.img changed");
    expect_not_used("data.img", "--discard-dirty", PAIR);
}

static void the_data_disk_mounted_alone(void **state)
{
    (void)state;
    make_dirty_ext4_pair();
    if (run("mkdir mnt && mount %s mnt && umount mnt", loop_attach("data.img"))->status)
        skip_because("file systems cannot be mounted here");
    expect_not_used("data.img", "--discard-dirty", PAIR);
}

static void a_partition_of_the_data_disk_changed_alone(void **state)
{
    (void)state;
    need_program("sfdisk");
    must("truncate -s 32M data.img && echo 34816, | sfdisk -q --no-tell-kernel data.img && "
         "mkfs.ext4 -qF -E offset=17825792 data.img 8M && dcdctl format " PAIR " cache-size=16M");
    leave_dirty(PAIR, SIGTERM);
    must("e2label 'data.img?offset=17825792' changed");
    expect_not_used("data.img", "--discard-dirty", PAIR);
}

static void a_shrunk_disk_or_cache(void **state)
{
    (void)state;
    file_create("data.img", 16 * MIB);
    must("dcdctl format " PAIR " cache-size=17M");
    leave_dirty(PAIR, SIGKILL);
    expect_not_used("data.img", "--discard-dirty", PAIR " data-size=15M");
    must_refuse("cache.img", "", SERVE PAIR " cache-size=16M");
    must("truncate -s -512 data.img");
    expect_not_used("data.img", "--discard-dirty", PAIR);
}

static void a_newer_format(void **state)
{
    (void)state;
    struct superblock super;
    uint8_t block[BLOCK_BYTES];
    make_pair();
    file_read("cache.img", block, sizeof block, 0);
    assert_int_equal(superblock_decode(&super, block), 0);

    for (int round = 0; round < 2; round++) {
        super.version = round == 0 ? FORMAT_VERSION + 1 : FORMAT_VERSION;
        super.features = round == 0 ? 0 : UINT64_C(1) << 40;
        superblock_encode(&super, block);
        file_write("cache.img", block, sizeof block, 0);
        expect_not_used("format version", "newer dcd", PAIR);
        must_refuse("format version", "newer dcd", "dcdctl format --force " PAIR);
    }
}

static void both_files_renamed_or_copied(void **state)
{
    (void)state;
    make_dirty_ext4_pair();
    must("mkdir 'new place' && cp data.img cache.img 'new place' && mv data.img a && mv cache.img "
         "b");
    expect_served("data=a cache=b");
    expect_served("'data=new place/data.img' 'cache=new place/cache.img'");
    must("cmp a 'new place/data.img'");
}

static void a_grown_disk(void **state)
{
    (void)state;
    struct server server = {0};
    make_dirty_ext4_pair();
    must("truncate -s 40M data.img");
    struct nbd_handle *client = server_start(&server, PAIR " " HOLD_DIRTY);
    assert_int_equal(nbd_get_size(client), 40 * MIB);
    client_write(client, BLOCK_BYTES, 40 * MIB - BLOCK_BYTES, 99);
    assert_nbd(nbd_flush(client, 0));
    server_kill(&server);

    must_refuse("data.img", "--discard-dirty", SERVE PAIR " data-size=16M");
    expect_served(PAIR);
    file_expect("data.img", BLOCK_BYTES, 40 * MIB - BLOCK_BYTES, 99);
}

static void going_on_after_the_cache_is_lost(void **state)
{
    (void)state;
    make_dirty_ext4_pair();
    must("rm cache.img");
    must_refuse("may be incomplete", "dcdctl format", SERVE PAIR);
    must("dcdctl format " PAIR " cache-size=16M");
    leave_dirty(PAIR, SIGKILL);
    expect_served(PAIR);
}

static void a_drained_disk_may_be_used_alone(void **state)
{
    (void)state;
    struct server server = {0};
    char block[BLOCK_BYTES];
    make_dirty_ext4_pair();
    must("dcdctl drain " PAIR " && e2label data.img changed");
    fill_pattern(block, sizeof block, 99);
    file_write("data.img", block, sizeof block, dirty_offset(1));

    client_expect(server_start(&server, PAIR), sizeof block, dirty_offset(1), 99);
    server_stop(&server);
}

/* A cache in memory draws a warning. The odd size rules out O_DIRECT, which would refuse it. */
static void standard_descriptors_closed(void **state)
{
    (void)state;
    static const char *const closings[] = {"2>&-", "<&- 2>&-"};
    char pair[64];
    int cache = memfd_create("cache", MFD_CLOEXEC);
    assert_int_equal(ftruncate(cache, 16 * MIB), 0);
    (void)snprintf(pair, sizeof pair, "data=data.img cache=/proc/%d/fd/%d", getpid(), cache);
    file_create("data.img", MIB + 1);
    uint64_t digest = file_digest("data.img");

    assert_contains(run("dcdctl format %s", pair)->err, "volatile");
    for (size_t i = 0; i < COUNT_OF(closings); i++) {
        must("dcdctl format --force %s %s", pair, closings[i]);
        assert_int_equal(file_digest("data.img"), digest);
        must("dcdctl check %s", pair);
    }
    close(cache);
    assert_int_equal(run("dcdctl --help >&-")->status, 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(data_and_cache_swapped),
        scratch_test(swapped_with_a_blank_data_disk),
        scratch_test(another_disk_of_the_same_size),
        scratch_test(a_file_system_given_as_the_cache),
        scratch_test(a_file_system_made_over_an_old_cache),
        scratch_test(format_over_dirty_data),
        scratch_test(the_data_disk_relabelled_alone),
        scratch_test(the_data_disk_mounted_alone),
        scratch_test(a_partition_of_the_data_disk_changed_alone),
        scratch_test(a_shrunk_disk_or_cache),
        scratch_test(a_newer_format),
        scratch_test(both_files_renamed_or_copied),
        scratch_test(a_grown_disk),
        scratch_test(going_on_after_the_cache_is_lost),
        scratch_test(a_drained_disk_may_be_used_alone),
        scratch_test(standard_descriptors_closed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
