/* Block status: the data disk's holes, with what the log holds laid over them. */
#include "engine/internal.h"

#include <errno.h>

/* Bounds the time for which one call holds the lock. */
#define MAX_SEARCH_BYTES (4 * GIB)

/* The log is asked first: what it no longer holds is on the data disk by then. */
static void describe(struct engine *engine, uint64_t bytes, uint64_t offset, uint64_t *length,
                     unsigned *kind)
{
    uint64_t first = offset / SECTOR_BYTES;
    struct held_run run;
    *kind = 0;
    if (index_find_held(&engine->index, first, divide_up(offset + bytes, SECTOR_BYTES), &run)) {
        if (run.first == first) {
            *length = min_u64(bytes, run.end * SECTOR_BYTES - offset);
            if (run.range)
                *kind = DCD_EXTENT_ZERO | (run.range->may_trim ? DCD_EXTENT_HOLE : 0);
            return;
        }
        bytes = run.first * SECTOR_BYTES - offset;
    }
    /* "Data" is always a safe answer. */
    if (home_extent(&engine->home, offset, bytes, length, kind) || *length == 0) {
        *length = bytes;
        *kind = 0;
    }
    *length = min_u64(*length, bytes);
}

int engine_extent(struct engine *engine, uint64_t bytes, uint64_t offset, uint64_t *length,
                  unsigned *kind)
{
    if (request_check(engine, bytes, offset, UINT64_MAX) || bytes == 0)
        return -EINVAL;
    uint64_t start = request_begin(engine);
    describe(engine, min_u64(bytes, MAX_SEARCH_BYTES), offset, length, kind);
    return request_end(engine, start, NULL, 0);
}
