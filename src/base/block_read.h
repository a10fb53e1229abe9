/* Reading the cache's blocks back. */
#ifndef DCD_BASE_BLOCK_READ_H
#define DCD_BASE_BLOCK_READ_H

#include <stdint.h>

struct block_read {
    uint64_t position;
    uint32_t checksum;
    int result; /* 0; -EBADMSG, wrong contents; -EIO, unreadable; -ESTALE, the slot was reused */
    uint8_t *buffer;
};

/* Room for reading whole runs, dead blocks and all, which spares a rotating cache its seeks. */
struct run_buffer {
    uint8_t *bytes;
    uint64_t blocks;
};

#endif
