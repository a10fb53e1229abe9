/*
 * After the cache has failed. It may still be readable, and its last commit is still in RAM.
 *
 * 1. The log takes no more records (log/failure.c), so the index has each sector's last version.
 *    Clients' writes and flushes wait in destager_await_rescue.
 * 2. The batch that is under way goes on, and more follow at once. They take the ordinary path,
 *    but for rescue_withholds and rescue_trim_picks. What is flushed to the data disk becomes
 *    clean with no mark (cache/marks.c). A restart would find it dirty, which is still harmless:
 *    nothing newer has been written.
 * 3. Between batches, rescue_step saves what those withhold, if that can be done safely.
 * 4. Once nothing is dirty, a note retires the cache. Invariant 16: it may answer again after a
 *    restart, so nothing newer is written to the data disk until a note calls it out of date.
 * 5. The clients go on without it. If the rescue is hopeless, they get errors instead, and what
 *    was flushed stays on the cache for the next start.
 */
#include "destage/internal.h"

/*
 * An uncommitted write may have replaced a flushed version that is gone from the index, so it is
 * destaged in spite of invariant 1. But not if that would break the order of flush=ordered, or
 * change a watched sector to a value that the next start cannot find in the log.
 */
bool rescue_withholds(const struct destager *destager, uint64_t position, uint64_t first,
                      uint64_t end)
{
    if (cache_was_committed(destager->cache, position))
        return false;
    return destager->context->settings.flush == FLUSH_ORDERED ||
           (!destager->rescue.unwatched &&
            backing_first_watched(destager->backing, first, end) < end);
}

void rescue_withhold_picks(struct destager *destager)
{
    struct picks *picks = &destager->batch.picks;
    for (struct pick *pick = picks->items; pick < picks->items + picks->count; pick++)
        if (rescue_withholds(destager, pick->position, pick->sector, pick->sector + BLOCK_SECTORS))
            pick->outcome = PICK_WITHHELD;
}

/* Watched sectors are now written unannounced. The next start accepts only the log's last word. */
void rescue_trim_picks(struct destager *destager, uint32_t from, uint32_t end)
{
    struct pick *picks = destager->batch.picks.items;
    for (struct pick *pick = picks + from; pick < picks + end; pick++) {
        uint8_t live = cache_locate_pick(destager->cache, pick);
        if (live)
            pick->mask &= live;
        else
            pick->outcome = PICK_SKIPPED;
    }
}

static bool all_is_saved(const struct destager *destager)
{
    const struct rescue *rescue = &destager->rescue;
    const struct cache_health cache = cache_health(destager->cache);
    /* Even a clean cache gets a note if it can: a failing device may yet lose its last marks. */
    bool awaits_note = cache.device_failed && rescue->notebook && !rescue->retiring_tried;
    bool needs_note = cache.is_out_of_date && !rescue->retired;
    return cache.is_clean && !awaits_note && !needs_note;
}

/* These cannot be destaged like others, since that would break the order of the writes. */
static bool has_uncommitted_barriers(const struct destager *destager)
{
    const struct cache_health cache = cache_health(destager->cache);
    return destager->context->settings.flush == FLUSH_ORDERED && !cache.is_clean &&
           cache.durable < cache.client_end;
}

static bool is_hopeless(const struct destager *destager)
{
    const struct cache *cache = destager->cache;
    /* Then it is the data disk that has failed a flush, and the log was halted for its order. */
    if (!cache_health(cache).device_failed)
        return true;
    bool can_keep_notes = destager->rescue.notebook && !destager->rescue.failed;
    bool can_read_all =
        cache_usage(cache).lost_bytes == 0 &&
        !(destager->refusals.pending && destager->refusals.culprit == CULPRIT_CACHE);
    /* Committed data goes in disk order, which no uncommitted write may overtake or follow. */
    bool has_safe_order = !has_uncommitted_barriers(destager) || cache_committed_nothing(cache);
    return !can_keep_notes || !can_read_all || !has_safe_order;
}

enum rescue_state destager_rescue_state(const struct destager *destager)
{
    const struct handover *handover = destager->rescue.handover;
    if (!cache_health(destager->cache).failed)
        return RESCUE_NOT_NEEDED;
    if (!all_is_saved(destager))
        return is_hopeless(destager) ? RESCUE_HOPELESS : RESCUE_UNDER_WAY;
    /* Invariant 20: until the handover says so, the server's death would fail the disk. */
    bool awaits_handover = handover_has(handover, HANDOVER_CACHE_FAILED) &&
                           !handover_has(handover, HANDOVER_CACHE_GIVEN_UP);
    return awaits_handover ? RESCUE_UNDER_WAY : RESCUE_COMPLETE;
}

WAITS int destager_await_rescue(struct destager *destager)
{
    struct context *context = destager->context;
    struct stall_timer timer = {0};
    while (destager_rescue_state(destager) == RESCUE_UNDER_WAY && context->started)
        if (context_await_progress(context, EVENT_PROGRESS, &timer, destager->progress))
            break;
    return destager_rescue_state(destager) == RESCUE_COMPLETE ? 0 : -EIO;
}

