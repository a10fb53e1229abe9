/*
 * After the cache has failed. The destager takes home what it can, and if that is everything, the
 * disk goes on without a cache.
 *
 * Invariant 16: the failed cache may answer again after a restart, with data that it still calls
 * dirty. So nothing newer is written to the data disk until a note says that it is out of date.
 */
#include "destage/destager.h"

#include <errno.h>
#include <string.h>

static bool all_is_saved(const struct destager *destager)
{
    /* Even a clean cache gets a note if it can: a failing device may yet lose its last marks. */
    bool awaits_note = destager->log->device_failed && destager->notebook && !destager->note_tried;
    return destager->log->failed && index_holds_nothing(destager->index) && !awaits_note &&
           !destager->cleaned_unmarked;
}

bool rescue_is_complete(const struct destager *destager)
{
    /* Until the handover says so, the server's death would fail the disk. */
    const struct handover *handover = destager->log->handover;
    bool awaits_handover = handover_has(handover, HANDOVER_CACHE_FAILED) &&
                           !handover_has(handover, HANDOVER_CACHE_GIVEN_UP);
    return all_is_saved(destager) && !awaits_handover;
}

/* These cannot be destaged like others, since that would break the order of the writes. */
static bool has_uncommitted_barriers(const struct destager *destager)
{
    const struct log *log = destager->log;
    return destager->context->settings.flush == FLUSH_ORDERED && log->client_end > log->durable &&
           !index_holds_nothing(destager->index);
}

bool rescue_is_hopeless(const struct destager *destager)
{
    const struct log *log = destager->log;
    if (all_is_saved(destager))
        return false;
    return !log->device_failed || !destager->notebook || destager->rescue_failed ||
           index_lost_bytes(destager->index) > 0 ||
           (destager->has_refused && destager->culprit == CULPRIT_CACHE) ||
           (has_uncommitted_barriers(destager) && destager->dirty_from < log->durable);
}

/* Waits. */
static bool write_note(struct destager *destager, enum note_kind kind)
{
    struct context *context = destager->context;
    const struct superblock *super = &destager->log->super;
    const struct note note = {kind, super->run};
    context_unlock(context);
    int result = destager->notebook->write(destager->notebook, super->id, &note);
    context_lock(context);
    if (result)
        env_log(context->env, DCD_LOG_ERROR,
                "no note of the failure of the cache %s could be kept: %s. Stop, and format a "
                "new cache",
                destager->log->device->name, strerror(-result));
    destager->rescue_failed = result != 0;
    return result == 0;
}

/* Waits. With no barriers on record, each write is taken for one. */
static int repeat_entry(struct destager *destager, const struct entry *entry, uint64_t position)
{
    struct home *home = destager->home;
    struct io_request request = {entry->may_trim ? IO_PUNCH : IO_ZERO, entry->sector * SECTOR_BYTES,
                                 entry->sectors * SECTOR_BYTES, NULL, 0};
    if (entry->kind == ENTRY_DATA) {
        struct block_read read = {position, entry->checksum, 0, destager->staging};
        log_fetch(destager->log, &read, 1, NULL);
        if (read.result)
            return read.result;
        request = (struct io_request){IO_WRITE, request.offset,
                                      mask_sectors(entry->mask) * SECTOR_BYTES, read.buffer, 0};
    }
    int result = -EIO;
    for (int attempt = 0; result && attempt < IO_ATTEMPTS && home_await(home) == 0; attempt++) {
        uint64_t mishaps = home->mishaps;
        result = home_write(home, &request, 1, HOME_EVEN_UNRECORDED);
        if (result == 0)
            result = home_flush(home, mishaps);
    }
    if (result == 0)
        settle_note_progress(destager, request.bytes);
    return result;
}

/* Waits. Nothing else is dirty, so the data disk passes through the states that the clients made.
 */
