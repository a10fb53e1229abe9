#include "index/index.h"

#include <errno.h>
#include <inttypes.h>

#define GENEROUS_TRACKS UINT64_C(65536)
#define POLICY_BYTES_PER_TRACK 16U
#define POLICY_BYTES_PER_SEGMENT 24U

static uint32_t track_capacity(uint64_t slots)
{
    return (uint32_t)max_u64(slots / 8, min_u64(slots, GENEROUS_TRACKS));
}

uint64_t index_memory_needed(const struct geometry *geometry)
{
    return slots_memory_needed(geometry->ring_blocks) +
           track_capacity(geometry->ring_blocks) * (sizeof(struct track) + POLICY_BYTES_PER_TRACK) +
           geometry->segment_count * (sizeof(struct segment_counts) + POLICY_BYTES_PER_SEGMENT) +
           ranges_limit(geometry) * sizeof(struct range);
}

int index_init(struct index *index, struct context *context, const struct geometry *geometry)
{
    *index = (struct index){.context = context,
                            .segment_blocks = geometry->segment_blocks,
                            .segment_count = geometry->segment_count,
                            .stuck_since = UINT32_MAX};
    index->segments = context_allocate(context, geometry->segment_count * sizeof *index->segments);
    if (!index->segments || slots_init(&index->slots, context, (uint32_t)geometry->ring_blocks) ||
        ranges_init(&index->ranges, context, geometry))
        return -ENOMEM;
    return tracks_init(&index->tracks, context->env, track_capacity(geometry->ring_blocks));
}

void index_destroy(struct index *index)
{
    struct context *context = index->context;
    if (!context)
        return;
    if (index->policy)
        policy_destroy(index->policy, context->env);
    tracks_destroy(&index->tracks, context->env);
    ranges_destroy(&index->ranges, context);
    slots_destroy(&index->slots, context);
    context_release(context, index->segments);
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

/* Counts a slot in (+1) or out (-1), or not at all, as held and as ready. */
static void count_on_track(struct index *index, uint64_t sector, int held, int ready)
{
    uint64_t number = sector / index->track_sectors;
    track_id id = tracks_find(&index->tracks, number);
    if (id == NO_TRACK)
        id = tracks_add(&index->tracks, number);
    struct track *track = &index->tracks.table[id];
    uint32_t old_ready = track->ready;
    track->held += (uint32_t)held;
    track->ready += (uint32_t)ready;
    if (ready > 0 && old_ready == 0)
        track->since = context_seconds(index->context) & INT32_MAX;
    if (ready > 0)
        track->zones |= 1U << (sector % index->track_sectors / index_zone_sectors(index));
    if (track->ready == 0)
        track->zones = 0;
    if (ready)
        policy_track_changed(index->policy, id, old_ready);
    if (track->held == 0)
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
        index->held_blocks += step;
        segment->held = (uint16_t)(segment->held + sign);
    }
}

/* Brings every count up to date after a slot has changed from `old`. */
static void recount(struct index *index, uint32_t id, const struct slot *old)
{
    const struct slot *slot = index_slot(index, id);
    count_in_totals(index, id, old, -1);
    count_in_totals(index, id, slot, +1);
    int held = (int)slot_is_held(slot) - (int)slot_is_held(old);
    int ready = (int)slot_is(slot, SLOT_READY) - (int)slot_is(old, SLOT_READY);
    if (held || ready)
        count_on_track(index, slot->sector, held, ready);
    if (ready) {
        struct segment_counts *segment = &index->segments[id / index->segment_blocks];
        segment->ready = (uint16_t)(segment->ready + ready);
        policy_segment_changed(index->policy, segment->sequence, segment->ready);
    }
}

static uint32_t count_new(struct index *index, uint64_t position)
{
    uint32_t id = (uint32_t)(position % index->slots.count);
    index->segments[id / index->segment_blocks].sequence = position / index->segment_blocks;
    recount(index, id, &(struct slot){0});
    return id;
}

/* Counts a new slot but does not file it yet, so that its track outlives what it replaces. */
static uint32_t fill(struct index *index, uint64_t position, const struct slot *contents)
{
    *index_slot(index, (uint32_t)(position % index->slots.count)) = *contents;
    return count_new(index, position);
}

static struct slot slot_for(const struct entry *entry)
{
    return (struct slot){.sector = entry->sector & SLOT_SECTOR_MASK,
                         .live = entry->mask,
                         .checksum = entry->checksum};
}

static void strike(struct index *index, uint32_t id, uint8_t mask)
{
    struct slot old = *index_slot(index, id);
    slots_strike(&index->slots, id, mask);
    recount(index, id, &old);
}

/* Gives the number of held sectors among those struck. */
static uint64_t strike_and_recount(struct index *index, uint64_t first, uint64_t end)
{
    uint64_t held = 0;
    for (struct slot_cursor at = slots_in(&index->slots, first, end); slots_next(&at);) {
        if (slot_is_held(index_slot(index, at.id)))
            held += mask_sectors(at.overlap);
        strike(index, at.id, at.overlap);
    }
    return held;
}

