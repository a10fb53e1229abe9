/* CRC-32C, which must come out the same with and without ISA-L. */
#include <string.h>

#include "../nbd/scratch.h"
#include "base/checksum.h"
#include "dice.h"

static void expect(const void *data, uint64_t bytes, uint32_t wanted)
{
    assert_int_equal(checksum(data, bytes), wanted);
    assert_int_equal(checksum_extend_portably(0, data, bytes), wanted);
}

/* The usual check value, and those that RFC 3720 gives for iSCSI. */
static void known_vectors(void **state)
{
    uint8_t bytes[32] = {0};
    (void)state;

    expect("", 0, 0);
    expect("123456789", 9, 0xe3069283);
    expect(bytes, sizeof bytes, 0x8a9136aa);
    memset(bytes, 0xff, sizeof bytes);
    expect(bytes, sizeof bytes, 0x62a8ab43);
    for (size_t i = 0; i < sizeof bytes; i++)
        bytes[i] = (uint8_t)i;
    expect(bytes, sizeof bytes, 0x46dd794e);
}

/* Where the build has ISA-L, that is what the portable code is compared with. */
static void both_agree_at_any_length_address_and_split(void **state)
{
    static uint8_t bytes[64 * KIB];
    (void)state;

    fill_pattern(bytes, sizeof bytes, 1);
    for (uint64_t round = 0; round < 2000; round++) {
        const uint8_t *start = bytes + dice_roll(64);
        uint64_t length = round < 300 ? round : dice_roll(sizeof bytes - 64);
        uint64_t split = dice_roll(length + 1);
        uint32_t first = checksum_extend_portably(0, start, split);
        assert_int_equal(checksum_extend_portably(first, start + split, length - split),
                         checksum(start, length));
    }
}

static void the_second_opinion_is_a_sum_of_little_endian_words(void **state)
{
    static _Alignas(BLOCK_BYTES)
        uint8_t block[BLOCK_BYTES] = {[0] = 0xff, [8] = 2, [BLOCK_BYTES - 1] = 0x80};
    (void)state;
    assert_int_equal(checksum_second(block), UINT64_C(0x8000000000000101));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(known_vectors),
        cmocka_unit_test(both_agree_at_any_length_address_and_split),
        cmocka_unit_test(the_second_opinion_is_a_sum_of_little_endian_words),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
