/* Block status: the data disk's holes, with what the log holds laid over them. */
#include "volume/internal.h"

/* Bounds the time for which one call holds the mutex. */
#define MAX_SEARCH_BYTES (4 * GIB)

/* The log is asked first: what it no longer holds is on the data disk by then. */
WAITS static void describe(struct volume *volume, uint64_t bytes, uint64_t offset, uint64_t *length,
                           unsigned *kind)
{
    uint64_t first = offset / SECTOR_BYTES;
    struct dirty_run run;
    *kind = 0;
    if (find_dirty(volume, first, divide_up(offset + bytes, SECTOR_BYTES), &run)) {
        if (run.first == first) {
            *length = min_u64(bytes, run.end * SECTOR_BYTES - offset);
            if (run.is_zero)
                *kind = DCD_EXTENT_ZERO | (run.may_trim ? DCD_EXTENT_HOLE : 0);
            return;
        }
        bytes = run.first * SECTOR_BYTES - offset;
    }
    /* "Data" is always a safe answer. */
    if (backing_extent(volume->backing, offset, bytes, length, kind) || *length == 0) {
        *length = bytes;
        *kind = 0;
    }
    *length = min_u64(*length, bytes);
}

int volume_extent(struct volume *volume, uint64_t bytes, uint64_t offset, uint64_t *length,
                  unsigned *kind)
{
    uint64_t start = request_begin(volume);
    describe(volume, min_u64(bytes, MAX_SEARCH_BYTES), offset, length, kind);
    return request_end(volume, start, NULL, 0);
}
