/* Looking up and reading. A reader pins nothing, and plans again if the tail has passed it. */
#include "cache/internal.h"

#include "base/checksum.h"

bool cache_find_dirty(struct cache *cache, uint64_t first, uint64_t end, struct dirty_run *run)
{
    return index_find_dirty(&cache->index, first, end, run);
}

bool cache_knows(const struct cache *cache, uint64_t first, uint64_t end)
{
    return index_knows(&cache->index, first, end);
}

WAITS void cache_fetch(struct cache *cache, struct block_read *reads, size_t count,
                       const struct run_buffer *runs)
{
    log_fetch(cache->log, reads, count, runs);
}

WAITS bool cache_has_value(struct cache *cache, uint64_t sector, uint32_t value)
{
    uint8_t block[BLOCK_BYTES] = {0};
    struct slot_cursor at = slots_in(&cache->index.slots, sector, sector + 1);
    if (!slots_next(&at)) /* so only a zero range can have it */
        return cache_knows(cache, sector, sector + 1) && checksum(block, SECTOR_BYTES) == value;
    const struct slot *slot = index_slot(&cache->index, at.id);
    struct block_read read = {position_of(cache, at.id), slot->checksum, 0, block};
    log_fetch(cache->log, &read, 1, NULL);
    return slot->state == SLOT_READY && read.result == 0 &&
           checksum(block + (sector - slot->sector) * SECTOR_BYTES, SECTOR_BYTES) == value;
}

static void cover(struct window *window, uint64_t base, uint8_t mask)
{
    uint64_t block = base < window->first ? 0 : (base - window->first) / BLOCK_SECTORS;
    uint64_t block_base = window->first + block * BLOCK_SECTORS;
    window->covered[block] |= mask_rebase(mask, base, block_base);
    window->covered[block + 1] |= mask_rebase(mask, base, block_base + BLOCK_SECTORS);
    window->hit_sectors += mask_sectors(mask);
}

static void fill_zero_ranges(const struct ranges *ranges, struct window *window)
{
    for (uint32_t i = ranges_search(ranges, window->first);
         i < ranges->count && ranges->table[i].first < window->end; i++) {
        uint64_t from = max_u64(ranges->table[i].first, window->first);
        uint64_t to = min_u64(ranges->table[i].end, window->end);
        memset(window_place(window, from), 0, (to - from) * SECTOR_BYTES);
        for (uint64_t base = from; base < to; base += BLOCK_SECTORS)
            cover(window, base, mask_of_range(base, from, to));
    }
}

int cache_plan_read(struct cache *cache, struct window *window)
{
    struct slot_cursor at = slots_in(&cache->index.slots, window->first, window->end);
    while (slots_next(&at)) {
        const struct slot *slot = index_slot(&cache->index, at.id);
        if (slot->state == SLOT_LOST)
            return -EIO;
        if (slot->state == SLOT_DESTAGED && window->prefers_backing)
            continue;
        bool whole = at.overlap == UINT8_MAX;
        if (window->hit_count == MAX_HITS || (!whole && window->partial_count == MAX_PARTIAL_HITS))
            return -E2BIG;
        size_t i = window->hit_count++;
        window->hits[i].sector = slot->sector;
        window->hits[i].mask = at.overlap;
        window->reads[i] = (struct block_read){position_of(cache, at.id), slot->checksum, 0,
                                               whole ? window_place(window, slot->sector)
                                                     : window->partial[window->partial_count++]};
        cover(window, slot->sector, at.overlap);
    }
    fill_zero_ranges(&cache->index.ranges, window);
    return 0;
}

static int judge_hit(struct cache *cache, struct window *window, const struct block_read *read)
{
    uint32_t id = geometry_slot(&cache->geometry, read->position);
    /* The mutex has been away since the fetch judged this. */
    if (read->position < log_state(cache->log).tail)
        return read->result ? -EAGAIN : 0;
    if (read->result)
        return damage_judge_read(cache, window, id, read->result);
    if (index_slot(&cache->index, id)->state == SLOT_DAMAGED) {
        index_step(&cache->index, id, STEP_RETRY);
        window->healed = true;
    }
    if (window->warms)
        index_note_hit(&cache->index, id);
    return 0;
}

int cache_finish_read(struct cache *cache, struct window *window)
{
    for (size_t i = 0; i < window->hit_count; i++) {
        int result = judge_hit(cache, window, &window->reads[i]);
        if (result)
            return result;
        uint8_t mask = window->hits[i].mask == UINT8_MAX ? 0 : window->hits[i].mask;
        for (struct mask_run run = {.rest = mask}; mask_next(&run);)
            memcpy(window_place(window, window->hits[i].sector + run.first),
                   window->reads[i].buffer + run.first * SECTOR_BYTES, run.count * SECTOR_BYTES);
    }
    return 0;
}
