#include "cache/index.h"

#define GENEROUS_TRACKS UINT64_C(65536)
#define MAX_SPARE_RANGES 65536U
#define POLICY_BYTES_PER_TRACK 16U
#define POLICY_BYTES_PER_SEGMENT 24U

static uint32_t track_capacity(uint64_t slots)
{
    return (uint32_t)max_u64(slots / 8, min_u64(slots, GENEROUS_TRACKS));
}

/* Each block that is written into a range splits it. */
static uint32_t ranges_limit(const struct geometry *geometry)
{
    return geometry->range_capacity +
           (uint32_t)min_u64(geometry->ring_blocks * 3 / 4, MAX_SPARE_RANGES);
}

/* The index, and two segments for the reclaimer. */
uint64_t cache_memory_needed(const struct geometry *geometry)
{
    return slots_memory_needed(geometry->ring_blocks) +
           track_capacity(geometry->ring_blocks) * (sizeof(struct track) + POLICY_BYTES_PER_TRACK) +
           geometry->segment_count * (sizeof(struct segment_counts) + POLICY_BYTES_PER_SEGMENT) +
           ranges_limit(geometry) * sizeof(struct range) +
           2 * BLOCK_BYTES * geometry->segment_blocks;
}

int index_init(struct index *index, struct context *context, const struct geometry *geometry)
{
    *index = (struct index){
        .context = context,
        .segment_blocks = geometry->segment_blocks,
        .segment_count = geometry->segment_count,
        .ranges = {.capacity = geometry->range_capacity, .limit = ranges_limit(geometry)},
        .stuck_since = UINT32_MAX};
    index->segments = context_allocate(context, geometry->segment_count * sizeof *index->segments);
    index->ranges.table = context_allocate(context, index->ranges.limit * sizeof(struct range));
    if (slots_init(&index->slots, context, (uint32_t)geometry->ring_blocks))
        return -ENOMEM;
    return tracks_init(&index->tracks, context, track_capacity(geometry->ring_blocks));
}

uint64_t index_dirty_bytes(const struct index *index)
{
    uint64_t sectors = index->ranges.sectors;
    for (unsigned state = SLOT_READY; state < SLOT_STATES; state++)
        sectors += index->sectors_in[state];
    return sectors * SECTOR_BYTES;
}

struct track *index_track_of(struct index *index, uint64_t sector)
{
    track_id id = tracks_find(&index->tracks, sector / index->track_sectors);
    return id == NO_TRACK ? NULL : &index->tracks.table[id];
}

uint64_t index_zone_sectors(const struct index *index)
{
    return round_up(divide_up(index->track_sectors, TRACK_ZONES), BLOCK_SECTORS);
}

/* Counts a slot in (+1) or out (-1), or not at all, as dirty and as ready. */
static void count_on_track(struct index *index, uint64_t sector, int dirty, int ready)
{
    uint64_t number = sector / index->track_sectors;
    track_id id = tracks_find(&index->tracks, number);
    if (id == NO_TRACK)
        id = tracks_add(&index->tracks, number);
    struct track *track = &index->tracks.table[id];
    uint32_t old_ready = track->ready;
    track->dirty += (uint32_t)dirty;
    track->ready += (uint32_t)ready;
    if (ready > 0 && old_ready == 0)
        track->since = context_seconds(index->context) & INT32_MAX;
    if (ready > 0)
        track->zones |= 1U << (sector % index->track_sectors / index_zone_sectors(index));
    if (track->ready == 0)
        track->zones = 0;
    if (ready)
        policy_track_changed(index->policy, id, old_ready);
    if (track->dirty == 0)
        tracks_remove(&index->tracks, id);
}

static void count_in_totals(struct index *index, uint32_t id, const struct slot *slot, int sign)
{
    if (!slot->live)
        return;
    uint64_t step = (uint64_t)(int64_t)sign;
    index->blocks_in[slot->state] += step;
    index->sectors_in[slot->state] += step * mask_sectors(slot->live);
    struct segment_counts *segment = &index->segments[id / index->segment_blocks];
    if (slot->state == SLOT_CLEAN) {
        index->hot_blocks += slot->hot ? step : 0;
        segment->clean = (uint16_t)(segment->clean + sign);
    } else {
        index->dirty_blocks += step;
        segment->dirty = (uint16_t)(segment->dirty + sign);
    }
}

/* Brings every count up to date after a slot has changed from `old`. */
static void recount(struct index *index, uint32_t id, const struct slot *old)
{
    const struct slot *slot = index_slot(index, id);
    assert(index->context->is_locked);
    count_in_totals(index, id, old, -1);
    count_in_totals(index, id, slot, +1);
    int dirty = (int)slot_is_dirty(slot) - (int)slot_is_dirty(old);
    int ready = (slot->state == SLOT_READY) - (old->state == SLOT_READY);
    if (dirty || ready)
        count_on_track(index, slot->sector, dirty, ready);
    if (ready) {
        struct segment_counts *segment = &index->segments[id / index->segment_blocks];
        segment->ready = (uint16_t)(segment->ready + ready);
        policy_segment_changed(index->policy, segment->sequence, segment->ready);
    }
}

static uint32_t slot_id(const struct index *index, uint64_t position)
{
    return (uint32_t)(position % index->slots.count);
}

static void count_new(struct index *index, uint64_t position)
{
    uint32_t id = slot_id(index, position);
    index->segments[id / index->segment_blocks].sequence = position / index->segment_blocks;
    recount(index, id, &(struct slot){0});
}

