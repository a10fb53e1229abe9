/* The encoding of the cache, against the offsets in docs/format.md. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <errno.h>
#include <string.h>

#include "base/checksum.h"
#include "format/format.h"

#define RING_BLOCKS (64U * 62U)

static struct superblock example(void)
{
    struct superblock super = {.version = 1,
                               .id = {1, 2, 3},
                               .generation = 7,
                               .run = 0x1122334455667788,
                               .tail = RING_BLOCKS,
                               .summarised = RING_BLOCKS + 128,
                               .last_summarised = RING_BLOCKS + 126,
                               .fingerprint = {GIB, 2, {{0, 1, {5}}, {2, 2, {6, 7}}}}};
    assert_true(geometry_make(&super.geometry, 64, 62, 1));
    return super;
}

static void the_checksum_is_crc32c(void **state)
{
    (void)state;
    assert_int_equal(checksum("123456789", 9), 0xe3069283);
    assert_int_equal(checksum_extend(checksum("1234", 4), "56789", 5), 0xe3069283);
}

static void the_smallest_cache_has_the_documented_layout(void **state)
{
    (void)state;
    struct geometry geometry;
    assert_true(geometry_fit(&geometry, 16 * MIB, 64, 1));
    assert_int_equal(geometry.segment_count, 62);
    assert_int_equal(geometry.warm_offset, 128 * KIB);
    assert_int_equal(geometry.summary_offset, 132 * KIB);
    assert_int_equal(geometry.ring_offset, 132 * KIB + 62 * BLOCK_BYTES);
    assert_int_equal(geometry.summary_entries, 252);
    assert_int_equal(geometry.range_capacity, 248);
}

static void a_geometry_is_the_largest_that_fits(void **state)
{
    (void)state;
    for (uint32_t align = 1; align <= MAX_ALIGN_BLOCKS; align *= 4) {
        for (uint64_t bytes = 32 * MIB + 1; bytes < 8192 * GIB; bytes *= 7) {
            struct geometry fitted;
            struct geometry larger;
            assert_true(geometry_fit(&fitted, bytes, 256, align));
            assert_true(geometry_make(&larger, 256, fitted.segment_count + 1, align));
            assert_in_range(bytes, fitted.total_bytes, larger.total_bytes - 1);
            assert_int_equal(fitted.ring_offset % (align * BLOCK_BYTES), 0);
        }
    }
}

static void impossible_geometries_are_refused(void **state)
{
    (void)state;
    static const uint32_t shapes[][3] = {{0, 16, 1},    {4, 16, 1},  {96, 16, 1},
                                         {2048, 16, 1}, {64, 15, 1}, {64, 16, 0},
                                         {64, 16, 3},   {8, 16, 4},  {1024, 1U << 22, 1}};
    struct geometry geometry;
    for (size_t i = 0; i < COUNT_OF(shapes); i++)
        assert_false(geometry_make(&geometry, shapes[i][0], shapes[i][1], shapes[i][2]));
}

static void a_superblock_comes_back_and_no_flipped_bit_passes(void **state)
{
    (void)state;
    struct superblock super = example();
    struct superblock back;
    uint8_t block[BLOCK_BYTES];
    superblock_encode(&super, block);
    assert_memory_equal(block, "DCDCACHE", 8);
    assert_memory_equal(block + 64, "\x88\x77\x66\x55\x44\x33\x22\x11", 8);
    assert_memory_equal(block + 160, "\2\0\0\0\0\0\0\0\2\0\0\0\6\0\0\0\7\0\0\0", 20);
    assert_int_equal(superblock_decode(&back, block), 0);
    assert_int_equal(back.summarised, super.summarised);
    assert_int_equal(back.fingerprint.sectors[1].accepted[1], 7);

    for (size_t i = 0; i < BLOCK_BYTES; i++) {
        block[i] ^= 0x10;
        assert_int_equal(superblock_decode(&back, block), i < 8 ? -ENODATA : -EUCLEAN);
        block[i] ^= 0x10;
    }
}

static int decode_encoded(const struct superblock *super)
{
    uint8_t block[BLOCK_BYTES];
    struct superblock back;
    superblock_encode(super, block);
    return superblock_decode(&back, block);
}

static void a_newer_or_senseless_superblock_is_refused(void **state)
{
    (void)state;
    struct superblock super = example();
    super.version++;
    assert_int_equal(decode_encoded(&super), -EPROTONOSUPPORT);
    super = example();
    super.features = UINT64_C(1) << 40;
    assert_int_equal(decode_encoded(&super), -EPROTONOSUPPORT);
    super = example();
    super.summarised = super.tail + RING_BLOCKS + 64;
    assert_int_equal(decode_encoded(&super), -EUCLEAN);
    super = example();
    super.fingerprint.sectors[1].sector = GIB / SECTOR_BYTES;
    assert_int_equal(decode_encoded(&super), -EUCLEAN);
}

static struct superblock mirrored_example(void)
{
    struct superblock super = example();
    superblock_set_features(&super, FEATURE_MIRROR);
    super.member = (struct membership){.own = 0x01020304, .partner = 0x05060708};
    return super;
}

static void the_membership_has_the_documented_bytes(void **state)
{
    (void)state;
    struct superblock super = mirrored_example();
    struct superblock back;
    uint8_t block[BLOCK_BYTES];
    for (unsigned flags = 0; flags < 8; flags++) {
        super.member.is_alone = flags & 1;
        super.member.is_mirror = flags & 2;
        super.member.lags = flags & 4;
        superblock_encode(&super, block);
        assert_memory_equal(block + 12, "\2\0\0\0\2\0\0\0\0\0\0\0", 12);
        assert_memory_equal(block + 4084, "\4\3\2\1\x08\7\6\5", 8);
        assert_int_equal(block[4092], flags);
        assert_int_equal(superblock_decode(&back, block), 0);
        assert_int_equal(back.member.own, super.member.own);
        assert_int_equal(back.member.partner, super.member.partner);
        assert_int_equal(back.member.is_alone + 2 * back.member.is_mirror + 4 * back.member.lags,
                         flags);
    }
}

/* A format 1 superblock may have a watched sector where the membership now lies. */
static void only_a_mirrored_log_has_a_membership(void **state)
{
    (void)state;
    struct superblock super = mirrored_example();
    struct superblock back;
    uint8_t block[BLOCK_BYTES];
    super.fingerprint.count = MAX_WATCHED;
    for (uint32_t i = 0; i < MAX_WATCHED; i++)
        super.fingerprint.sectors[i] = (struct watched){i, MAX_ACCEPTED, {9, 9, 9, 9}};
    assert_int_equal(decode_encoded(&super), -EUCLEAN);

    superblock_set_features(&super, 0);
    superblock_encode(&super, block);
    assert_int_equal(superblock_decode(&back, block), 0);
    assert_true(back.member.is_alone);
    assert_int_equal(back.member.own | back.member.partner, 0);
}

