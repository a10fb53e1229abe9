/*
 * Lets writers rejoin one group on a rotating cache.
 *
 * Those whom a commit releases come back just too late for the next, so they would settle into two
 * groups that take turns. But a record with no gap before it must wait a rotation anyway, and part
 * of that time may as well be spent waiting for them.
 */
#include "log/internal.h"

/* A third of the slowest disk's rotation. It matters after a stall has swollen the mean. */
#define LONGEST_WAIT (4 * MILLISECOND)
#define MOST_SKIPPED_WAITS 63U

/* A slow device need not be a platter that hides the wait, so vain ones grow rare. */
WAITS static void await_writers(struct log *log)
{
    struct grouping *grouping = &log->grouping;
    uint64_t appended = grouping->appended;
    uint64_t until = log->spacing.committed_at + min_u64(log->commit_time / 3, LONGEST_WAIT);
    if (appended >= grouping->awaited || context_now(log->context) >= until)
        return;
    if (grouping->waits_to_skip > 0) {
        grouping->waits_to_skip--;
        return;
    }

    while (grouping->appended < grouping->awaited && context_now(log->context) < until)
        context_wait(log->context, EVENT_GROUP, until);
    bool in_vain = grouping->appended == appended;
    grouping->back_off = in_vain ? min_u64(2 * grouping->back_off + 1, MOST_SKIPPED_WAITS) : 0;
    grouping->waits_to_skip = grouping->back_off;
}

WAITS void group_form(struct log *log, bool for_client)
{
    struct grouping *grouping = &log->grouping;
    grouping->appended_at_start = grouping->appended;
    /* Requests that came together share a commit. */
    if (for_client)
        context_give_way(log->context);
    if (for_client && spacing_awaits_rotation(log))
        await_writers(log);
    grouping->size = grouping->appended - grouping->taken;
    grouping->taken = grouping->appended;
    grouping->awaited = 0;
}

void group_committed(struct log *log)
{
    struct grouping *grouping = &log->grouping;
    /* A lone writer appends nothing while it waits for its commit, so nobody is awaited for it. */
    if (grouping->appended > grouping->appended_at_start)
        grouping->awaited = grouping->appended + grouping->size;
}
