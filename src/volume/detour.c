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

static bool flushes_always(const struct volume *volume)
{
    return volume->context->settings.flush == FLUSH_ALWAYS;
}

bool detour_is_open(const struct volume *volume)
{
    const struct detour *detour = &volume->detour;
    if (detour->waits < (flushes_always(volume) ? 1 : WAITS_TO_START) || writes_through(volume) ||
        cache_health(volume->cache).rotates || destager_is_stuck(volume->destager))
        return false;
    uint64_t now = context_now(volume->context);
    return flushes_always(volume) ? now >= detour->overlap_until : now < detour->until;
}

void detour_note_commit(struct volume *volume, uint64_t start, bool covered_bypass)
{
    struct detour *detour = &volume->detour;
    if (flushes_always(volume) || (!covered_bypass && detour->waits == 0))
        return;
    uint64_t now = context_now(volume->context);
    if (start >= detour->until)
        detour->waits = 0;
    detour->waits += covered_bypass && now - start >= LONG_WAIT;
    detour->until = now + LONGEST_PAUSE;
}

/*
 * With flush=always, a large write is itself a commit that waits for the data disk. Those that
 * overlap share their flushes and keep it streaming, so only one that is alone takes the detour.
 */
void detour_begin_large(struct volume *volume)
{
    if (flushes_always(volume) && ++volume->detour.large_writes > 1)
        volume->detour.overlap_until = context_now(volume->context) + LONGEST_PAUSE;
}

void detour_end_large(struct volume *volume, const struct change *change, uint64_t start)
{
    struct detour *detour = &volume->detour;
    if (!flushes_always(volume))
        return;
    detour->large_writes--;
    if (change->coverage.bypassed > 0)
        detour->waits = context_now(volume->context) - start >= LONG_WAIT;
}
