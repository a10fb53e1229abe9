/*
 * A stream that goes through the log gains nothing by staying there. So it is destaged at once and
 * in order, and its writer goes no faster than that. This is only a list of hints: whatever is
 * dropped from it is dirty data like any other.
 */
#include "destage/internal.h"

#define LONGEST_WAIT (2 * SECOND)

static uint64_t backlog_blocks(const struct destager *destager)
{
    uint64_t sectors = 0;
    for (unsigned i = 0; i < destager->stretch_count; i++)
        sectors += destager->stretches[i].end - destager->stretches[i].first;
    return sectors / BLOCK_SECTORS;
}

/* One batch may wait while another is written. */
static bool is_far_behind(const struct destager *destager)
{
    return destager->stretch_count == MOST_STRETCHES ||
           backlog_blocks(destager) >= min_u64(destager->batch.picks.capacity,
                                               cache_usage(destager->cache).limit_blocks / 4 + 1);
}

static void add(struct destager *destager, uint64_t first, uint64_t end)
{
    for (unsigned i = 0; i < destager->stretch_count; i++) {
        struct stretch *stretch = &destager->stretches[i];
        if (first <= stretch->end && stretch->first <= end) {
            *stretch = (struct stretch){min_u64(first, stretch->first), max_u64(end, stretch->end)};
            return;
        }
    }
    if (destager->stretch_count < MOST_STRETCHES)
        destager->stretches[destager->stretch_count++] = (struct stretch){first, end};
}

WAITS void destager_follow_stream(struct destager *destager, uint64_t first, uint64_t end)
{
    struct context *context = destager->context;
    add(destager, first, end);
    context_wake(context, EVENT_DESTAGER);
    uint64_t deadline = context_now(context) + LONGEST_WAIT;
    while (is_far_behind(destager) && !destager_is_stuck(destager) &&
           context_now(context) < deadline)
        context_wait(context, EVENT_PROGRESS, deadline);
}

void stream_pick(struct destager *destager, struct picks *picks)
{
    unsigned done = 0;
    for (; done < destager->stretch_count; done++) {
        struct stretch *stretch = &destager->stretches[done];
        stretch->first = cache_pick_sectors(destager->cache, picks, stretch->first, stretch->end);
        if (stretch->first < stretch->end)
            break;
    }
    destager->stretch_count -= done;
    memmove(destager->stretches, destager->stretches + done,
            destager->stretch_count * sizeof *destager->stretches);
    context_wake(destager->context, EVENT_PROGRESS);
}
