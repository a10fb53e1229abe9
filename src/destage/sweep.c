/* Sweeps end however busy the disk is: they owe only the tracks that were dirty at their start. */
#include "destage/destager.h"

/* What a passing fault refused gets another chance before a drain is said to have failed. */
#define DRAIN_PASSES 3U
#define MAX_RETRY_DELAY (60 * SECOND)
#define PROBES 4U

uint64_t sweep_oldest(const struct destager *destager, bool only_ready)
{
    const struct index *index = destager->index;
    const struct batch *batch = &destager->batch;
    uint64_t oldest = batch->settled < batch->count ? batch->since : NEVER;
    if (!only_ready && index->stuck_since != UINT32_MAX)
        oldest = min_u64(oldest, index->stuck_since);
    for (track_id id = 1, seen = 0; seen < index->tracks.count; id++) {
        const struct track *track = &index->tracks.table[id];
        seen += track->held > 0;
        if (only_ready ? track->ready > 0 : track->held > 0)
            oldest = min_u64(oldest, track->since);
    }
    for (uint32_t i = 0; i < index->ranges.count; i++) {
        const struct range *range = &index->ranges.table[i];
        if (!only_ready || !(range->refused || range_is_home(range)))
            oldest = min_u64(oldest, range->since);
    }
    return oldest;
}

uint64_t sweep_refused_bytes(const struct destager *destager)
{
    const struct index *index = destager->index;
    uint64_t sectors = index->sectors_in[SLOT_REFUSED];
    for (uint32_t i = 0; i < index->ranges.count; i++) {
        const struct range *range = &index->ranges.table[i];
        sectors += range->refused ? range->end - range->first : 0;
    }
    uint64_t retried = min_u64(destager->sweep.retried_bytes, index_dirty_bytes(index));
    return max_u64(sectors * SECTOR_BYTES, retried);
}

/* Owes what became dirty before `cutoff`, in seconds from the start. */
static void begin_pass(struct destager *destager, uint64_t cutoff)
{
    struct index *index = destager->index;
    for (track_id id = 1, seen = 0; seen < index->tracks.count; id++) {
        struct track *track = &index->tracks.table[id];
        if (track->held > 0) {
            track->owed = track->since < cutoff;
            seen++;
        }
    }
    for (uint32_t i = 0; i < index->ranges.count; i++)
        index->ranges.table[i].owed = index->ranges.table[i].since < cutoff;

    struct sweep *sweep = &destager->sweep;
    sweep->running = true;
    sweep->missed = false;
    sweep->sector = 0;
    sweep->position = destager->log->tail;
    sweep->end_position = destager->log->head;
    sweep->passes++;
}

/* Each retry begins where the last one ended, so that probes come to all that is refused. */
static void retry_blocks(struct destager *destager, uint64_t most)
{
    struct index *index = destager->index;
    while (most > 0 && index->blocks_in[SLOT_REFUSED] > 0) {
        uint32_t id = destager->probe_slot;
        destager->probe_slot = (id + 1) % index->slots.count;
        if (!slot_is(index_slot(index, id), SLOT_REFUSED))
            continue;
        index_set_state(index, id, SLOT_READY);
        index_track_of(index, index_slot(index, id)->sector)->owed = 1;
        most--;
    }
}

static void retry_ranges(struct destager *destager, uint64_t most)
{
    struct ranges *ranges = &destager->index->ranges;
    for (uint32_t seen = 0; seen < ranges->count && most > 0; seen++) {
        struct range *range = &ranges->table[destager->probe_range++ % ranges->count];
        most -= range->refused;
        range->owed = range->owed || range->refused;
        range->refused = false;
    }
}

/* The same, and owes what was refused too. Each failed request costs a line in somebody's log. */
static void begin_pass_with_refused(struct destager *destager, uint64_t cutoff)
{
    struct sweep *sweep = &destager->sweep;
    begin_pass(destager, cutoff);
    sweep->retried_bytes = sweep_refused_bytes(destager);
    sweep->probes = destager->misses >= OUTAGE_MISSES && !sweep->serves && sweep->retried_bytes > 0;
    retry_blocks(destager, sweep->probes ? PROBES : UINT64_MAX);
    retry_ranges(destager, sweep->probes ? PROBES : UINT64_MAX);
    destager->has_refused = false;
}