static bool replaces_a_held_slot(const struct index *index, uint64_t first, uint64_t end)
{
    for (struct slot_cursor at = slots_in(&index->slots, first, end); slots_next(&at);) {
        const struct slot *slot = index_slot(index, at.id);
        if (slot_is_held(slot) && at.overlap == slot->live)
            return true;
    }
    return false;
}

bool index_has_room_for_write(struct index *index, uint64_t sector, unsigned sectors,
                              uint32_t most_ranges)
{
    const struct ranges *ranges = &index->ranges;
    uint64_t end = sector + sectors;
    return (index->held_blocks < index->limit_blocks || replaces_a_held_slot(index, sector, end)) &&
           (index->tracks.count < index->tracks.capacity || index_track_of(index, sector)) &&
           (ranges->count < most_ranges || !ranges_cut_needs(ranges, sector, end));
}

bool index_has_room_for_zero(const struct index *index, uint32_t most_ranges)
{
    return index->ranges.count + 2 <= most_ranges;
}

unsigned index_write(struct index *index, uint64_t position, const struct entry *entry)
{
    struct slot slot = slot_for(entry);
    slot.state = SLOT_READY;
    uint32_t id = fill(index, position, &slot);
    uint64_t end = entry->sector + mask_sectors(entry->mask);
    uint64_t replaced = strike_and_recount(index, entry->sector, end);
    (void)ranges_cut(&index->ranges, entry->sector, end);
    slots_link(&index->slots, id);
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
    (void)strike_and_recount(index, range.first, range.end);
    (void)ranges_put(&index->ranges, &range);
}

void index_admit(struct index *index, uint64_t position, const struct entry *entry)
{
    struct slot slot = slot_for(entry);
    slot.hot = 1;
    slots_link(&index->slots, fill(index, position, &slot));
}

void index_move(struct index *index, uint32_t id, uint64_t position)
{
    struct slot slot = *index_slot(index, id);
    slot.referenced = 0;
    uint32_t new_id = fill(index, position, &slot);
    index_drop(index, id);
    slots_link(&index->slots, new_id);
}

void index_set_state(struct index *index, uint32_t id, enum slot_state state)
{
    struct slot old = *index_slot(index, id);
    index_slot(index, id)->state = state & 7U;
    recount(index, id, &old);
}

void index_set_hot(struct index *index, uint32_t id)
{
    struct slot old = *index_slot(index, id);
    index_slot(index, id)->hot = 1;
    recount(index, id, &old);
}

void index_drop(struct index *index, uint32_t id)
{
    strike(index, id, UINT8_MAX);
}

void index_drop_clean(struct index *index, uint64_t first, uint64_t end)
{
    if (index->blocks_in[SLOT_CLEAN] == 0)
        return;
    for (struct slot_cursor at = slots_in(&index->slots, first, end); slots_next(&at);)
        if (!slot_is_held(index_slot(index, at.id)))
            strike(index, at.id, at.overlap);
}

void index_note_stuck(struct index *index, uint32_t since)
{
    index->stuck_since = (uint32_t)min_u64(index->stuck_since, since);
}

static void note_bad_block(struct index *index, uint32_t id, enum slot_state state)
{
    const struct slot *slot = index_slot(index, id);
    struct monitor *cache = &index->context->cache;
    if (slot_is(slot, SLOT_CLEAN)) {
        monitor_note_misread(cache);
        env_log(cache->env, DCD_LOG_WARNING,
                "the cache %s has lost its copy of the block at byte %" PRIu64
                ", which the data disk has too. Check the device",
                cache->device->name, (uint64_t)slot->sector * SECTOR_BYTES);
        index_drop(index, id);
    }
    if (!slot->live || slot->state == SLOT_HOME || slot->state == SLOT_LOST)
        return;
    if (slot->state != SLOT_DAMAGED)
        env_log(cache->env, DCD_LOG_ERROR,
                "the cache's copy of the block at byte %" PRIu64
                " is damaged, on %s. Reading it fails "
                "until it is written again; dcdctl check lists all such blocks",
                (uint64_t)slot->sector * SECTOR_BYTES, cache->device->name);
    index_note_stuck(index, index_track_of(index, slot->sector)->since);
    index_set_state(index, id, state);
}

void index_note_damage(struct index *index, uint32_t id)
{
    note_bad_block(index, id, SLOT_LOST);
}

void index_note_misread(struct index *index, uint32_t id)
{
    note_bad_block(index, id, SLOT_DAMAGED);
}

uint64_t index_lost_bytes(const struct index *index)
{
    return (index->sectors_in[SLOT_DAMAGED] + index->sectors_in[SLOT_LOST]) * SECTOR_BYTES;
}

static bool tracks_suffice(struct index *index)
{
    bool room = true;
    for (uint32_t id = 0; id < index->slots.count && room; id++) {
        const struct slot *slot = index_slot(index, id);
        if (slot_is_held(slot) && !index_track_of(index, slot->sector))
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
                                 index->segment_blocks, limit_blocks};
    index->policy = policy_create(context->env, &shape);
    if (!index->policy)
        return -ENOMEM;
    policy_configure(index->policy, context->settings.policy, context->settings.hot_size);
    for (uint64_t position = tail; position < head; position++)
        (void)count_new(index, position);
    if (index->blocks_in[SLOT_LOST] > 0)
        index_note_stuck(index, 0);
    return 0;
}
