#include "format/format.h"

#include <errno.h>
#include <string.h>

#include "base/checksum.h"

#define SPAN_BYTES (48 * MIB)
#define MAX_SPAN_SEGMENTS 128U
#define SUMMARY_BYTES_PER_BLOCK 32U
#define MAX_POSITION (UINT64_C(1) << 62)
#define WATCHED_OFFSET 128U
#define WATCHED_BYTES 32U
#define LABEL_OFFSET (WATCHED_OFFSET + LABELLED_WATCHED * WATCHED_BYTES)
#define TAGS_FLAG_OFFSET (LABEL_OFFSET + 16)
#define MEMBER_OFFSET (TAGS_FLAG_OFFSET + 4)
#define MEMBER_ALONE 0x1U
#define MEMBER_MIRROR 0x2U
#define MEMBER_LAGS 0x4U
#define TAG_BYTES 3U
#define TAGS_CHECKSUM_OFFSET (BLOCK_BYTES - 4)

static const char superblock_magic[8] = {'D', 'C', 'D', 'C', 'A', 'C', 'H', 'E'};
static const char frame_magic[2][4] = {{'D', 'C', 'D', 'R'}, {'D', 'C', 'D', 'S'}};

static void put(uint8_t *at, unsigned bytes, uint64_t value)
{
#pragma GCC unroll 8 /* so that it becomes one store */
    for (unsigned i = 0; i < bytes; i++)
        at[i] = (uint8_t)(value >> (8 * i));
}

static uint16_t get16(const uint8_t *at)
{
    return (uint16_t)(at[0] | at[1] << 8);
}

static uint32_t get32(const uint8_t *at)
{
    return get16(at) | (uint32_t)get16(at + 2) << 16;
}

static uint64_t get64(const uint8_t *at)
{
    return get32(at) | (uint64_t)get32(at + 4) << 32;
}

static bool is_power_of_two(uint32_t value)
{
    return value != 0 && (value & (value - 1)) == 0;
}

bool geometry_make(struct geometry *geometry, uint32_t segment_blocks, uint32_t segment_count,
                   uint32_t align_blocks)
{
    uint64_t ring_blocks = (uint64_t)segment_blocks * segment_count;
    if (!is_power_of_two(align_blocks) || align_blocks > MAX_ALIGN_BLOCKS ||
        !is_power_of_two(segment_blocks) || segment_blocks < MIN_SEGMENT_BLOCKS ||
        segment_blocks > MAX_SEGMENT_BLOCKS || segment_blocks < 4 * align_blocks ||
        segment_count < MIN_SEGMENTS || ring_blocks > MAX_RING_BLOCKS)
        return false;

    uint64_t align_bytes = align_blocks * BLOCK_BYTES;
    uint64_t span = min_u64(SPAN_BYTES / (segment_blocks * BLOCK_BYTES), MAX_SPAN_SEGMENTS);
    *geometry = (struct geometry){
        .segment_blocks = segment_blocks,
        .segment_count = segment_count,
        .align_blocks = align_blocks,
        .ring_blocks = ring_blocks,
        .warm_offset = 2 * SUPERBLOCK_SPACING,
        .warm_bytes = round_up(ring_blocks, align_bytes),
        .summary_bytes = round_up((uint64_t)segment_blocks * SUMMARY_BYTES_PER_BLOCK, align_bytes),
        .span_segments = (uint32_t)min_u64(span, segment_count),
        .range_capacity = (uint32_t)clamp_u64(ring_blocks / 16, 16, 4096),
    };
    geometry->summary_offset = geometry->warm_offset + geometry->warm_bytes;
    geometry->summary_entries = (uint32_t)((geometry->summary_bytes - FRAME_BYTES) / ENTRY_BYTES);
    geometry->ring_offset = geometry->summary_offset + geometry->summary_bytes * segment_count;
    geometry->total_bytes = geometry->ring_offset + ring_blocks * BLOCK_BYTES;
    return true;
}