static int repeat_uncommitted(struct destager *destager)
{
    const struct log *log = destager->log;
    int result = home_flush_bypassed(destager->home, destager->home->bypassed);
    for (uint64_t segment = log_segment_start(log, log->durable);
         segment < log->head && result == 0; segment += log->geometry.segment_blocks) {
        for (uint32_t i = 0; i < log_summary(log, segment)->entries && result == 0; i++) {
            struct entry entry = entry_decode(log_summary_bytes(log, segment), i);
            if ((entry.kind == ENTRY_DATA || entry.kind == ENTRY_ZERO) &&
                segment + entry.place >= log->durable)
                result = repeat_entry(destager, &entry, segment + entry.place);
        }
    }
    return result;
}

static void forget_all(struct index *index)
{
    for (uint32_t id = 0; id < index->slots.count; id++)
        index_drop(index, id);
    while (index->ranges.count > 0)
        ranges_remove(&index->ranges, index->ranges.count - 1);
}

/* Waits. */
static void save_uncommitted_in_order(struct destager *destager)
{
    if (repeat_uncommitted(destager) == 0) {
        forget_all(destager->index);
        return;
    }
    destager->rescue_failed = true;
    env_log(
        destager->context->env, DCD_LOG_ERROR,
        "the last writes could not be moved from the failed cache %s to %s, and are lost at the "
        "next start, as in a power cut. Check both devices, then restart",
        destager->log->device->name, destager->home->device->name);
}

static bool only_uncommitted_is_left(const struct destager *destager)
{
    const struct log *log = destager->log;
    const struct index *index = destager->index;
    uint64_t blocks = 0;
    for (uint64_t position = log->durable; position < log->head; position++)
        blocks += slot_is_held(index_slot(index, log_slot(log, position)));
    for (uint32_t i = 0; i < index->ranges.count; i++)
        if (index->ranges.table[i].position < log->durable)
            return false;
    return blocks == index->held_blocks;
}

/* Waits. Says whether it has done anything. */
static bool save_the_rest(struct destager *destager)
{
    struct watchlist *watches = &destager->home->watches;
    if (index_holds_nothing(destager->index)) {
        if (write_note(destager, NOTE_RETIRED))
            destager->cleaned_unmarked = false;
        destager->note_tried = true;
        return true;
    }
    if (has_uncommitted_barriers(destager)) {
        if (write_note(destager, NOTE_RETIRED))
            save_uncommitted_in_order(destager);
        return true;
    }
    /* The fingerprint protects the dirty data in the cache, so it is given up last. */
    if (watches->void_on_record || !destager->has_refused || destager->culprit != CULPRIT_NONE ||
        !only_uncommitted_is_left(destager))
        return false;
    watches->void_on_record = write_note(destager, NOTE_UNWATCHED);
    destager->refused_at = destager->retry_delay = 0;
    return true;
}

/*
 * Waits. Invariant 20: on a shared disk, the cache's failed flush may have dropped bypassed writes.
 * The data disk hears of that at its next flush, but only in this process.
 */
static void tell_successors(struct destager *destager)
{
    struct log *log = destager->log;
    if (log->handover)
        (void)home_flush(destager->home, destager->home->mishaps);
    handover_give_up_cache(log->handover, &log->super);
}

bool rescue_step(struct destager *destager)
{
    struct context *context = destager->context;
    if (!destager->log->device_failed || destager->rescue_ended ||
        destager->batch.settled < destager->batch.count)
        return false;
    if (all_is_saved(destager)) {
        forget_all(destager->index);
        tell_successors(destager);
        env_log(context->env, DCD_LOG_WARNING,
                "%s is complete, and is served without the failed cache %s from now on. Replace "
                "that at the next stop",
                destager->home->device->name, destager->log->device->name);
        destager->rescue_ended = true;
    } else if (rescue_is_hopeless(destager) || !save_the_rest(destager)) {
        return false;
    }
    context_wake(context, EVENT_PROGRESS);
    return true;
}
