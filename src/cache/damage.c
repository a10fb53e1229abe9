/* Blocks that the device cannot give back as they were written. */
#include "cache/internal.h"

#include <inttypes.h>

#define REREAD_INTERVAL SECOND

void damage_note(struct cache *cache, uint32_t id, enum slot_step step)
{
    struct index *index = &cache->index;
    const struct slot *slot = index_slot(index, id);
    struct monitor *monitor = cache->context->leader;
    if (slot->state == SLOT_CLEAN) {
        monitor_note_misread(monitor);
        env_log(monitor->env, DCD_LOG_WARNING,
                "the cache %s has lost its copy of the block at byte %" PRIu64
                ", which the data disk has too. Check the device",
                monitor->device->name, (uint64_t)slot->sector * SECTOR_BYTES);
        index_step(index, id, STEP_EVICT);
    }
    if (!slot->live || slot->state == SLOT_DESTAGED || slot->state == SLOT_LOST)
        return;
    if (slot->state != SLOT_DAMAGED)
        env_log(monitor->env, DCD_LOG_ERROR,
                "the cache's copy of the block at byte %" PRIu64 " is damaged, on %s. Reading it "
                "fails until it is written again; dcdctl check lists all such blocks",
                (uint64_t)slot->sector * SECTOR_BYTES, monitor->device->name);
    index_note_stuck(index, index_track_of(index, slot->sector)->since);
    index_step(index, id, step);
}

int damage_judge_read(struct cache *cache, struct window *window, uint32_t id, int result)
{
    const struct slot *slot = index_slot(&cache->index, id);
    if (slot->state == SLOT_DESTAGED)
        window->prefers_backing = true;
    else if (result == -EIO && slot_is_dirty(slot))
        return -EIO;
    damage_note(cache, id, STEP_MISREAD);
    return slot->state == SLOT_DAMAGED ? -EIO : -EAGAIN;
}

void cache_note_misread_pick(struct cache *cache, const struct pick *pick)
{
    uint32_t id = slot_of_pick(cache, pick);
    if (id != NO_SLOT && position_of(cache, id) == pick->position)
        damage_note(cache, id, STEP_MISREAD);
}

/*
 * A sector that stays unreadable on a device that otherwise answers is damage like any other. It
 * stalls the writers, so it is given up only in time to keep them from failing.
 */
WAITS bool damage_gives_up_reading(struct cache *cache, uint8_t *scratch)
{
    uint64_t now = context_now(cache->context);
    uint64_t patience = cache->context->settings.stall_timeout / 2;
    cache->unreadable_since = min_u64(cache->unreadable_since, now);
    if (now - cache->unreadable_since >= patience &&
        log_read(cache->log, scratch, BLOCK_BYTES, 0) == 0)
        return true;
    cache->reread_at = now + min_u64(REREAD_INTERVAL, patience / 4);
    return false;
}

bool cache_retry_damaged(struct cache *cache, bool always)
{
    struct index *index = &cache->index;
    bool any = (always || cache->has_healed) && index->blocks_in[SLOT_DAMAGED] > 0;
    cache->has_healed = false;
    if (any)
        index_step_all(index, SLOT_DAMAGED, STEP_RETRY);
    return any;
}

WAITS bool cache_recheck(struct cache *cache, struct alarm *alarm, const struct run_buffer *buffer)
{
    struct monitor *monitor = cache->context->leader;
    if (log_state(cache->log).halted || !alarm_is_due(alarm, monitor_recheck_at(monitor)))
        return false;
    struct io_request read = monitor_recheck(monitor, buffer);
    (void)log_run(cache->log, &(struct io_batch){.requests = &read, .count = 1});
    return true;
}

/* Joins neighbouring sectors into runs, and reports each when it ends. */
struct report {
    const struct observer *observer;
    const char *cause;
    uint64_t first, end, runs;
};

/* The next run begins at `sector`. */
WAITS static void end_run(struct cache *cache, struct report *report, uint64_t sector)
{
    if (report->first < report->end) {
        report->runs++;
        observe_damage(cache->context, report->observer, report->first * SECTOR_BYTES,
                       (report->end - report->first) * SECTOR_BYTES, report->cause);
    }
    report->first = sector;
}

static bool is_reported(const struct index *index, uint64_t sector, bool refused)
{
    struct slot_cursor at = slots_in(&index->slots, sector, sector + 1);
    enum slot_state state = slots_next(&at) ? index_slot(index, at.id)->state : SLOT_FREE;
    return refused ? state == SLOT_REFUSED : state == SLOT_DAMAGED || state == SLOT_LOST;
}

WAITS uint64_t cache_report(struct cache *cache, bool refused, const struct observer *observer,
                            const char *cause)
{
    struct report report = {observer, cause, 0, 0, 0};
    for (struct dirty_run run = {0}; cache_find_dirty(cache, run.end, MAX_SECTORS, &run);) {
        uint64_t step = run.is_zero ? run.end - run.first : 1;
        for (uint64_t sector = run.first; sector < run.end; sector += step) {
            if (run.is_zero ? !(refused && run.refused)
                            : !is_reported(&cache->index, sector, refused))
                continue;
            if (sector != report.end)
                end_run(cache, &report, sector);
            report.end = sector + step;
        }
    }
    end_run(cache, &report, 0);
    return report.runs;
}
