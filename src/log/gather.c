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

void gather_note_append(struct log *log)
{
    if (++log->gathering.appended == log->gathering.awaited)
        context_wake(log->context, EVENT_GROUP);
}

struct group gather_group(struct log *log, bool may_wait)
{
    struct gathering *gathering = &log->gathering;
    struct group group = {.appended_at_start = gathering->appended};
    if (may_wait && spacing_awaits_rotation(log)) {
        uint64_t until = log->spacing.committed_at + min_u64(log->commit_time / 3, LONGEST_WAIT);
        while (gathering->appended < gathering->awaited && context_now(log->context) < until)
            context_wait(log->context, EVENT_GROUP, until);
    }
    group.size = gathering->appended - gathering->taken;
    gathering->taken = gathering->appended;
    gathering->awaited = 0;
    return group;
}

void gather_committed(struct log *log, struct group group)
{
    struct gathering *gathering = &log->gathering;
    /* A lone writer appends nothing while its commit is under way, and so is never kept waiting. */
    if (gathering->appended > group.appended_at_start)
        gathering->awaited = gathering->appended + group.size;
}