bool geometry_fit(struct geometry *geometry, uint64_t bytes, uint32_t segment_blocks,
                  uint32_t align_blocks)
{
    if (!geometry_make(geometry, segment_blocks, MIN_SEGMENTS, align_blocks))
        return false;
    uint64_t per_segment = segment_blocks * (BLOCK_BYTES + 1) + geometry->summary_bytes;
    uint64_t count = min_u64(bytes / per_segment, MAX_RING_BLOCKS / segment_blocks);
    for (; geometry_make(geometry, segment_blocks, (uint32_t)count, align_blocks); count--)
        if (geometry->total_bytes <= bytes)
            return true;
    return false;
}

static void membership_encode(const struct membership *member, uint8_t *at)
{
    put(at, 4, member->own);
    put(at + 4, 4, member->partner);
    put(at + 8, 4,
        (member->is_alone ? MEMBER_ALONE : 0) | (member->is_mirror ? MEMBER_MIRROR : 0) |
            (member->lags ? MEMBER_LAGS : 0));
}

static struct membership membership_decode(const uint8_t *at)
{
    uint32_t flags = get32(at + 8);
    return (struct membership){get32(at), get32(at + 4), flags & MEMBER_ALONE,
                               flags & MEMBER_MIRROR, flags & MEMBER_LAGS};
}

/* It will be shown, and the device may come from anywhere. */
static void successor_decode(char *successor, const uint8_t *at)
{
    for (size_t i = 0; i < SUCCESSOR_BYTES - 1 && at[i]; i++)
        successor[i] = (char)(at[i] < ' ' || at[i] == 0x7f ? '?' : at[i]);
}

void superblock_encode(const struct superblock *super, uint8_t *block)
{
    memset(block, 0, BLOCK_BYTES);
    memcpy(block, superblock_magic, sizeof superblock_magic);
    put(block + 12, 4, super->version);
    put(block + 16, 8, super->features);
    memcpy(block + 24, super->id, CACHE_ID_BYTES);
    put(block + 40, 8, super->generation);
    put(block + 48, 4, super->geometry.segment_blocks);
    put(block + 52, 4, super->geometry.segment_count);
    put(block + 56, 4, super->geometry.align_blocks);
    put(block + 60, 4, super->state);
    put(block + 64, 8, super->run);
    put(block + 72, 8, super->tail);
    put(block + 80, 8, super->summarised);
    put(block + 88, 8, super->last_summarised);
    put(block + 96, 8, super->last_durable);
    put(block + 104, 4, super->warm_checksum);
    put(block + 108, 4, 1);
    put(block + 116, 4, super->fingerprint.count);
    put(block + 120, 8, super->fingerprint.disk_bytes);
    for (size_t i = 0; i < super->fingerprint.count; i++) {
        const struct watched *watched = &super->fingerprint.sectors[i];
        uint8_t *at = block + WATCHED_OFFSET + i * WATCHED_BYTES;
        put(at, 8, watched->sector);
        put(at + 8, 4, watched->count);
        for (size_t k = 0; k < watched->count; k++)
            put(at + 12 + 4 * k, 4, watched->accepted[k]);
    }
    if (super->fingerprint.count <= LABELLED_WATCHED) {
        put(block + LABEL_OFFSET, 8, super->label.hardware_id);
        put(block + LABEL_OFFSET + 8, 8, super->label.contents_id);
        put(block + TAGS_FLAG_OFFSET, 4, super->has_tags);
    }
    if (super->features & FEATURE_MIRROR)
        membership_encode(&super->member, block + MEMBER_OFFSET);
    if (super->state == CACHE_RETIRED)
        memcpy(block + WATCHED_OFFSET, super->successor, SUCCESSOR_BYTES);
    put(block + 8, 4, checksum(block + 12, BLOCK_BYTES - 12));
}

