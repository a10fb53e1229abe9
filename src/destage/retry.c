/* What does not reach the data disk is refused: it stays dirty, and a later sweep retries it. */
#include "destage/internal.h"

#define FIRST_RETRY_DELAY (100 * MILLISECOND)
#define URGENT_RETRY_DELAY SECOND
#define LONGEST_RETRY_DELAY (60 * SECOND)
#define PROBES 4U

static void warn(const struct destager *destager, enum culprit culprit, int code)
{
    const struct context *context = destager->context;
    if (culprit == CULPRIT_CACHE)
        env_log(context->env, DCD_LOG_WARNING,
                "some dirty data could not be read from the cache %s, and will be tried again. "
                "Check the device",
                context->leader->device->name);
    else if (culprit == CULPRIT_DATA_DISK && !backing_state(destager->backing).away)
        env_log(context->env, DCD_LOG_WARNING,
                "some data could not be destaged to %s: %s. It stays in the cache, and will be "
                "tried again; check the data disk",
                context->data.device->name, strerror(-code));
}

static void note_refusal(struct destager *destager, enum culprit culprit, int code)
{
    struct refusals *refusals = &destager->refusals;
    refusals->last_error = code;
    refusals->culprit = culprit;
    refusals->misses += culprit != CULPRIT_NONE;
    destager->sweep.missed = true;
    if (refusals->pending)
        return;
    if (refusals->retry_delay == 0)
        warn(destager, culprit, code);
    refusals->pending = true;
    refusals->at = context_now(destager->context);
    refusals->retry_delay =
        clamp_u64(2 * refusals->retry_delay, FIRST_RETRY_DELAY, LONGEST_RETRY_DELAY);
}

void retry_note_pick(struct destager *destager, const struct pick *pick, int flush_error)
{
    struct batch *batch = &destager->batch;
    bool moved = pick->outcome == PICK_MOVED;
    if (!cache_end_pick(destager->cache, &batch->picks, pick, moved ? END_UNTRIED : END_REFUSED))
        /* A client has replaced it, but a drain owes the data disk one version or the other. */
        destager->sweep.missed = destager->sweep.missed || batch->owed;
    else if (moved)
        destager_note_revived(destager);
    else if (pick->outcome == PICK_UNREAD)
        note_refusal(destager, CULPRIT_CACHE, -EIO);
    else if (pick->outcome == PICK_WITHHELD)
        note_refusal(destager, CULPRIT_NONE, -EIO);
    else
        note_refusal(destager, CULPRIT_DATA_DISK,
                     flush_error ? flush_error : destager->refusals.last_error);
}

void retry_note_range(struct destager *destager, const struct io_request *request, int flush_error)
{
    struct refusals *refusals = &destager->refusals;
    const struct backing_state backing = backing_state(destager->backing);
    int result = request->result ? request->result : flush_error;
    bool withheld = result == -ECANCELED;
    /* Only a write that failed may have met a bad sector. Each split counts as a miss. */
    bool may_split = request->result && !withheld && !backing.away;
    uint64_t most = may_split ? OUTAGE_MISSES - min_u64(refusals->misses, OUTAGE_MISSES) : 0;
    uint64_t left = most;
    bool refused = cache_ranges_refused(destager->cache, request,
                                        max_u64(backing.block_sectors, BLOCK_SECTORS), &left);
    refusals->misses += most - left;
    if (refused)
        note_refusal(destager, withheld ? CULPRIT_NONE : CULPRIT_DATA_DISK, result);
}

uint64_t retry_due_at(const struct destager *destager)
{
    const struct refusals *refusals = &destager->refusals;
    /* A drain that has failed has yet to name what was refused. */
    if (!refusals->pending || destager->drains_waiting > 0)
        return NEVER;
    bool urgent = schedule_is_busy(destager) || cache_health(destager->cache).tail_blocked ||
                  destager->waiting_for_clean > 0;
    return refusals->at + min_u64(refusals->retry_delay, urgent ? URGENT_RETRY_DELAY : NEVER);
}

uint64_t retry_refused_bytes(const struct destager *destager)
{
    uint64_t retried =
        min_u64(destager->sweep.retried_bytes, cache_usage(destager->cache).dirty_bytes);
    return max_u64(cache_refused_bytes(destager->cache), retried);
}

/* Each failed request costs a line in somebody's log, so a dead disk gets only probes. */
void retry_begin_sweep(struct destager *destager, uint64_t cutoff)
{
    struct sweep *sweep = &destager->sweep;
    sweep_begin(destager, cutoff);
    sweep->retried_bytes = retry_refused_bytes(destager);
    sweep->probes =
        destager->refusals.misses >= OUTAGE_MISSES && !sweep->serves && sweep->retried_bytes > 0;
    cache_retry_refused(destager->cache, sweep->probes ? PROBES : UINT64_MAX);
    destager->refusals.pending = false;
}

void retry_after_sweep(struct destager *destager, bool probed, bool may_repeat)
{
    struct refusals *refusals = &destager->refusals;
    if (refusals->pending)
        return;
    if (probed && may_repeat && refusals->misses < OUTAGE_MISSES) {
        retry_begin_sweep(destager, 0);
    } else if (probed) {
        refusals->pending = true;
        refusals->at = context_now(destager->context);
    } else if (may_repeat) {
        refusals->retry_delay = 0;
    }
}

bool destager_is_stuck(const struct destager *destager)
{
    return destager->refusals.retry_delay > 0 || backing_state(destager->backing).away;
}
