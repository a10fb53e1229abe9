/* What a modelled device holds. Zeroes take no room, so a cache of zeroes costs only its headers.
 */
#ifndef DCD_REPLAY_CONTENTS_H
#define DCD_REPLAY_CONTENTS_H

#include <stdint.h>

struct contents {
    struct packed_block **blocks; /* NULL where a block is all zeroes */
    uint64_t block_count;
};

int contents_init(struct contents *contents, uint64_t bytes);
void contents_free(struct contents *contents);

/* Whole 4 KiB blocks. A NULL buffer writes zeroes. */
int contents_write(struct contents *contents, const void *buffer, uint64_t bytes, uint64_t offset);
/* Whole sectors. */
void contents_read(const struct contents *contents, void *buffer, uint64_t bytes, uint64_t offset);

#endif