static bool fingerprint_decode(struct fingerprint *fingerprint, const uint8_t *block)
{
    fingerprint->count = get32(block + 116);
    fingerprint->disk_bytes = get64(block + 120);
    if (fingerprint->count > MAX_WATCHED || fingerprint->disk_bytes > MAX_SECTORS * SECTOR_BYTES)
        return false;
    for (size_t i = 0; i < fingerprint->count; i++) {
        struct watched *watched = &fingerprint->sectors[i];
        const uint8_t *at = block + WATCHED_OFFSET + i * WATCHED_BYTES;
        watched->sector = get64(at);
        watched->count = get32(at + 8);
        if (watched->sector >= fingerprint->disk_bytes / SECTOR_BYTES || watched->count == 0 ||
            watched->count > MAX_ACCEPTED || (i > 0 && watched->sector <= watched[-1].sector))
            return false;
        for (size_t k = 0; k < watched->count; k++)
            watched->accepted[k] = get32(at + 12 + 4 * k);
    }
    return true;
}

static bool positions_are_sound(const struct superblock *super)
{
    const struct geometry *geometry = &super->geometry;
    return super->tail >= geometry->ring_blocks && super->tail <= super->summarised &&
           super->summarised < MAX_POSITION &&
           super->summarised - super->tail <= geometry->ring_blocks &&
           super->tail % geometry->segment_blocks == 0 &&
           super->summarised % geometry->segment_blocks == 0 &&
           super->last_summarised < super->summarised && super->last_durable < MAX_POSITION;
}

int superblock_decode(struct superblock *super, const uint8_t *block)
{
    if (memcmp(block, superblock_magic, sizeof superblock_magic) != 0)
        return -ENODATA;
    *super = (struct superblock){.version = get32(block + 12), .features = get64(block + 16)};
    if (get32(block + 8) != checksum(block + 12, BLOCK_BYTES - 12))
        return -EUCLEAN;
    if (super->version != (super->features ? FORMAT_VERSION : 1) ||
        super->features & ~(uint64_t)KNOWN_FEATURES)
        return -EPROTONOSUPPORT;

    uint32_t state = get32(block + 60);
    bool is_unused = super->features & FEATURE_UNUSED;
    if (!geometry_make(&super->geometry, get32(block + 48), get32(block + 52), get32(block + 56)) ||
        state > CACHE_RETIRED || (state >= CACHE_UNFINISHED) != is_unused ||
        get32(block + 108) != 1 || get32(block + 112) != 0)
        return -EUCLEAN;
    memcpy(super->id, block + 24, CACHE_ID_BYTES);
    super->generation = get64(block + 40);
    super->state = (enum cache_state)state;
    super->run = get64(block + 64);
    super->tail = get64(block + 72);
    super->summarised = get64(block + 80);
    super->last_summarised = get64(block + 88);
    super->last_durable = get64(block + 96);
    super->warm_checksum = get32(block + 104);
    bool sound = positions_are_sound(super) && fingerprint_decode(&super->fingerprint, block);
    if (super->fingerprint.count <= LABELLED_WATCHED) {
        super->label =
            (struct disk_label){get64(block + LABEL_OFFSET), get64(block + LABEL_OFFSET + 8)};
        super->has_tags = get32(block + TAGS_FLAG_OFFSET) == 1;
    }
    super->member.is_alone = true;
    if (super->features & FEATURE_MIRROR) {
        super->member = membership_decode(block + MEMBER_OFFSET);
        sound = sound && super->fingerprint.count <= LABELLED_WATCHED;
    }
    if (super->state == CACHE_RETIRED)
        successor_decode(super->successor, block + WATCHED_OFFSET);
    return sound ? 0 : -EUCLEAN;
}

static size_t entry_offset(uint32_t index)
{
    return FRAME_BYTES + (size_t)index * ENTRY_BYTES;
}

void entry_encode(const struct entry *entry, uint8_t *frame_bytes, uint32_t index)
{
    uint8_t *at = frame_bytes + entry_offset(index);
    at[0] = (uint8_t)entry->kind;
    if (entry->kind == ENTRY_CLEAN) {
        for (size_t i = 0; i < MARK_RUNS; i++) {
            at[1 + i] = entry->runs[i].length;
            put(at + 4 + 4 * i, 4, entry->runs[i].slot);
        }
        return;
    }
    at[1] = entry_has_block(entry) ? entry->mask : (uint8_t)entry->may_trim;
    put(at + 2, 2, entry->place);
    put(at + 4, 4, entry_has_block(entry) ? entry->checksum : entry->sectors);
    put(at + 8, 8, entry->sector);
}

