/* What tells one data disk from another: its hardware, and the headers in its contents. */
#include <stdlib.h>
#include <string.h>

#include "../nbd/far_disk.h"
#include "api/platform.h"
#include "base/id_hash.h"
#include "host/probe/probe.h"

#define PARTITION "| sfdisk -q --no-tell-kernel data.img"

static struct platform host;

static struct device *open_data(const char *path, const char *offset)
{
    struct dcd_error error;
    struct dcd_options *options = dcd_options_new();
    file_create("cache.img", 16 * MIB);
    if (dcd_options_set(options, "data", path, &error) ||
        dcd_options_set(options, "data-offset", offset, &error) ||
        dcd_options_set(options, "cache", "cache.img", &error) ||
        platform_open(&host, options, PLATFORM_WRITE, &error))
        fail_msg("%s", error.message);
    dcd_options_free(options);
    return host.setup.data;
}

static uint64_t hardware_id(const char *path, const char *offset)
{
    uint64_t id = open_data(path, offset)->hardware_id;
    platform_close(&host);
    return id;
}

static void assert_same_survey(const struct survey *a, const struct survey *b)
{
    assert_int_equal(a->contents_id, b->contents_id);
    assert_int_equal(a->partition_count, b->partition_count);
    assert_memory_equal(a->partition_offsets, b->partition_offsets, sizeof a->partition_offsets);
}

/* Also checks that asking again gives what opening gave. */
static struct survey survey_of(const char *path)
{
    struct device *device = open_data(path, "0");
    struct survey again;
    assert_int_equal(device->ops->survey(device, &again), 0);
    assert_same_survey(&again, &device->survey);
    platform_close(&host);
    return again;
}

static void stored_hashes_keep_their_values(void **state)
{
    (void)state;
    assert_int_equal(id_hash_number(id_hash_text(0, "naa.5000c500a1b2c3d4"), MIB),
                     UINT64_C(0x947c2f29e3095190));
}

static void a_file_is_known_under_any_name_but_its_copy_is_not(void **state)
{
    (void)state;
    file_create("a", 4 * MIB);
    uint64_t id = hardware_id("a", "0");
    if (run("stat -f -c %%T . | grep -E 'ext|xfs|btrfs' && stat -c %%W a | grep -vx 0")->status)
        skip_because("files have no lasting identity in the scratch folder");
    assert_int_not_equal(id, 0);
    must("cp -a a copy && mkdir sub && mv a sub/b && truncate -s 8M sub/b");
    assert_int_equal(hardware_id("sub/b", "0"), id);
    assert_int_not_equal(hardware_id("copy", "0"), id);

    uint64_t part = hardware_id("sub/b", "1M");
    assert_int_not_equal(part, id);
    assert_int_equal(hardware_id(loop_attach("sub/b"), "0"), id);
    assert_int_equal(hardware_id(loop_attach("-o 1M sub/b"), "0"), part);
}

static uint64_t id_with(const char *file, const char *text)
{
    must("rm -rf disk && mkdir -p disk/dm disk/md disk/device && echo '%s' >disk/%s", text, file);
    return hardware_id_in_folder("disk");
}

static void a_disk_is_known_by_what_the_kernel_says_of_it(void **state)
{
    (void)state;
    static const char *const files[] = {"dm/uuid", "md/uuid", "wwid", "device/wwid", "serial"};
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        assert_int_not_equal(id_with(files[i], "one"), 0);
        assert_int_not_equal(id_with(files[i], "one"), id_with(files[i], "two"));
        assert_int_equal(id_with(files[i], ""), 0);
    }
    assert_int_equal(id_with("md/uuid", "00000000-0000-0000-0000-000000000000"), 0);
    assert_int_equal(id_with("dm/uuid", "CRYPT-PLAIN-secret"), 0);
    uint64_t luks = id_with("dm/uuid", "CRYPT-LUKS2-0123456789abcdef0123456789abcdef-home");
    assert_int_equal(id_with("dm/uuid", "CRYPT-LUKS2-0123456789abcdef0123456789abcdef-x"), luks);
    assert_int_not_equal(id_with("dm/uuid", "CRYPT-LUKS2-0123456789abcdef0123456789abcdee-x"),
                         luks);
}

static void a_partition_is_known_by_its_uuid(void **state)
{
    (void)state;
    need_program("sfdisk");
    file_create("data.img", 16 * MIB);
    must("printf 'label: gpt\\n2048,2048\\n4096,2048\\n' " PARTITION);
    uint64_t id = probe_partition_id("data.img", MIB);
    assert_int_not_equal(id, 0);
    assert_int_not_equal(probe_partition_id("data.img", 2 * MIB), id);
    assert_int_equal(probe_partition_id("data.img", 3 * MIB), 0);
    must("sfdisk -q --no-tell-kernel --delete data.img 2");
    assert_int_equal(probe_partition_id("data.img", MIB), id);
}

