/*
 * Flushing the data disk, and what follows when that fails: the epoch ends.
 *
 * A failed flush may have dropped any unflushed write, and a later flush that succeeds says nothing
 * of those. The destager's writes are still dirty in the cache, and are sent again. A client's
 * write around the log has no other copy, so then every later flush of the volume fails. With
 * flush=ordered the log halts too, rather than let a record overtake it (volume_honour_barrier).
 * A cache on the same drive shares its failed flushes with this disk (host/local/flush.c).
 */
#include "backing/internal.h"

static void note_failed_flush(struct backing *backing, int result)
{
    backing->state.epoch++;
    backing->reads_may_mislead = backing->reads_may_mislead || result != -ENOTCONN;
    if (backing->state.bypassed == backing->state.bypassed_flushed || backing->state.bypassed_lost)
        return;
    backing->state.bypassed_lost = true;
    handover_add(backing->handover, HANDOVER_FLUSH_FAILED);
    env_log(backing->context->env, DCD_LOG_ERROR,
            "%s: a flush failed: %s. Writes that went straight to it may be lost, so every "
            "flush fails from now on. Repair the disk, restart, and check the file system",
            backing->device->name, strerror(-result));
}

/* The kernel reports a failure only once, so this records it before it ends the caller's turn. */
WAITS static int flush_in_turn(struct backing *backing)
{
    uint64_t bypassed = backing->state.bypassed;
    uint64_t writes = backing->writes;
    int result = backing_run(backing, &(struct io_batch){.then_flush = true});
    if (result)
        note_failed_flush(backing, result);
    else
        backing->writes_flushed = writes;
    if (result == 0 && !backing->state.bypassed_lost)
        backing->state.bypassed_flushed = bypassed;
    turn_end(backing->context, &backing->flushing);
    return result;
}

WAITS int backing_flush(struct backing *backing, uint64_t epoch)
{
    turn_take(backing->context, &backing->flushing);
    int result = flush_in_turn(backing);
    return result == 0 && backing->state.epoch != epoch ? -EIO : result;
}

void backing_end_doubt(struct backing *backing)
{
    if (handover_has(backing->handover, HANDOVER_FLUSH_IN_DOUBT))
        handover_change(backing->handover, HANDOVER_FLUSH_IN_DOUBT, 0);
}

WAITS int backing_bypass(struct backing *backing, struct io_request *request, bool even_unrecorded,
                         uint64_t *bypassed)
{
    uint64_t epoch = backing->state.epoch;
    int result = write_requests(backing, request, 1, even_unrecorded, true);
    /* A discard need not last. */
    if (result || request->kind == IO_DISCARD)
        return result;
    /* A lost connection could drop it, so a remote disk never has bypassed writes unflushed. */
    if (is_remote(backing))
        return backing_flush(backing, epoch);
    /* It went well, but another's failed flush may have taken it along. */
    if (backing->state.epoch != epoch)
        return -EIO;
    *bypassed = ++backing->state.bypassed;
    return 0;
}

WAITS int backing_flush_bypassed(struct backing *backing, uint64_t count)
{
    while (backing->state.bypassed_flushed < count && !backing->state.bypassed_lost)
        if (turn_try(backing->context, &backing->flushing))
            (void)flush_in_turn(backing);
    return backing->state.bypassed_lost ? -EIO : 0;
}
