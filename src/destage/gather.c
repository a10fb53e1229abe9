/* What to destage: filling a batch with picks. */
#include "destage/destager.h"

/* A rotating cache is read through for a batch, if that means no more than this many buffers. */
#define BUFFERS_READ_THROUGH 8U
/* Fewer lines than the smallest table has slots, so that a cursor goes through them in order. */
#define STEP_SECTORS (64 * BLOCK_SECTORS)

static void empty(struct destager *destager, bool owed)
{
    struct batch *batch = &destager->batch;
    *batch = (struct batch){
        .picks = batch->picks, .capacity = batch->capacity, .since = UINT32_MAX, .owed = owed};
}

static bool is_full(const struct destager *destager)
{
    return destager->batch.count == destager->batch.capacity;
}

static void take(struct destager *destager, uint32_t id, const struct track *track)
{
    struct batch *batch = &destager->batch;
    const struct slot *slot = index_slot(destager->index, id);
    batch->picks[batch->count++] = (struct pick){.sector = slot->sector,
                                                 .position = log_position(destager->log, id),
                                                 .checksum = slot->checksum,
                                                 .mask = slot->live};
    batch->since = (uint32_t)min_u64(batch->since, track->since);
    index_set_state(destager->index, id, SLOT_PICKED);
}

/* Takes the ready blocks that start in a range. Gives `end`, or where the batch became full. */
static uint64_t take_sectors(struct destager *destager, const struct track *track, uint64_t first,
                             uint64_t end)
{
    const struct slots *slots = &destager->index->slots;
    for (uint64_t from = first; from < end && track->ready > 0; from += STEP_SECTORS) {
        uint64_t to = min_u64(from + STEP_SECTORS, end);
        /* A block may have no live sector before its last. */
        for (struct slot_cursor at = slots_in(slots, from, to + BLOCK_SECTORS - 1);
             slots_next(&at);) {
            const struct slot *slot = &slots->table[at.id];
            if (slot->state != SLOT_READY || slot->sector < from || slot->sector >= to)
                continue;
            if (is_full(destager))
                return round_down(slot->sector, BLOCK_SECTORS);
            take(destager, at.id, track);
        }
    }
    return end;
}

/* Takes a track from `from` on. Gives its end, or where the batch became full. */
static uint64_t take_track(struct destager *destager, const struct track *track, uint64_t from)
{
    uint64_t start = track->number * destager->index->track_sectors;
    uint64_t end = start + destager->index->track_sectors;
    uint64_t zone_sectors = index_zone_sectors(destager->index);
    for (uint32_t zones = track->zones; zones && track->ready > 0; zones &= zones - 1) {
        uint64_t zone = start + (uint64_t)__builtin_ctz(zones) * zone_sectors;
        uint64_t zone_end = min_u64(zone + zone_sectors, end);
        uint64_t reached = take_sectors(destager, track, max_u64(zone, from), zone_end);
        if (reached < zone_end)
            return reached;
    }
    return end;
}

enum filter {
    TAKE_ALL,
    TAKE_OWED,
    TAKE_UNSPARED
};

static void take_segment(struct destager *destager, uint32_t segment, enum filter filter)
{
    struct index *index = destager->index;
    uint32_t end = (segment + 1) * index->segment_blocks;
    for (uint32_t id = segment * index->segment_blocks;
         id < end && index->segments[segment].ready > 0 && !is_full(destager); id++) {
        const struct slot *slot = index_slot(index, id);
        if (!slot_is(slot, SLOT_READY))
            continue;
        const struct track *track = index_track_of(index, slot->sector);
        if (filter == TAKE_OWED && !track->owed)
            continue;
        if (filter == TAKE_UNSPARED &&
            policy_spares(index->policy, (track_id)(track - index->tracks.table)))
            continue;
        take(destager, id, track);
    }
}

/* Gives the first segment that it did not finish. */
static uint64_t take_segments(struct destager *destager, uint64_t from, uint64_t end,
                              uint64_t blocks, enum filter filter)
{
    uint32_t size = destager->index->segment_blocks;
    for (; from < end && destager->batch.count < blocks; from += size) {
        take_segment(destager, log_slot(destager->log, from) / size, filter);
        if (is_full(destager))
            break;
    }
    return from;
}

static uint64_t window_blocks(const struct destager *destager)
{
    return (uint64_t)destager->batch.capacity * BUFFERS_READ_THROUGH;
}

static uint64_t oldest_ready_segment(const struct destager *destager)
{
    const struct log *log = destager->log;
    const struct index *index = destager->index;
    uint64_t at = log->tail;
    while (at < log->head && index->segments[log_slot(log, at) / index->segment_blocks].ready == 0)
        at += index->segment_blocks;
    return at;
}

/* Whole tracks would cost a seek for each block. */
static bool must_keep_log_order(const struct destager *destager)
{
    const struct log *log = destager->log;
    return log->rotates && oldest_ready_segment(destager) + window_blocks(destager) < log->head;
}

static void take_oldest(struct destager *destager, uint64_t blocks)
{
    uint64_t from = oldest_ready_segment(destager);
    uint64_t end = from + window_blocks(destager);
    (void)take_segments(destager, from, end, blocks, TAKE_UNSPARED);
    if (destager->batch.count < blocks / 2)
        (void)take_segments(destager, from, end, blocks, TAKE_ALL);
}

void gather_by_policy(struct destager *destager, uint64_t blocks)
{
    struct index *index = destager->index;
    empty(destager, false);
    bool log_order = must_keep_log_order(destager);
    uint64_t head = destager->home->head_sector;
    while (destager->batch.count < blocks && !is_full(destager)) {
        struct victim victim = policy_pick(index->policy, head);
        if (victim.kind == VICTIM_NONE)
            break;
        if (victim.kind == VICTIM_SEGMENT) {
            take_segment(destager, victim.segment, TAKE_ALL);
        } else if (log_order) {
            take_oldest(destager, blocks);
            break;
        } else {
            head = take_track(destager, &index->tracks.table[victim.track], 0);
        }
    }
}

void gather_tail(struct destager *destager)
{
    const struct log *log = destager->log;
    empty(destager, false);
    (void)take_segments(destager, log->tail, min_u64(log->tail + log->step_blocks, log->head),
                        UINT64_MAX, TAKE_ALL);
}

void gather_owed(struct destager *destager)
{
    struct index *index = destager->index;
    struct sweep *sweep = &destager->sweep;
    empty(destager, true);
    if (must_keep_log_order(destager))
        sweep->position = take_segments(destager, max_u64(sweep->position, destager->log->tail),
                                        sweep->end_position, UINT64_MAX, TAKE_OWED);
    while (!is_full(destager)) {
        track_id id = tracks_at_or_after(&index->tracks, sweep->sector / index->track_sectors);
        if (id == NO_TRACK)
            break;
        const struct track *track = &index->tracks.table[id];
        sweep->sector = track->owed ? take_track(destager, track, sweep->sector)
                                    : (track->number + 1) * index->track_sectors;
    }
}