static void only_an_unused_copy_is_unfinished_or_retired(void **state)
{
    (void)state;
    struct superblock super = example();
    super.fingerprint.count = 0;
    for (unsigned number = 0; number <= 5; number++) {
        super.state = (enum cache_state)number;
        superblock_set_features(&super, 0);
        assert_int_equal(decode_encoded(&super), number < 3 ? 0 : -EUCLEAN);
        superblock_set_features(&super, FEATURE_UNUSED);
        assert_int_equal(decode_encoded(&super), number == 3 || number == 4 ? 0 : -EUCLEAN);
    }
}

static void a_retired_copy_names_its_successor_in_harmless_text(void **state)
{
    (void)state;
    struct superblock super = example();
    struct superblock back;
    uint8_t block[BLOCK_BYTES];
    superblock_set_features(&super, FEATURE_UNUSED);
    super.state = CACHE_RETIRED;
    super.fingerprint.count = 0;
    memcpy(super.successor, "/d\xc3\xa9v\n\033[2J", 10);
    superblock_encode(&super, block);
    assert_memory_equal(block + 16, "\4", 1);
    assert_memory_equal(block + 60, "\4", 1);
    assert_memory_equal(block + 128, super.successor, 11);
    assert_int_equal(superblock_decode(&back, block), 0);
    assert_string_equal(back.successor, "/d\xc3\xa9v??[2J");

    memset(super.successor, 'x', sizeof super.successor);
    superblock_encode(&super, block);
    assert_int_equal(superblock_decode(&back, block), 0);
    assert_int_equal(strlen(back.successor), SUCCESSOR_BYTES - 1);
}

static void entries_have_the_documented_bytes(void **state)
{
    (void)state;
    uint8_t bytes[BLOCK_BYTES] = {0};
    const struct entry entries[] = {
        {.kind = ENTRY_DATA, .mask = 0x0f, .place = 0x102, .checksum = 0xa1b2c3d4, .sector = 63},
        {.kind = ENTRY_ZERO, .may_trim = true, .place = 3, .sectors = 0x800, .sector = 0x100},
        {.kind = ENTRY_CLEAN, .runs = {{9, 2}, {0x300, 255}}},
    };
    for (uint32_t i = 0; i < COUNT_OF(entries); i++)
        entry_encode(&entries[i], bytes, i);
    assert_memory_equal(bytes + 64, "\1\x0f\2\1\xd4\xc3\xb2\xa1\x3f\0\0\0\0\0\0\0", 16);
    assert_memory_equal(bytes + 80, "\4\1\3\0\0\x08\0\0\0\1\0\0\0\0\0\0", 16);
    assert_memory_equal(bytes + 96, "\6\2\xff\0\x09\0\0\0\0\3\0\0\0\0\0\0", 16);
    assert_int_equal(entry_decode(bytes, 0).checksum, 0xa1b2c3d4);
    assert_true(entry_decode(bytes, 1).may_trim);
    assert_int_equal(entry_decode(bytes, 2).runs[1].slot, 0x300);
}