void sweep_take_back(struct destager *destager, uint32_t id)
{
    index_set_state(destager->index, id, SLOT_READY);
    /* A drain that has passed it must go round again. */
    destager->sweep.missed = true;
    destager_note_dirty(destager);
}

static void take_back_damaged(struct destager *destager)
{
    struct index *index = destager->index;
    destager->reclaimer->has_healed = false;
    for (uint32_t id = 0; index->blocks_in[SLOT_DAMAGED] > 0; id++)
        if (slot_is(index_slot(index, id), SLOT_DAMAGED))
            sweep_take_back(destager, id);
}

static uint64_t retry_at(const struct destager *destager)
{
    /* A drain that has failed has yet to name what was refused. */
    if (!destager->has_refused || destager->drains_waiting > 0)
        return NEVER;
    bool urgent = destager_is_busy(destager) || destager->reclaimer->blocked ||
                  destager->waiting_for_clean > 0;
    uint64_t most =
        urgent ? min_u64(SECOND, destager->context->settings.stall_timeout / 4) : MAX_RETRY_DELAY;
    return destager->refused_at + min_u64(destager->retry_delay, most);
}

static uint64_t consider_age(struct destager *destager)
{
    struct context *context = destager->context;
    uint64_t age = context->settings.max_dirty_age;
    uint64_t now = context_now(context);
    if (age == SETTING_OFF || !destager_has_work(destager))
        return NEVER;
    if (now < destager->age_check_at)
        return destager->age_check_at;

    uint64_t oldest = min_u64(sweep_oldest(destager, true), context_seconds(context));
    uint64_t due = context->opened_at + oldest * SECOND + age;
    /* Ages are kept to the second. */
    destager->age_check_at = due > now ? due : now + min_u64(age, SECOND);
    /* What is nearly due goes too, so that the data disk is woken less often. */
    if (due <= now)
        begin_pass(destager, (now - context->opened_at - age + age / 8) / SECOND + 1);
    return destager->age_check_at;
}

uint64_t sweep_consider(struct destager *destager)
{
    struct sweep *sweep = &destager->sweep;
    struct index *index = destager->index;
    if (!sweep->running && destager->batch.settled == destager->batch.count &&
        index->blocks_in[SLOT_REFUSED] == 0 && index_lost_bytes(index) == 0)
        index->stuck_since = UINT32_MAX;
    if (destager->reclaimer->has_healed)
        take_back_damaged(destager);
    if (destager->drains_waiting == 0) {
        destager->drains_served = destager->drains_asked;
        if (sweep->serves)
            *sweep = (struct sweep){0};
    }
    if (destager->drains_asked > destager->drains_served && !sweep->serves) {
        *sweep = (struct sweep){.serves = destager->drains_asked};
        destager->misses = 0;
        take_back_damaged(destager);
        begin_pass_with_refused(destager, NEVER);
    }
    if (!sweep->running && context_now(destager->context) >= retry_at(destager))
        begin_pass_with_refused(destager, 0);
    return sweep->running ? NEVER : min_u64(consider_age(destager), retry_at(destager));
}

void sweep_end(struct destager *destager, bool may_repeat)
{
    struct sweep *sweep = &destager->sweep;
    if (sweep->serves && may_repeat && sweep->missed && sweep->passes < DRAIN_PASSES) {
        begin_pass_with_refused(destager, NEVER);
        return;
    }
    if (sweep->serves) {
        if (!may_repeat || sweep->missed || index_lost_bytes(destager->index) > 0)
            destager->drain_failed = sweep->serves;
        destager->drains_served = sweep->serves;
        reclaimer_note_drained(destager->reclaimer);
        context_wake(destager->context, EVENT_PROGRESS);
    }
    bool probed_well = sweep->probes && !destager->has_refused;
    *sweep = (struct sweep){0};
    if (probed_well && may_repeat && destager->misses < OUTAGE_MISSES) {
        begin_pass_with_refused(destager, 0);
        return;
    }
    if (probed_well) {
        destager->has_refused = true;
        destager->refused_at = context_now(destager->context);
    } else if (may_repeat && !destager->has_refused) {
        destager->retry_delay = 0;
    }
}