static void contents_are_known_by_their_uuids(void **state)
{
    (void)state;
    static const char *const makers[] = {
        "mkfs.ext4 -qF data.img", "mkswap -q data.img", "echo 'label: gpt' " PARTITION,
        "printf 'label: gpt\\n,\\n' " PARTITION, "printf 'label: dos\\n,\\n' " PARTITION};
    need_program("sfdisk");
    need_program("mkfs.ext4");
    file_create("data.img", 16 * MIB);
    assert_int_equal(survey_of("data.img").contents_id, 0);

    for (size_t i = 0; i < COUNT_OF(makers); i++) {
        uint64_t ids[2];
        for (size_t round = 0; round < COUNT_OF(ids); round++) {
            file_create("data.img", 16 * MIB);
            must("%s", makers[i]);
            ids[round] = survey_of("data.img").contents_id;
            assert_int_not_equal(ids[round], 0);
        }
        assert_int_not_equal(ids[0], ids[1]);
    }
}

static void a_new_label_or_partition_makes_no_other_disk(void **state)
{
    (void)state;
    need_program("sfdisk");
    need_program("mkfs.ext4");
    must("truncate -s 16M data.img fs.img && mkfs.ext4 -qF fs.img && echo 'label: gpt' " PARTITION);
    uint64_t table = survey_of("data.img").contents_id;
    uint64_t volume = survey_of("fs.img").contents_id;
    must("e2label fs.img new && echo ,4M " PARTITION " --append");
    assert_int_equal(survey_of("data.img").contents_id, table);
    assert_int_equal(survey_of("fs.img").contents_id, volume);
}

static void make_logical_partitions(void)
{
    need_program("sfdisk");
    file_create("data.img", 32 * MIB);
    must("printf 'label: "
         "dos\\n2048,2048\\n8192,,E\\n10240,2048\\n20480,2048\\n40961,2048\\n' " PARTITION);
}

static void every_kind_of_disk_gives_the_same_survey(void **state)
{
    (void)state;
    make_logical_partitions();
    struct survey file = survey_of("data.img");
    assert_int_equal(file.partition_count, 4);
    assert_int_equal(file.partition_offsets[3], 40961 * SECTOR_BYTES);

    far_start("file data.img");
    struct survey remote = survey_of(FAR_URI);
    assert_same_survey(&remote, &file);
    assert_int_equal(hardware_id(FAR_URI, "0"), 0);
    struct survey loop = survey_of(loop_attach("data.img"));
    assert_same_survey(&loop, &file);
}

static void watch_a_table_arrive(const char *path, const struct survey *wanted)
{
    char *image = malloc(32 * MIB);
    struct survey found;
    struct device *device = open_data(path, "0");
    assert_int_equal(device->ops->survey(device, &found), 0);
    assert_same_survey(&found, &(struct survey){0});

    file_read("data.img", image, 32 * MIB, 0);
    assert_int_equal(device_write(device, image, 32 * MIB, 0), 0);
    assert_int_equal(device->ops->survey(device, &found), 0);
    assert_same_survey(&found, wanted);
    platform_close(&host);
    free(image);
}

static void a_survey_sees_what_was_just_written(void **state)
{
    (void)state;
    make_logical_partitions();
    struct survey wanted = survey_of("data.img");
    must("truncate -s 32M a b c");
    watch_a_table_arrive("a", &wanted);
    far_start("file b");
    watch_a_table_arrive(FAR_URI, &wanted);
    watch_a_table_arrive(loop_attach("c"), &wanted);
}

static void a_chain_of_tables_that_loops_comes_to_an_end(void **state)
{
    (void)state;
    make_logical_partitions();
    uint8_t table[SECTOR_BYTES];
    uint32_t link;
    file_read("data.img", table, sizeof table, 8192 * SECTOR_BYTES);
    memcpy(&link, table + 470, sizeof link);
    file_write("data.img", table, sizeof table, (8192 + link) * SECTOR_BYTES);
    assert_int_equal(survey_of("data.img").partition_offsets[0], MIB);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(stored_hashes_keep_their_values),
        scratch_test(a_file_is_known_under_any_name_but_its_copy_is_not),
        scratch_test(a_disk_is_known_by_what_the_kernel_says_of_it),
        scratch_test(a_partition_is_known_by_its_uuid),
        scratch_test(contents_are_known_by_their_uuids),
        scratch_test(a_new_label_or_partition_makes_no_other_disk),
        scratch_test(every_kind_of_disk_gives_the_same_survey),
        scratch_test(a_survey_sees_what_was_just_written),
        scratch_test(a_chain_of_tables_that_loops_comes_to_an_end),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
