#include "replay/contents.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/units.h"

#define PIECES 64U
#define PIECE_BYTES (BLOCK_BYTES / PIECES)

struct packed_block {
    uint64_t present; /* a bit for each piece that is not all zeroes */
    unsigned char pieces[][PIECE_BYTES];
};

int contents_init(struct contents *contents, uint64_t bytes)
{
    uint64_t count = divide_up(bytes, BLOCK_BYTES);
    contents->blocks = calloc(count, sizeof(struct packed_block *));
    contents->block_count = contents->blocks ? count : 0;
    return contents->blocks ? 0 : -ENOMEM;
}

void contents_free(struct contents *contents)
{
    for (uint64_t i = 0; i < contents->block_count; i++)
        free(contents->blocks[i]);
    free(contents->blocks);
    *contents = (struct contents){0};
}

static uint64_t pieces_present(const unsigned char *block)
{
    static const unsigned char zeroes[BLOCK_BYTES];
    uint64_t present = 0;

    for (unsigned i = 0; i < PIECES; i++) {
        const unsigned char *piece = block + i * PIECE_BYTES;
        if (memcmp(piece, zeroes, PIECE_BYTES) != 0)
            present |= UINT64_C(1) << i;
        else if (memcmp(piece, zeroes, (PIECES - i) * PIECE_BYTES) == 0)
            break;
    }
    return present;
}

static int store(struct packed_block **place, const unsigned char *block)
{
    uint64_t present = block ? pieces_present(block) : 0;

    /* The table stays untouched, and so unallocated, where there were zeroes already. */
    if (*place) {
        free(*place);
        *place = NULL;
    }
    if (!present)
        return 0;
    struct packed_block *packed =
        malloc(sizeof *packed + (size_t)__builtin_popcountll(present) * PIECE_BYTES);
    if (!packed)
        return -ENOMEM;
    packed->present = present;
    for (size_t count = 0; present; present &= present - 1)
        memcpy(packed->pieces[count++], block + (size_t)__builtin_ctzll(present) * PIECE_BYTES,
               PIECE_BYTES);
    *place = packed;
    return 0;
}

int contents_write(struct contents *contents, const void *buffer, uint64_t bytes, uint64_t offset)
{
    const unsigned char *source = buffer;
    int result = 0;

    for (uint64_t done = 0; done < bytes && !result; done += BLOCK_BYTES)
        result =
            store(&contents->blocks[(offset + done) / BLOCK_BYTES], source ? source + done : NULL);
    return result;
}

void contents_read(const struct contents *contents, void *buffer, uint64_t bytes, uint64_t offset)
{
    unsigned char *target = buffer;

    memset(target, 0, bytes);
    for (uint64_t start = round_down(offset, BLOCK_BYTES); start < offset + bytes;
         start += BLOCK_BYTES) {
        const struct packed_block *packed = contents->blocks[start / BLOCK_BYTES];
        uint64_t present = packed ? packed->present : 0;
        for (size_t count = 0; present; present &= present - 1, count++) {
            uint64_t at = start + (uint64_t)__builtin_ctzll(present) * PIECE_BYTES;
            if (at >= offset && at < offset + bytes)
                memcpy(target + (at - offset), packed->pieces[count], PIECE_BYTES);
        }
    }
}