struct entry entry_decode(const uint8_t *frame_bytes, uint32_t index)
{
    const uint8_t *at = frame_bytes + entry_offset(index);
    struct entry entry = {.kind = (enum entry_kind)at[0]};
    if (entry.kind == ENTRY_CLEAN) {
        for (size_t i = 0; i < MARK_RUNS; i++) {
            entry.runs[i].length = at[1 + i];
            entry.runs[i].slot = get32(at + 4 + 4 * i);
        }
        return entry;
    }
    entry.place = get16(at + 2);
    entry.sector = get64(at + 8);
    if (entry_has_block(&entry)) {
        entry.mask = at[1];
        entry.checksum = get32(at + 4);
    } else {
        entry.may_trim = at[1] != 0;
        entry.sectors = get32(at + 4);
    }
    return entry;
}

void frame_encode(const struct frame *frame, const struct superblock *super, uint8_t *bytes)
{
    memcpy(bytes, frame_magic[frame->kind], sizeof frame_magic[0]);
    memcpy(bytes + 8, super->id, CACHE_ID_BYTES);
    put(bytes + 24, 8, frame->run);
    put(bytes + 32, 8, frame->position);
    put(bytes + 40, 8, frame->previous);
    put(bytes + 48, 8, frame->durable);
    put(bytes + 56, 2, 0);
    put(bytes + 58, 2, frame->entries);
    put(bytes + 60, 2, frame->blocks);
    put(bytes + 62, 2, frame->behind);
    size_t used = entry_offset(frame->entries);
    uint64_t size = frame->kind == FRAME_RECORD ? BLOCK_BYTES : super->geometry.summary_bytes;
    memset(bytes + used, 0, (size_t)size - used);
    put(bytes + 4, 4, checksum(bytes + 8, used - 8));
}

static bool entry_is_sound(const struct entry *entry, const struct geometry *geometry)
{
    bool placed = entry->place < geometry->segment_blocks && entry->sector < MAX_SECTORS;
    switch (entry->kind) {
    case ENTRY_DATA:
    case ENTRY_CACHED:
    case ENTRY_LOST:
        return placed && entry->mask != 0;
    case ENTRY_ZERO:
    case ENTRY_ZEROED:
        return placed && entry->sectors != 0;
    case ENTRY_CLEAN:
        for (size_t i = 0; i < MARK_RUNS; i++)
            if ((uint64_t)entry->runs[i].slot + entry->runs[i].length > geometry->ring_blocks)
                return false;
        return true;
    }
    return false;
}

static bool entries_are_sound(const struct frame *frame, const struct geometry *geometry,
                              const uint8_t *bytes)
{
    uint64_t header_place = frame->position % geometry->segment_blocks;
    uint32_t blocks = 0;
    for (uint32_t i = 0; i < frame->entries; i++) {
        struct entry entry = entry_decode(bytes, i);
        if (!entry_is_sound(&entry, geometry))
            return false;
        if (frame->kind == FRAME_RECORD && entry_has_block(&entry)) {
            blocks++;
            if (entry.place != header_place + blocks)
                return false;
        }
    }
    return blocks == frame->blocks;
}

uint64_t frame_claimed_position(const uint8_t *bytes)
{
    return get64(bytes + 32);
}

