/* From written to clean: the data disk's flush, and then the cache's clean marks. */
#include "destage/internal.h"

void confirm_note_progress(struct destager *destager, uint64_t bytes)
{
    destager->context->counters.destaged_bytes += bytes;
    destager->progress++;
    destager->refusals.misses = 0;
}

WAITS void confirm_writes(struct destager *destager)
{
    struct batch *batch = &destager->batch;
    uint64_t start = context_now(destager->context);
    uint64_t written = 0;
    for (uint32_t i = batch->confirmed; i < batch->written; i++)
        written += batch->picks.items[i].outcome == PICK_WRITTEN;

    /* Invariant 2: this fails too if any other flush has failed since the first of these writes. */
    int flush_error = written > 0 ? backing_flush(destager->backing, batch->epoch) : 0;
    for (; batch->confirmed < batch->written; batch->confirmed++) {
        const struct pick *pick = &batch->picks.items[batch->confirmed];
        if (pick->outcome == PICK_WRITTEN && flush_error == 0) {
            confirm_note_progress(destager, mask_sectors(pick->mask) * SECTOR_BYTES);
            (void)cache_end_pick(destager->cache, &batch->picks, pick, END_DESTAGED);
        } else {
            retry_note_pick(destager, pick, flush_error);
        }
    }
    backing_confirm_watched(destager->backing, batch_is_over(batch));
    cache_mark_clean(destager->cache);
    if (written > 0 && flush_error == 0) {
        uint64_t time = destager->work_time + context_now(destager->context) - start;
        destager->recent_time = destager->recent_time * 3 / 4 + time;
        destager->recent_blocks = destager->recent_blocks * 3 / 4 + written;
    }
    destager->work_time = 0;
}