void index_add(struct index *index, uint64_t position, const struct entry *entry,
               enum slot_step step)
{
    uint32_t id = slot_id(index, position);
    slots_prepare(&index->slots, id, entry->sector, entry->checksum, step == STEP_ADMIT);
    slots_step(&index->slots, id, step, entry->mask);
    count_new(index, position);
}

void index_step_sectors(struct index *index, uint32_t id, enum slot_step step, uint8_t mask)
{
    struct slot old = *index_slot(index, id);
    slots_step(&index->slots, id, step, mask);
    recount(index, id, &old);
}

/* The slot `by`, if any, takes the place of these sectors. Gives how many of them were dirty. */
static uint64_t replace(struct index *index, uint64_t first, uint64_t end, uint32_t by)
{
    uint64_t dirty = 0;
    for (struct slot_cursor at = slots_in(&index->slots, first, end); slots_next(&at);) {
        if (at.id == by)
            continue;
        dirty += slot_is_dirty(index_slot(index, at.id)) ? mask_sectors(at.overlap) : 0;
        index_step_sectors(index, at.id, STEP_REPLACE, at.overlap);
    }
    return dirty;
}

static bool replaces_a_dirty_slot(const struct index *index, uint64_t first, uint64_t end)
{
    for (struct slot_cursor at = slots_in(&index->slots, first, end); slots_next(&at);) {
        const struct slot *slot = index_slot(index, at.id);
        if (slot_is_dirty(slot) && at.overlap == slot->live)
            return true;
    }
    return false;
}

bool index_has_room_for_write(struct index *index, uint64_t sector, unsigned sectors,
                              uint32_t most_ranges)
{
    const struct ranges *ranges = &index->ranges;
    uint64_t end = sector + sectors;
    return (index->dirty_blocks < index->limit_blocks ||
            replaces_a_dirty_slot(index, sector, end)) &&
           (index->tracks.count < index->tracks.capacity || index_track_of(index, sector)) &&
           (ranges->count < most_ranges || !ranges_cut_needs(ranges, sector, end));
}

bool index_has_room_for_zero(const struct index *index, uint32_t most_ranges)
{
    return index->ranges.count + 2 <= most_ranges;
}

unsigned index_write(struct index *index, uint64_t position, const struct entry *entry)
{
    /* The new slot comes first, so that its track outlives what it replaces. */
    index_add(index, position, entry, STEP_WRITE);
    uint64_t end = entry->sector + mask_sectors(entry->mask);
    uint64_t replaced = replace(index, entry->sector, end, slot_id(index, position));
    (void)ranges_cut(&index->ranges, entry->sector, end);
    track_id track = tracks_find(&index->tracks, entry->sector / index->track_sectors);
    policy_track_written(index->policy, track, entry->sector);
    return (unsigned)replaced;
}

void index_zero(struct index *index, uint64_t position, const struct entry *entry)
{
    struct range range = {.first = entry->sector,
                          .end = entry->sector + entry->sectors,
                          .position = position,
                          .since = context_seconds(index->context),
                          .may_trim = entry->may_trim};
    (void)replace(index, range.first, range.end, NO_SLOT);
    (void)ranges_put(&index->ranges, &range);
}

void index_move(struct index *index, uint32_t id, uint64_t position)
{
    slots_copy(&index->slots, id, slot_id(index, position));
    count_new(index, position);
    index_drop(index, id);
}

void index_step(struct index *index, uint32_t id, enum slot_step step)
{
    index_step_sectors(index, id, step, UINT8_MAX);
}

void index_step_all(struct index *index, enum slot_state state, enum slot_step step)
{
    for (uint32_t id = 0; index->blocks_in[state] > 0; id++)
        if (index_slot(index, id)->state == state)
            index_step(index, id, step);
}

/* A written block starts cold, and its second read makes it hot. */
void index_note_hit(struct index *index, uint32_t id)
{
    struct slot *slot = &index->slots.table[id];
    if (!slot->live)
        return;
    index->hot_blocks += slot->referenced && !slot->hot && slot->state == SLOT_CLEAN;
    slot->hot = slot->hot || slot->referenced;
    slot->referenced = 1;
}

void index_drop(struct index *index, uint32_t id)
{
    index_step(index, id, STEP_REPLACE);
}

void index_note_stuck(struct index *index, uint32_t since)
{
    index->stuck_since = (uint32_t)min_u64(index->stuck_since, since);
}

static bool tracks_suffice(struct index *index)
{
    bool room = true;
    for (uint32_t id = 0; id < index->slots.count && room; id++) {
        const struct slot *slot = index_slot(index, id);
        if (slot_is_dirty(slot) && !index_track_of(index, slot->sector))
            room = tracks_add(&index->tracks, slot->sector / index->track_sectors) != NO_TRACK;
    }
    tracks_clear(&index->tracks);
    return room;
}

int index_activate(struct index *index, uint64_t tail, uint64_t head, uint64_t track_bytes,
                   uint64_t limit_blocks)
{
    /* The last run may have had larger tracks, and so fewer of them. */
    index->track_sectors = track_bytes / SECTOR_BYTES;
    while (head - tail > index->tracks.capacity && !tracks_suffice(index))
        index->track_sectors *= 2;
    index->limit_blocks = limit_blocks;

    struct context *context = index->context;
    struct policy_shape shape = {&index->tracks, index->track_sectors, index->segment_count,
                                 limit_blocks};
    index->policy = policy_create(context, &shape);
    if (!index->policy)
        return -ENOMEM;
    policy_configure(index->policy, context->settings.policy, context->settings.hot_size);
    for (uint64_t position = tail; position < head; position++)
        count_new(index, position);
    if (index->blocks_in[SLOT_LOST] > 0)
        index_note_stuck(index, 0);
    return 0;
}
