/* Reading all that is live, from every copy, before anybody needs it. */
#include "cache/internal.h"

/* Beside clients it has the devices for one part in this many, and else for all but that. */
#define SHARE 8U
#define CLIENT_MEMORY SECOND

struct scrub {
    struct cache *cache;
    struct scrubber scrubber;
};

static bool checksum_of(void *argument, uint64_t position, uint32_t *checksum)
{
    const struct scrub *scrub = argument;
    const struct slot *slot = slot_at(scrub->cache, position);
    *checksum = slot->checksum;
    return slot->live && slot->state != SLOT_LOST && slot->state != SLOT_DESTAGED;
}

static void judge(void *argument, uint64_t position, bool has_good_copy)
{
    struct scrub *scrub = argument;
    struct cache *cache = scrub->cache;
    const struct slot *slot = slot_at(cache, position);
    if (has_good_copy && slot->state == SLOT_DAMAGED) {
        cache->has_healed = true;
        context_wake(cache->context, EVENT_DESTAGER);
    }
    /* A check that follows will name the ranges itself. */
    if (has_good_copy || !cache->context->started)
        return;
    if (slot->state == SLOT_CLEAN)
        scrub->scrubber.totals.dropped_bytes += mask_sectors(slot->live) * SECTOR_BYTES;
    damage_note(cache, geometry_slot(&cache->geometry, position), STEP_MISREAD);
}

/* The rest also lets a checkpoint have its turn. */
WAITS static void rest(struct context *context, enum scrub_scope scope, uint64_t began)
{
    uint64_t now = context_now(context);
    bool has_clients =
        context->requests_running > 0 || now < context->last_request_at + CLIENT_MEMORY;
    bool yields = has_clients && scope == SCRUB_ALL;
    if (context->started)
        context_sleep_until(context,
                            now + (yields ? (now - began) * (SHARE - 1) : (now - began) / SHARE));
}

WAITS int cache_scrub(struct cache *cache, enum scrub_scope scope, const struct observer *observer,
                      struct scrub_totals *totals, uint64_t *unmended)
{
    struct context *context = cache->context;
    struct scrub scrub = {cache, {checksum_of, judge, &scrub, scope == SCRUB_CACHE_NOW, {0}, 0}};
    const struct log_state log = log_state(cache->log);
    uint64_t blocks = cache->geometry.segment_blocks;
    uint64_t total = round_up(log.head - log.tail, blocks) * BLOCK_BYTES;
    int result = log_equip(cache->log);
    for (uint64_t at = 0; at != NEVER && result == 0;) {
        uint64_t began = context_now(context);
        at = log_scrub_structure(cache->log, at, &scrub.scrubber);
        rest(context, scope, began);
        result = observe_progress(context, observer, 0, total) ? -EINTR : 0;
        at = at >= log.head ? NEVER : at;
    }
    for (uint64_t at = log.tail; at < log.head && result == 0; at += blocks) {
        uint64_t began = context_now(context);
        if (!segment_is_vacant(cache, at))
            log_scrub_segment(cache->log, at, &scrub.scrubber);
        rest(context, scope, began);
        if (observe_progress(context, observer, (at + blocks - log.tail) * BLOCK_BYTES, total))
            result = -EINTR;
    }
    *totals = scrub.scrubber.totals;
    totals->lost_bytes = cache_usage(cache).lost_bytes;
    *unmended += scrub.scrubber.unmended;
    return result;
}
