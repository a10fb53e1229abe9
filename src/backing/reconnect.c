/* A remote data disk that goes away, and comes back. */
#include "backing/internal.h"

#define RECONNECT_INTERVAL (250 * MILLISECOND)
#define UNASKED_RECONNECT_INTERVAL SECOND
#define PING_INTERVAL (5 * SECOND)

static void set_away(struct backing *backing, bool away)
{
    backing->state.away = away;
    if (backing->cache)
        cache_note_backing_away(backing->cache, away);
    context_wake(backing->context, EVENT_DESTAGER);
}

void reconnect_note_result(struct backing *backing, int result)
{
    if (result == -ENOTCONN && is_remote(backing))
        set_away(backing, true);
}

WAITS static bool is_same_disk(struct backing *backing)
{
    if (backing->unreadable && !identity_probe(backing))
        return false;
    enum identity identity = backing_identify(backing, AT_RECONNECTION);
    backing->unreadable = identity == IDENTITY_UNREADABLE && backing->context->data.reads.is_outage;
    bool stranger = identity == IDENTITY_SHRUNK || identity == IDENTITY_CHANGED;
    if (stranger && !backing->warned_of_stranger)
        env_log(backing->context->env, DCD_LOG_ERROR,
                "%s now serves another disk, or one that was changed without dcd, and is left "
                "alone. Export the right disk there",
                backing->device->name);
    backing->warned_of_stranger = stranger;
    return identity == IDENTITY_SAME;
}

/* Makes one attempt, if one is due. Says whether the disk is back. */
WAITS static bool reconnect(struct backing *backing)
{
    struct context *context = backing->context;
    if (!backing->state.away || backing->reconnecting.taken || backing->batches_running > 0 ||
        context_now(context) < backing->reconnect_at)
        return !backing->state.away;

    turn_take(context, &backing->reconnecting);
    unsigned turns = context_step_out(context);
    int result = backing->device->ops->reconnect(backing->device);
    context_step_in(context, turns);
    backing->unreadable = backing->unreadable && result == 0;
    if (result == 0 && is_same_disk(backing)) {
        /* A flush on the new connection does not vouch for writes on the old one. */
        backing->state.epoch++;
        set_away(backing, false);
        context->counters.reconnects++;
        backing_want_round(backing);
    } else {
        backing->reconnect_at = context_now(context) + RECONNECT_INTERVAL;
    }
    turn_end(context, &backing->reconnecting);
    return !backing->state.away;
}

WAITS int reconnect_await(struct backing *backing, bool to_read)
{
    struct context *context = backing->context;
    struct stall_timer timer = {0};
    for (;;) {
        uint64_t start = context_now(context);
        if (reconnect(backing))
            return 0;
        /* An attempt has half of the timeout. Beyond that, the process did not run. */
        timer.waited += min_u64(context_now(context) - start, context->settings.stall_timeout / 2);
        if (context->stopping || (to_read && backing->unreadable) ||
            context_await_progress(context, EVENT_BACKING, &timer, 0))
            return -ENOTCONN;
    }
}

WAITS int backing_await(struct backing *backing)
{
    return reconnect_await(backing, false);
}

/* If the disk stays away, the log goes on. */
WAITS void backing_connect(struct backing *backing)
{
    uint8_t sector[SECTOR_BYTES];
    (void)backing_run_one(backing, io_sectors(IO_READ, 0, 1, sector));
    if (reconnect(backing))
        backing->context->counters.reconnects = backing->context->counters.data.errors = 0;
}

WAITS bool backing_keep_connected(struct backing *backing, struct alarm *alarm)
{
    /* Reads, large writes and the status all want to know when the disk is back. */
    if (backing->state.away && alarm_is_due(alarm, backing->unasked_reconnect_at)) {
        (void)reconnect(backing);
        backing->unasked_reconnect_at = context_now(backing->context) + UNASKED_RECONNECT_INTERVAL;
        return true;
    }
    /* An idle server may have gone unnoticed, or be waiting for dcd to leave before it stops. */
    if (backing->state.away || !is_remote(backing) || !backing->device->ops->extent ||
        !alarm_is_due(alarm, backing->answered_at + PING_INTERVAL))
        return false;
    /* NBD has no empty request. This one does not wake a disk that sleeps. */
    (void)backing_extent(backing, 0, SECTOR_BYTES, &(uint64_t){0}, &(unsigned){0});
    return true;
}

WAITS int backing_measure(struct backing *backing)
{
    if (!is_remote(backing))
        return 0;
    set_away(backing, true);
    return backing_await(backing);
}