bool frame_decode(struct frame *frame, const struct superblock *super, const uint8_t *bytes)
{
    if (memcmp(bytes, frame_magic[frame->kind], sizeof frame_magic[0]) != 0 ||
        memcmp(bytes + 8, super->id, CACHE_ID_BYTES) != 0 || get64(bytes + 32) != frame->position)
        return false;
    frame->run = get64(bytes + 24);
    frame->previous = get64(bytes + 40);
    frame->durable = get64(bytes + 48);
    frame->entries = get16(bytes + 58);
    frame->blocks = get16(bytes + 60);
    frame->behind = get16(bytes + 62);
    bool behind_is_sound = super->features & FEATURE_MIRROR
                               ? frame->behind <= frame->durable || frame->behind == BEHIND_UNKNOWN
                               : frame->behind == 0;
    uint32_t most = frame->kind == FRAME_RECORD ? RECORD_ENTRIES : super->geometry.summary_entries;
    return frame->entries <= most &&
           get32(bytes + 4) == checksum(bytes + 8, entry_offset(frame->entries) - 8) &&
           get16(bytes + 56) == 0 && behind_is_sound && frame->previous < frame->position &&
           frame->durable <= frame->previous && entries_are_sound(frame, &super->geometry, bytes);
}

/* With the run and the position in it, the tag in a stale sector does not vouch for a stale block.
 */
static void put_tag(uint8_t *at, const struct frame *header, const uint8_t *block)
{
    uint64_t salt = scatter(header->run ^ header->position);
    put(at, TAG_BYTES, scatter(checksum_second(block) ^ salt));
}

static size_t tag_offset(uint32_t index)
{
    return entry_offset(TAGGED_ENTRIES) + (size_t)index * TAG_BYTES;
}

static uint32_t tags_checksum(const uint8_t *header_bytes, uint32_t entries)
{
    return checksum_extend(get32(header_bytes + 4), header_bytes + tag_offset(0),
                           entries * TAG_BYTES);
}

void record_encode(const struct frame *header, const struct superblock *super, uint8_t *bytes)
{
    frame_encode(header, super, bytes);
    const uint8_t *block = bytes;
    for (uint32_t i = 0; i < header->entries && super->has_tags; i++) {
        const struct entry entry = {.kind = (enum entry_kind)bytes[entry_offset(i)]};
        if (entry_has_block(&entry))
            put_tag(bytes + tag_offset(i), header, block += BLOCK_BYTES);
    }
    if (super->has_tags)
        put(bytes + TAGS_CHECKSUM_OFFSET, 4, tags_checksum(bytes, header->entries));
}

/* The tag, and in the last byte the block's distance from its header. */
void record_take_proofs(const struct frame *header, const uint8_t *header_bytes, uint32_t *proofs)
{
    uint8_t proof[TAG_BYTES + 1] = {0};
    for (uint32_t i = 0; i < header->entries; i++) {
        const struct entry entry = {.kind = (enum entry_kind)header_bytes[entry_offset(i)]};
        if (!entry_has_block(&entry))
            continue;
        memcpy(proof, header_bytes + tag_offset(i), TAG_BYTES);
        proof[TAG_BYTES]++;
        *proofs++ = get32(proof);
    }
}

bool proof_fits(uint32_t proof, uint64_t run, uint64_t position, const uint8_t *block)
{
    uint8_t own[TAG_BYTES + 1] = {[TAG_BYTES] = (uint8_t)(proof >> 8 * TAG_BYTES)};
    put_tag(own, &(struct frame){.run = run, .position = position - own[TAG_BYTES]}, block);
    return get32(own) == proof;
}

bool record_has_its_tags(const struct frame *header, const struct superblock *super,
                         const uint8_t *header_bytes)
{
    return !super->has_tags ||
           (header->entries <= TAGGED_ENTRIES && get32(header_bytes + TAGS_CHECKSUM_OFFSET) ==
                                                     tags_checksum(header_bytes, header->entries));
}

bool record_has_block(const struct frame *header, const struct superblock *super,
                      const uint8_t *header_bytes, uint32_t index, const uint8_t *block)
{
    if (checksum(block, BLOCK_BYTES) != entry_decode(header_bytes, index).checksum)
        return false;
    if (!super->has_tags)
        return true;
    uint8_t tag[TAG_BYTES];
    put_tag(tag, header, block);
    return index < TAGGED_ENTRIES && memcmp(tag, header_bytes + tag_offset(index), TAG_BYTES) == 0;
}
