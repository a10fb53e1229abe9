/* Setting the destager up, and saying how it stands. */
#include "destage/internal.h"

/* A table of more tracks than this is not scanned for every status. */
#define QUICK_SCAN_TRACKS 65536U

uint64_t destager_memory_needed(const struct settings *settings, const struct geometry *geometry)
{
    uint64_t capacity = cache_pick_capacity(settings, geometry);
    return capacity * (BLOCK_BYTES + sizeof(struct pick) + sizeof(uint32_t)) +
           BURST_BLOCKS * BLOCK_BYTES;
}

struct destager *destager_create(struct context *context, struct cache *cache,
                                 struct backing *backing, struct notebook *notebook,
                                 struct handover *handover)
{
    uint32_t capacity = cache_pick_capacity(&context->settings, &cache_superblock(cache)->geometry);
    uint64_t burst = min_u64(BURST_BLOCKS, capacity);
    bool rotates = cache_health(cache).rotates;
    struct destager *destager = context_allocate(context, sizeof *destager);
    if (!destager)
        return NULL;
    *destager = (struct destager){
        .context = context,
        .cache = cache,
        .backing = backing,
        .rotates = rotates,
        .staging = context_allocate(context, (rotates ? capacity : burst) * BLOCK_BYTES),
        .burst = {context_allocate(context, burst * BLOCK_BYTES), burst},
        .pieces = context_allocate(context, burst * BLOCK_SECTORS / 2 * sizeof(struct piece)),
        .reads = context_allocate(context, burst * sizeof(struct block_read)),
        .batch.picks = {context_allocate(context, capacity * sizeof(struct pick)), capacity, 0, 0},
        .refusals.last_error = -EIO,
        .rescue = {.notebook = notebook, .handover = handover},
    };
    return context->out_of_memory ? NULL : destager;
}

void destager_reconfigure(struct destager *destager)
{
    destager->age_check_at = 0;
    context_wake(destager->context, EVENT_DESTAGER);
}

static uint64_t oldest_dirty_age(struct destager *destager)
{
    uint64_t now = context_now(destager->context);
    if (cache_health(destager->cache).is_clean)
        return 0;
    if (now >= destager->oldest_dirty_until) {
        destager->oldest_dirty = sweep_oldest(destager, false);
        destager->oldest_dirty_until =
            now + cache_usage(destager->cache).tracks / QUICK_SCAN_TRACKS * SECOND;
    }
    return (context_seconds(destager->context) - destager->oldest_dirty) * SECOND;
}

void destager_describe(struct destager *destager, struct engine_status *status)
{
    if (cache_health(destager->cache).halted)
        status->cache_given_up = destager_rescue_state(destager) == RESCUE_COMPLETE;
    status->refused_bytes = retry_refused_bytes(destager);
    status->cache_withholds = destager->refusals.culprit != CULPRIT_DATA_DISK;
    status->oldest_dirty_age = oldest_dirty_age(destager);
    if (block_time(destager) > 0)
        status->drain_time = block_time(destager) * cache_usage(destager->cache).dirty_blocks;
    status->destaging = schedule_is_busy(destager);
    status->draining = destager->drains_waiting > 0;
}