/* Says whether it is durable. */
WAITS static bool write_note(struct destager *destager, enum note_kind kind)
{
    struct context *context = destager->context;
    struct notebook *notebook = destager->rescue.notebook;
    const struct superblock *super = cache_superblock(destager->cache);
    const struct note note = {kind, super->run};
    unsigned turns = context_step_out(context);
    int result = notebook->write(notebook, super->id, &note);
    context_step_in(context, turns);
    if (result)
        env_log(context->env, DCD_LOG_ERROR,
                "no note of the failure of the cache %s could be kept: %s. Stop, and format a "
                "new cache",
                context->cache.device->name, strerror(-result));
    destager->rescue.failed = result != 0;
    return result == 0;
}

/* With no barriers on record, each write is taken for one. */
WAITS static int repeat_entry(struct destager *destager, const struct entry *entry,
                              uint64_t position)
{
    struct backing *backing = destager->backing;
    struct io_request request =
        io_sectors(entry->may_trim ? IO_PUNCH : IO_ZERO, entry->sector, entry->sectors, NULL);
    if (entry->kind == ENTRY_DATA) {
        struct block_read read = {position, entry->checksum, 0, destager->staging};
        cache_fetch(destager->cache, &read, 1, NULL);
        if (read.result)
            return read.result;
        request = io_sectors(IO_WRITE, entry->sector, mask_sectors(entry->mask), read.buffer);
    }
    int result = -EIO;
    for (int attempt = 0; result && attempt < IO_ATTEMPTS && backing_await(backing) == 0;
         attempt++) {
        uint64_t epoch = backing_state(backing).epoch;
        result = backing_write(backing, &request, 1, true);
        if (result == 0)
            result = backing_flush(backing, epoch);
    }
    if (result == 0)
        confirm_note_progress(destager, request.bytes);
    return result;
}

/* Nothing else is dirty, so the data disk passes through the states that the clients made. */
WAITS static void repeat_uncommitted(struct destager *destager)
{
    const struct context *context = destager->context;
    int result =
        backing_flush_bypassed(destager->backing, backing_state(destager->backing).bypassed);
    struct entry entry;
    for (uint64_t cursor = 0, position = 0;
         result == 0 && cache_next_uncommitted(destager->cache, &cursor, &entry, &position);)
        result = repeat_entry(destager, &entry, position);
    if (result == 0) {
        cache_forget_all(destager->cache);
        return;
    }
    destager->rescue.failed = true;
    env_log(context->env, DCD_LOG_ERROR,
            "the last writes could not be moved from the failed cache %s to %s, and are lost at "
            "the next start, as in a power cut. Check both devices, then restart",
            context->cache.device->name, context->data.device->name);
}

/* Says whether it has done anything. If not, ordinary batches have yet to do their part. */
WAITS static bool save_the_rest(struct destager *destager)
{
    struct rescue *rescue = &destager->rescue;
    struct refusals *refusals = &destager->refusals;
    if (cache_health(destager->cache).is_clean) {
        rescue->retired = write_note(destager, NOTE_RETIRED);
        rescue->retiring_tried = true;
    } else if (has_uncommitted_barriers(destager)) {
        if (write_note(destager, NOTE_RETIRED))
            repeat_uncommitted(destager);
    } else if (!rescue->unwatched && refusals->pending && refusals->culprit == CULPRIT_NONE &&
               cache_has_only_uncommitted(destager->cache)) {
        /* The fingerprint protects the dirty data in the cache, so it is given up last. */
        rescue->unwatched = write_note(destager, NOTE_UNWATCHED);
        refusals->at = refusals->retry_delay = 0;
    } else {
        return false;
    }
    return true;
}

WAITS static void give_up_cache(struct destager *destager)
{
    const struct context *context = destager->context;
    struct handover *handover = destager->rescue.handover;
    cache_forget_all(destager->cache);
    /*
     * Invariant 20: on a shared disk, the cache's failed flush may have dropped bypassed writes.
     * The data disk hears of that at its next flush, but only in this process.
     */
    if (handover)
        (void)backing_flush(destager->backing, backing_state(destager->backing).epoch);
    handover_give_up_cache(handover, cache_superblock(destager->cache));
    env_log(context->env, DCD_LOG_WARNING,
            "%s is complete, and is served without the failed cache %s from now on. Replace "
            "that at the next stop",
            context->data.device->name, context->cache.device->name);
    destager->rescue.ended = true;
}

WAITS bool rescue_step(struct destager *destager)
{
    if (!cache_health(destager->cache).device_failed || destager->rescue.ended ||
        !batch_is_over(&destager->batch))
        return false;
    if (all_is_saved(destager))
        give_up_cache(destager);
    else if (is_hopeless(destager) || !save_the_rest(destager))
        return false;
    context_wake(destager->context, EVENT_PROGRESS);
    return true;
}
