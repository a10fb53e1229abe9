/* CRC-32C, and a second opinion. */
#ifndef DCD_BASE_CHECKSUM_H
#define DCD_BASE_CHECKSUM_H

#include <stdint.h>

/* Extends the checksum of what came before, which starts as 0, by less than 2 GiB. */
uint32_t checksum_extend(uint32_t before, const void *data, uint64_t bytes);
/* The same in plain C, which is what a build without ISA-L uses. */
uint32_t checksum_extend_portably(uint32_t before, const void *data, uint64_t bytes);

/* The sum of a block's words. It tells apart blocks that hold their own CRC-32C, and share one. */
uint64_t checksum_second(const void *block);

static inline uint32_t checksum(const void *data, uint64_t bytes)
{
    return checksum_extend(0, data, bytes);
}

#endif
