/*
 * Lets writers rejoin one group on a rotating cache.
 *
 * Those whom a commit releases come back just too late for the next, so they would settle into two
 * groups that take turns. But a record with no gap before it must wait a rotation anyway, and part
 * of that time may as well be spent waiting for them.
 */
#include "log/log.h"

/* A third of the slowest disk's rotation. It matters after a stall has swollen the mean. */
#define LONGEST_WAIT (4 * MILLISECOND)
#define MOST_SKIPPED_WAITS 63U

void gather_note_append(struct log *log)
{
    if (++log->gathering.appended == log->gathering.awaited)
        context_wake(log->context, EVENT_GROUP);
}

/* Waits. A slow device need not be a platter that hides the wait, so vain ones grow rare. */
static void await_writers(struct log *log)
{
    struct gathering *gathering = &log->gathering;
    uint64_t appended = gathering->appended;
    uint64_t until = log->spacing.committed_at + min_u64(log->commit_time / 3, LONGEST_WAIT);
    if (appended >= gathering->awaited || context_now(log->context) >= until)
        return;
    if (gathering->waits_to_skip > 0) {
        gathering->waits_to_skip--;
        return;
    }

    while (gathering->appended < gathering->awaited && context_now(log->context) < until)
        context_wait(log->context, EVENT_GROUP, until);
    bool in_vain = gathering->appended == appended;
    gathering->back_off = in_vain ? min_u64(2 * gathering->back_off + 1, MOST_SKIPPED_WAITS) : 0;
    gathering->waits_to_skip = gathering->back_off;
}

struct group gather_group(struct log *log, bool for_client)
{
    struct gathering *gathering = &log->gathering;
    struct group group = {.appended_at_start = gathering->appended};
    if (for_client && spacing_awaits_rotation(log))
        await_writers(log);
    group.size = gathering->appended - gathering->taken;
    gathering->taken = gathering->appended;
    gathering->awaited = 0;
    return group;
}

void gather_committed(struct log *log, struct group group)
{
    struct gathering *gathering = &log->gathering;
    /* A lone writer appends nothing while it waits for its commit, so nobody is awaited for it. */
    if (gathering->appended > group.appended_at_start)
        gathering->awaited = gathering->appended + group.size;
}