static bool header_passes(struct entry entry, uint64_t read_at, const struct superblock *reader)
{
    struct superblock super = example();
    uint8_t bytes[BLOCK_BYTES];
    struct frame frame = {FRAME_RECORD, 1, RING_BLOCKS + 4, RING_BLOCKS, 0, 1, 0, 0};
    frame.blocks = entry_has_block(&entry);
    entry_encode(&entry, bytes, 0);
    frame_encode(&frame, &super, bytes);
    return frame_decode(&(struct frame){.kind = FRAME_RECORD, .position = read_at}, reader, bytes);
}

static void a_header_counts_only_in_its_own_cache_and_lap(void **state)
{
    (void)state;
    struct superblock super = example();
    struct entry entry = {.kind = ENTRY_DATA, .mask = 1, .place = 5};
    assert_true(header_passes(entry, RING_BLOCKS + 4, &super));
    assert_false(header_passes(entry, 2 * RING_BLOCKS + 4, &super));
    super.id[15]++;
    assert_false(header_passes(entry, RING_BLOCKS + 4, &super));
}

static void a_header_with_a_senseless_entry_does_not_count(void **state)
{
    (void)state;
    struct superblock super = example();
    const struct entry entries[] = {
        {.kind = ENTRY_DATA, .mask = 0, .place = 5},
        {.kind = ENTRY_DATA, .mask = 1, .place = 6},
        {.kind = ENTRY_DATA, .mask = 1, .place = 5, .sector = MAX_SECTORS},
        {.kind = ENTRY_ZERO, .sectors = 0},
        {.kind = ENTRY_ZERO, .sectors = 1, .place = 64},
        {.kind = ENTRY_CLEAN, .runs = {{RING_BLOCKS - 1, 2}}},
        {.kind = (enum entry_kind)(ENTRY_CLEAN + 1), .sectors = 1},
    };
    for (size_t i = 0; i < COUNT_OF(entries); i++)
        assert_false(header_passes(entries[i], RING_BLOCKS + 4, &super));
}

static bool behind_passes(const struct superblock *super, uint16_t behind, struct frame *back)
{
    uint8_t bytes[BLOCK_BYTES];
    const struct frame header = {.kind = FRAME_RECORD,
                                 .run = 1,
                                 .position = RING_BLOCKS + 4,
                                 .previous = RING_BLOCKS + 2,
                                 .durable = RING_BLOCKS,
                                 .behind = behind};
    frame_encode(&header, super, bytes);
    assert_int_equal(bytes[62] | bytes[63] << 8, behind);
    *back = (struct frame){.kind = FRAME_RECORD, .position = header.position};
    return frame_decode(back, super, bytes);
}

static void a_header_says_how_far_the_mirror_was_behind(void **state)
{
    (void)state;
    const struct superblock plain = example();
    const struct superblock mirrored = mirrored_example();
    struct frame back;
    assert_true(behind_passes(&plain, 0, &back));
    assert_false(behind_passes(&plain, 1, &back));
    assert_false(behind_passes(&plain, BEHIND_UNKNOWN, &back));
    assert_false(behind_passes(&mirrored, RING_BLOCKS + 1, &back));

    assert_true(behind_passes(&mirrored, 300, &back));
    assert_int_equal(frame_durable_on(&back, false), RING_BLOCKS);
    assert_int_equal(frame_durable_on(&back, true), RING_BLOCKS - 300);
    assert_true(behind_passes(&mirrored, BEHIND_UNKNOWN, &back));
    assert_int_equal(frame_durable_on(&back, false), RING_BLOCKS);
    assert_int_equal(frame_durable_on(&back, true), NO_RECORD);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_checksum_is_crc32c),
        cmocka_unit_test(the_smallest_cache_has_the_documented_layout),
        cmocka_unit_test(a_geometry_is_the_largest_that_fits),
        cmocka_unit_test(impossible_geometries_are_refused),
        cmocka_unit_test(a_superblock_comes_back_and_no_flipped_bit_passes),
        cmocka_unit_test(a_newer_or_senseless_superblock_is_refused),
        cmocka_unit_test(the_membership_has_the_documented_bytes),
        cmocka_unit_test(only_a_mirrored_log_has_a_membership),
        cmocka_unit_test(only_an_unused_copy_is_unfinished_or_retired),
        cmocka_unit_test(a_retired_copy_names_its_successor_in_harmless_text),
        cmocka_unit_test(entries_have_the_documented_bytes),
        cmocka_unit_test(a_header_counts_only_in_its_own_cache_and_lap),
        cmocka_unit_test(a_header_with_a_senseless_entry_does_not_count),
        cmocka_unit_test(a_header_says_how_far_the_mirror_was_behind),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
