/* From destaged to clean: a clean mark in the log, and its commit. */
#include "cache/internal.h"

#include "base/sort.h"

bool cache_end_pick(struct cache *cache, const struct picks *picks, const struct pick *pick,
                    enum pick_end end)
{
    static const enum slot_step steps[] = {
        [END_DESTAGED] = STEP_DESTAGE, [END_REFUSED] = STEP_REFUSE, [END_UNTRIED] = STEP_RETRY};
    uint32_t id = slot_of_pick(cache, pick);
    if (end == END_DESTAGED || (end == END_REFUSED && id != NO_SLOT))
        reclaimer_note_outcome(cache, end == END_DESTAGED);
    if (id == NO_SLOT)
        return false;
    index_step(&cache->index, id, steps[end]);
    if (end == END_REFUSED)
        index_note_stuck(&cache->index, picks->since);
    if (end == END_DESTAGED && cache->mark_count < cache->mark_capacity)
        cache->marks[cache->mark_count++] = id;
    return true;
}

static bool is_destaged(const struct cache *cache, uint32_t id)
{
    return index_slot(&cache->index, id)->state == SLOT_DESTAGED;
}

/* Fills a mark from the list, with slots that no write has replaced. Gives where it stopped. */
static uint32_t build_mark(const struct cache *cache, uint32_t next, struct entry *mark)
{
    *mark = (struct entry){.kind = ENTRY_CLEAN};
    for (size_t runs = 0; next < cache->mark_count; next++) {
        uint32_t id = cache->marks[next];
        if (!is_destaged(cache, id))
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

static int append_mark(struct cache *cache, struct entry mark)
{
    uint64_t position = 0;
    int result = cache_append(cache, APPEND_MARK, mark, NULL, &position);
    if (result == 0)
        cache->marks_end = position + 1;
    return result;
}

static int try_marking_blocks(void *argument)
{
    struct cache *cache = argument;
    while (cache->marked < cache->mark_count) {
        struct entry mark;
        uint32_t next = build_mark(cache, cache->marked, &mark);
        int result = mark.runs[0].length > 0 ? append_mark(cache, mark) : 0;
        if (result)
            return result;
        cache->marked = next;
    }
    return 0;
}

static int try_marking_ranges(void *argument)
{
    struct cache *cache = argument;
    struct ranges *ranges = &cache->index.ranges;
    for (struct range *range = ranges->table; range < ranges->table + ranges->count; range++) {
        if (range->marked || !range_is_destaged(range))
            continue;
        int result = append_mark(cache, range_entry(range, ENTRY_ZEROED));
        if (result)
            return result;
        range->marked = true;
    }
    return 0;
}

static void call_clean(struct cache *cache)
{
    struct ranges *ranges = &cache->index.ranges;
    enum slot_step step = cache_health(cache).caches_reads ? STEP_CLEAN : STEP_EVICT;
    for (uint32_t i = 0; i < cache->marked; i++)
        if (is_destaged(cache, cache->marks[i]))
            index_step(&cache->index, cache->marks[i], step);
    cache->mark_count -= cache->marked;
    memmove(cache->marks, cache->marks + cache->marked, cache->mark_count * sizeof *cache->marks);
    for (uint32_t i = ranges->count; i-- > 0;)
        if (ranges->table[i].marked)
            ranges_remove(ranges, i);
}

/* The list can overflow while the log has no room for marks. */
static void relist(struct cache *cache)
{
    uint64_t count = min_u64(cache->index.blocks_in[SLOT_DESTAGED], cache->mark_capacity);
    for (uint32_t id = 0; cache->mark_count < count; id++)
        if (is_destaged(cache, id))
            cache->marks[cache->mark_count++] = id;
}

/* Says whether it got anywhere. */
WAITS static bool mark_some(struct cache *cache)
{
    if (cache->mark_count == 0)
        relist(cache);
    sort(cache->marks, cache->mark_count, sizeof *cache->marks, 0);
    cache->marks_end = cache->marked = 0;
    (void)cache_keep_trying(cache, try_marking_blocks, NULL, cache);
    (void)cache_keep_trying(cache, try_marking_ranges, NULL, cache);
    /* Invariant 7: a block stays dirty until its mark is durable. */
    (void)log_commit(cache->log, cache->marks_end);
    if (log_state(cache->log).halted)
        failed_forgo_marks(cache);
    call_clean(cache);
    return cache->out_of_date || cache->marked > 0 || cache->marks_end > 0;
}

/* A range also gets there when a client overwrites the part of it that was not destaged yet. */
bool cache_lacks_marks(const struct cache *cache)
{
    const struct ranges *ranges = &cache->index.ranges;
    bool lacks = cache->index.blocks_in[SLOT_DESTAGED] > 0;
    for (uint32_t i = 0; i < ranges->count && !lacks; i++)
        lacks = range_is_destaged(&ranges->table[i]);
    return lacks;
}

WAITS void cache_mark_clean(struct cache *cache)
{
    while (cache_lacks_marks(cache)) {
        if (!mark_some(cache))
            return;
        context_wake(cache->context, EVENT_PROGRESS);
    }
    cache->mark_count = 0;
}
