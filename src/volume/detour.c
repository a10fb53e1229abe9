/*
 * A flush covers bypassed writes, so beside a stream each commit waits for the data disk's whole
 * write cache. While commits keep coming, the stream takes a detour through a flash cache instead.
 */
#include "volume/internal.h"

/* Longer than flash takes, and shorter than a disk does. */
#define LONG_WAIT (5 * MILLISECOND)
/* One wait or two are a file system's periodic commit, or the end of a copy. */
#define WAITS_TO_START 3U
#define LONGEST_PAUSE (250 * MILLISECOND)

bool detour_is_open(const struct volume *volume)
{
    return volume->detour.waits >= WAITS_TO_START && !writes_through(volume) &&
           !cache_health(volume->cache).rotates && !destager_is_stuck(volume->destager) &&
           context_now(volume->context) < volume->detour.until;
}

void detour_note_commit(struct volume *volume, uint64_t start, bool covered_bypass)
{
    struct detour *detour = &volume->detour;
    if (!covered_bypass && detour->waits == 0)
        return;
    uint64_t now = context_now(volume->context);
    if (start >= detour->until)
        detour->waits = 0;
    detour->waits += covered_bypass && now - start >= LONG_WAIT;
    detour->until = now + LONGEST_PAUSE;
}

static bool flushes_always(const struct volume *volume)
{
    return volume->context->settings.flush == FLUSH_ALWAYS;
}

/* With flush=always, large writes that overlap share their flushes, and keep the disk streaming. */
void detour_begin_large(struct volume *volume)
{
    if (flushes_always(volume) && ++volume->detour.durable_writes > 1)
        volume->detour.waits = 0;
}

/* One that is alone leaves the disk idle for a rotation, so it is a commit that has waited. */
void detour_end_large(struct volume *volume, const struct change *change, uint64_t start)
{
    if (flushes_always(volume) && volume->detour.durable_writes-- == 1)
        detour_note_commit(volume, start, change->coverage.bypassed > 0);
}
