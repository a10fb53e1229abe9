/* From written to clean: the data disk's flush, then the clean marks, then their commit. */
#include "destage/destager.h"

#include <errno.h>
#include <string.h>

#include "base/sort.h"

#define FIRST_RETRY_DELAY (100 * MILLISECOND)

bool may_destage_uncommitted(const struct destager *destager, uint64_t position, uint64_t first,
                             uint64_t end)
{
    /* The original of a copy is durable. After the clients' last write there are only copies. */
    if (position >= destager->log->client_end || *log_is_copy(destager->log, position))
        return true;
    /*
     * It may have replaced a flushed version that the failed cache will never give up. But it would
     * break the order of writes, and the fingerprint could not account for it.
     */
    return destager->context->settings.flush == FLUSH_DURABLE &&
           (destager->home->watches.void_on_record ||
            watch_first_in(destager->home, first, end) == end);
}

static void warn_of_refusal(const struct destager *destager, enum culprit culprit, int code)
{
    struct env *env = destager->context->env;
    if (culprit == CULPRIT_CACHE)
        env_log(env, DCD_LOG_WARNING,
                "some dirty data could not be read from the cache %s, and will be tried again. "
                "Check the device",
                destager->log->device->name);
    else if (culprit == CULPRIT_DATA_DISK && !destager->home->away)
        env_log(env, DCD_LOG_WARNING,
                "some data could not be destaged to %s: %s. It stays in the cache, and will be "
                "tried again; check the data disk",
                destager->home->device->name, strerror(-code));
}

void settle_note_failure(struct destager *destager, enum culprit culprit, int code)
{
    destager->last_error = code;
    destager->culprit = culprit;
    destager->misses += culprit != CULPRIT_NONE;
    destager->sweep.missed = true;
    /* What the data disk refuses may take the last free segment. */
    if (destager->reclaimer->blocked)
        context_wake(destager->context, EVENT_KEEPER);
    if (destager->has_refused)
        return;
    if (destager->retry_delay == 0)
        warn_of_refusal(destager, culprit, code);
    destager->has_refused = true;
    destager->refused_at = context_now(destager->context);
    destager->retry_delay = clamp_u64(2 * destager->retry_delay, FIRST_RETRY_DELAY, 3600 * SECOND);
}

void settle_note_progress(struct destager *destager, uint64_t bytes)
{
    destager->context->counters.destaged_bytes += bytes;
    destager->progress++;
    destager->misses = 0;
    /* The tail can pass what is home, so the keeper may have work again. */
    destager->log->useful_end = destager->log->head;
    if (log_free_blocks(destager->log) < destager->log->free_target_blocks)
        context_wake(destager->context, EVENT_KEEPER);
}

static int by_slot(const void *a, const void *b)
{
    return compare_u64(*(const uint32_t *)a, *(const uint32_t *)b);
}

static bool is_home(const struct destager *destager, uint32_t id)
{
    return slot_is(index_slot(destager->index, id), SLOT_HOME);
}

/* Fills a mark from the list, with slots that are still home. Gives where it stopped. */
static uint32_t build_mark(const struct destager *destager, uint32_t next, struct entry *mark)
{
    *mark = (struct entry){.kind = ENTRY_CLEAN};
    for (size_t runs = 0; next < destager->mark_count; next++) {
        uint32_t id = destager->marks[next];
        if (!is_home(destager, id))
            continue;
        if (runs == 0 || id != mark->runs[runs - 1].slot + mark->runs[runs - 1].length ||
            mark->runs[runs - 1].length == UINT8_MAX) {
            if (runs == MARK_RUNS)
                break;
            mark->runs[runs++].slot = id;
        }
        mark->runs[runs - 1].length++;
    }
    return next;
}

/* Gives how many of the list are marked, and raises `*end` past their records. */
static uint32_t mark_blocks(struct destager *destager, uint64_t *end)
{
    uint32_t done = 0;
    while (done < destager->mark_count) {
        struct entry mark;
        uint32_t next = build_mark(destager, done, &mark);
        uint64_t position = 0;
        if (mark.runs[0].length == 0)
            return next;
        int result = log_append(destager->log, APPEND_MARK, mark, NULL, &position);
        if (result == 0) {
            done = next;
            *end = position + 1;
        } else if (log_unblock(destager->log, result)) {
            break;
        }
    }
    return done;
}

static void mark_ranges(struct destager *destager, uint64_t *end)
{
    struct ranges *ranges = &destager->index->ranges;
    for (uint32_t i = 0; i < ranges->count;) {
        struct range *range = &ranges->table[i++];
        if (range->marked || !range_is_home(range))
            continue;
        struct entry mark = range_entry(range, ENTRY_ZEROED);
        uint64_t position = 0;
        int result = log_append(destager->log, APPEND_MARK, mark, NULL, &position);
        if (result == 0) {
            range->marked = true;
            *end = position + 1;
            continue;
        }
        if (log_unblock(destager->log, result))
            return;
        i = 0; /* the table may have changed meanwhile */
    }
}

