#include "base/checksum.h"

#include <endian.h>

#ifdef DCD_HAVE_ISAL
#include <isa-l/crc.h>
#endif

#include "base/units.h"

#define POLYNOMIAL 0x82f63b78U /* Castagnoli's, lowest bit first */
#define STRIDE 16

/* What a byte adds to the remainder, by the number of bytes that follow it. */
static uint32_t tables[STRIDE][256];

__attribute__((constructor)) static void fill_tables(void)
{
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t remainder = byte;
        for (int later = 0; later < STRIDE; later++) {
            for (int bit = 0; bit < 8; bit++)
                remainder = remainder >> 1 ^ (remainder & 1 ? POLYNOMIAL : 0);
            tables[later][byte] = remainder;
        }
    }
}

/* The share of four bytes, mixed with `remainder`, that `later` more bytes follow. */
static inline uint32_t share_of(const uint8_t *four, uint32_t remainder, int later)
{
    uint32_t word = remainder ^ (four[0] | (uint32_t)four[1] << 8 | (uint32_t)four[2] << 16 |
                                 (uint32_t)four[3] << 24);
    return tables[later + 3][word & 0xff] ^ tables[later + 2][word >> 8 & 0xff] ^
           tables[later + 1][word >> 16 & 0xff] ^ tables[later][word >> 24];
}

uint32_t checksum_extend_portably(uint32_t before, const void *data, uint64_t bytes)
{
    const uint8_t *next = data;
    uint32_t remainder = ~before;

    for (; bytes >= STRIDE; bytes -= STRIDE, next += STRIDE)
        remainder = share_of(next + 12, 0, 0) ^ share_of(next + 8, 0, 4) ^
                    share_of(next + 4, 0, 8) ^ share_of(next, remainder, 12);
    for (; bytes > 0; bytes--)
        remainder = remainder >> 8 ^ tables[0][(remainder ^ *next++) & 0xff];
    return ~remainder;
}

uint32_t checksum_extend(uint32_t before, const void *data, uint64_t bytes)
{
#ifdef DCD_HAVE_ISAL
    return ~crc32_iscsi((unsigned char *)data, (int)bytes, ~before);
#else
    return checksum_extend_portably(before, data, bytes);
#endif
}

typedef uint64_t word_pair
    __attribute__((vector_size(2 * sizeof(uint64_t)), aligned(1), may_alias));

uint64_t checksum_second(const void *block)
{
    const word_pair *pairs = block;
    word_pair sums = {0};
#pragma GCC unroll 32
    for (uint64_t i = 0; i < BLOCK_BYTES / sizeof *pairs; i++)
        sums += (word_pair){le64toh(pairs[i][0]), le64toh(pairs[i][1])};
    return sums[0] + sums[1];
}
