/*
 * After the cache has failed a write or a flush. It may still be readable, and the commit that
 * failed is still in RAM.
 *
 * 1. The log halts (log/failure.c). Writes, and flushes that need a commit, wait in
 *    destager_await_rescue. Reads go on as long as the cache can be read.
 * 2. The batch under way goes on, and more follow at once. They take the ordinary path, but for
 *    rescue_withholds, rescue_trim_picks and failed_forgo_marks. A crash now is harmless: the next
 *    start replays the log, which undoes only writes that no flush has covered.
 * 3. Between batches, rescue_step saves what was withheld, if that can be done safely.
 * 4. A note retires the cache, so that a start leaves its log out (engine_open). Invariant 16: only
 *    then do the clients go on, without it (volume/cacheless.c). So does a successor.
 *
 * While the rescue is hopeless, the clients get errors, and the cache keeps all that was flushed
 * for the next start. No successor serves before step 4 (handover_open).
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

/*
 * The fingerprint can no longer be told of a change to a watched sector (backing/watch.c). So the
 * next start also accepts the log's last version of it, and no older one may be written.
 */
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

/*
 * A cache that is out of date needs its note. One that was clean at its failure can do without, but
 * gets one if it can: a failing device may yet lose its last marks.
 */
static bool all_is_saved(const struct destager *destager)
{
    const struct rescue *rescue = &destager->rescue;
    const struct cache_health cache = cache_health(destager->cache);
    bool needs_note = cache.is_out_of_date && rescue->retirement != NOTE_KEPT;
    bool awaits_note =
        cache.device_failed && rescue->notebook && rescue->retirement == NOTE_UNTRIED;
    return cache.is_clean && !awaits_note && !needs_note;
}

/* These cannot be destaged like others, since that would break the order of the writes. */
static bool has_uncommitted_ordered_writes(const struct destager *destager)
{
    const struct cache_health cache = cache_health(destager->cache);
    return destager->context->settings.flush == FLUSH_ORDERED && !cache.is_clean &&
           cache.durable < cache.client_end;
}

/* For now: a cache that can be read again brings hope back. */
static bool is_hopeless(const struct destager *destager)
{
    const struct cache *cache = destager->cache;
    /* Then the data disk has lost bypassed writes: see backing/flush.c. */
    if (!cache_health(cache).device_failed)
        return true;
    bool can_keep_notes = destager->rescue.notebook && !destager->rescue.failed;
    bool can_read_all =
        cache_usage(cache).lost_bytes == 0 &&
        !(destager->refusals.pending && destager->refusals.culprit == CULPRIT_CACHE);
    /*
     * With flush=ordered, both kinds of dirty data leave no safe order, since an uncommitted write
     * may have replaced committed data. That is the usual case in a busy cache.
     */
    bool has_safe_order =
        !has_uncommitted_ordered_writes(destager) || cache_committed_nothing(cache);
    return !can_keep_notes || !can_read_all || !has_safe_order;
}

enum rescue_state destager_rescue_state(const struct destager *destager)
{
    const struct handover *handover = destager->rescue.handover;
    if (!cache_health(destager->cache).halted)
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
                context->leader->device->name, strerror(-result));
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
            context->leader->device->name, context->data.device->name);
}

/* Says whether it has done anything. If not, ordinary batches have yet to do their part. */
WAITS static bool save_the_rest(struct destager *destager)
{
    struct rescue *rescue = &destager->rescue;
    struct refusals *refusals = &destager->refusals;
    if (cache_health(destager->cache).is_clean) {
        rescue->retirement = write_note(destager, NOTE_RETIRED) ? NOTE_KEPT : NOTE_NOT_KEPT;
    } else if (has_uncommitted_ordered_writes(destager)) {
        /* The note can come first, since the device has no dirty data that it would leave out. */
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
            "%s is complete, and is served without the failed cache %s from now on. Put in "
            "another with dcdctl replace",
            context->data.device->name, context->leader->device->name);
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