static void clean_blocks(struct destager *destager, uint32_t count)
{
    bool keep = log_caches_reads(destager->log);
    for (uint32_t i = 0; i < count; i++) {
        uint32_t id = destager->marks[i];
        if (is_home(destager, id) && keep)
            index_set_state(destager->index, id, SLOT_CLEAN);
        else if (is_home(destager, id))
            index_drop(destager->index, id);
    }
    destager->mark_count -= count;
    memmove(destager->marks, destager->marks + count, destager->mark_count * sizeof(uint32_t));
}

static void clean_ranges(struct destager *destager, bool even_unmarked)
{
    struct ranges *ranges = &destager->index->ranges;
    for (uint32_t i = ranges->count; i-- > 0;)
        if (range_is_home(&ranges->table[i]) && (ranges->table[i].marked || even_unmarked))
            ranges_remove(ranges, i);
}

/* A range also gets there when a client overwrites the part of it that was not home yet. */
static bool any_range_is_home(const struct ranges *ranges)
{
    for (uint32_t i = 0; i < ranges->count; i++)
        if (range_is_home(&ranges->table[i]))
            return true;
    return false;
}

/* The list can overflow while the log has no room for marks. */
static void relist(struct destager *destager)
{
    const struct index *index = destager->index;
    uint64_t count = min_u64(index->blocks_in[SLOT_HOME], destager->batch.capacity);
    for (uint32_t id = 0; destager->mark_count < count; id++)
        if (is_home(destager, id))
            destager->marks[destager->mark_count++] = id;
}

/* Says whether it is worth going on. */
static bool mark_and_clean(struct destager *destager)
{
    struct log *log = destager->log;
    if (destager->mark_count == 0)
        relist(destager);
    sort(destager->marks, destager->mark_count, sizeof *destager->marks, by_slot);
    uint64_t end = 0;
    uint32_t marked = mark_blocks(destager, &end);
    mark_ranges(destager, &end);
    /* Invariant 7: the log holds a block until its mark is durable. */
    (void)log_commit(log, end);

    if (log->failed) {
        destager->cleaned_unmarked = true;
        marked = destager->mark_count;
    }
    clean_blocks(destager, marked);
    clean_ranges(destager, log->failed);
    if (marked == 0 && end == 0 && !log->failed)
        return false;
    context_wake(destager->context, EVENT_PROGRESS);
    return true;
}

bool settle_lacks_marks(const struct destager *destager)
{
    return destager->index->blocks_in[SLOT_HOME] > 0 || any_range_is_home(&destager->index->ranges);
}

void settle_marks(struct destager *destager)
{
    while (settle_lacks_marks(destager))
        if (!mark_and_clean(destager))
            return;
    destager->mark_count = 0;
}

static void note_speed(struct destager *destager, uint64_t flush_time, uint64_t blocks)
{
    if (blocks > 0) {
        destager->recent_time = destager->recent_time * 3 / 4 + destager->work_time + flush_time;
        destager->recent_blocks = destager->recent_blocks * 3 / 4 + blocks;
    }
    destager->work_time = 0;
}

static void refuse_pick(struct destager *destager, const struct pick *pick, int flushed)
{
    index_note_stuck(destager->index, destager->batch.since);
    if (pick->outcome == PICK_UNREAD)
        settle_note_failure(destager, CULPRIT_CACHE, -EIO);
    else if (pick->outcome == PICK_WITHHELD)
        settle_note_failure(destager, CULPRIT_NONE, -EIO);
    else
        settle_note_failure(destager, CULPRIT_DATA_DISK, flushed ? flushed : destager->last_error);
}

static void settle_pick(struct destager *destager, const struct pick *pick, int flushed)
{
    bool home = pick->outcome == PICK_WRITTEN && flushed == 0;
    if (home)
        settle_note_progress(destager, mask_sectors(pick->mask) * SECTOR_BYTES);
    uint32_t id = index_find(destager->index, pick->sector, pick->mask, SLOT_PICKED);
    if (id != NO_SLOT && pick->outcome == PICK_MOVED) {
        sweep_take_back(destager, id);
        return;
    }
    if (id == NO_SLOT) {
        /* A drain owes the data disk this version or the one that has replaced it. */
        destager->sweep.missed = destager->sweep.missed || (destager->batch.owed && !home);
        return;
    }
    index_set_state(destager->index, id, home ? SLOT_HOME : SLOT_REFUSED);
    if (!home)
        refuse_pick(destager, pick, flushed);
    else if (destager->mark_count < destager->batch.capacity)
        destager->marks[destager->mark_count++] = id;
}

void settle(struct destager *destager)
{
    struct batch *batch = &destager->batch;
    uint64_t start = context_now(destager->context);
    uint64_t written = 0;
    for (uint32_t i = batch->settled; i < batch->written; i++)
        written += batch->picks[i].outcome == PICK_WRITTEN;
    /* Invariant 2: nothing counts as home before a flush that began after its write. */
    int flushed = written > 0 ? home_flush(destager->home, batch->mishaps) : 0;
    for (; batch->settled < batch->written; batch->settled++)
        settle_pick(destager, &batch->picks[batch->settled], flushed);
    watch_settle(destager->home, false);
    if (batch->settled == batch->count)
        watch_store(destager->home);
    settle_marks(destager);
    note_speed(destager, context_now(destager->context) - start, flushed ? 0 : written);
}
