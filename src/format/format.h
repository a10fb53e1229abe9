/* The bytes of the cache, as docs/format.md gives them. No I/O happens here. */
#ifndef DCD_FORMAT_FORMAT_H
#define DCD_FORMAT_FORMAT_H

#include <stdbool.h>

#include "base/units.h"

#define FORMAT_VERSION 2U
#define FEATURE_PARKING 0x1U /* records may lie out of their places */
#define FEATURE_MIRROR 0x2U  /* the log has had a second copy */
#define FEATURE_UNUSED 0x4U  /* this copy is unfinished or retired */
#define KNOWN_FEATURES (FEATURE_PARKING | FEATURE_MIRROR | FEATURE_UNUSED)
#define SUCCESSOR_BYTES 400U
#define BEHIND_UNKNOWN UINT16_MAX
#define CACHE_ID_BYTES 16U
#define SUPERBLOCK_SPACING (64 * KIB)
#define EDGE_BYTES MIB /* at each end of a device, where signatures lie */
#define MAX_ALIGN_BLOCKS 16U
#define MIN_SEGMENT_BLOCKS 8U
#define MAX_SEGMENT_BLOCKS 1024U
#define MIN_SEGMENTS 16U
#define MAX_RING_BLOCKS (UINT32_MAX - 1)
#define MAX_SECTORS (UINT64_C(1) << 51)
#define MAX_ENTRY_SECTORS (UINT64_C(1) << 31)
#define MAX_WATCHED 124U
#define LABELLED_WATCHED 123U /* with room left for the label */
#define MAX_ACCEPTED 4U
#define FRAME_BYTES 64U
#define ENTRY_BYTES 16U
#define RECORD_ENTRIES 252U
#define TAGGED_ENTRIES 207U /* with room left for the tags */
#define MARK_RUNS 3U
#define NO_RECORD 0U

struct geometry {
    uint32_t segment_blocks, segment_count, align_blocks;
    /* The rest follows from those. */
    uint64_t ring_blocks;
    uint64_t warm_offset, warm_bytes;
    uint64_t summary_offset, summary_bytes;
    uint64_t ring_offset, total_bytes;
    uint32_t summary_entries;
    uint32_t span_segments;
    uint32_t range_capacity;
};

/* Gives false if the three numbers are not a geometry that the format allows. */
bool geometry_make(struct geometry *geometry, uint32_t segment_blocks, uint32_t segment_count,
                   uint32_t align_blocks);
/* The largest geometry that fits in `bytes`, if there is one. */
bool geometry_fit(struct geometry *geometry, uint64_t bytes, uint32_t segment_blocks,
                  uint32_t align_blocks);

static inline uint32_t geometry_slot(const struct geometry *geometry, uint64_t position)
{
    return (uint32_t)(position % geometry->ring_blocks);
}

/* Of a slot, in the lap that begins at `tail`. */
static inline uint64_t geometry_position(const struct geometry *geometry, uint64_t tail,
                                         uint32_t slot)
{
    return tail +
           (slot + geometry->ring_blocks - tail % geometry->ring_blocks) % geometry->ring_blocks;
}

static inline uint64_t geometry_segment_start(const struct geometry *geometry, uint64_t position)
{
    return position & ~(uint64_t)(geometry->segment_blocks - 1);
}

static inline uint64_t geometry_block_offset(const struct geometry *geometry, uint64_t position)
{
    return geometry->ring_offset + position % geometry->ring_blocks * BLOCK_BYTES;
}

static inline uint64_t geometry_summary_offset(const struct geometry *geometry, uint64_t position)
{
    uint64_t segment = position / geometry->segment_blocks % geometry->segment_count;
    return geometry->summary_offset + segment * geometry->summary_bytes;
}

struct watched {
    uint64_t sector;
    uint32_t count;
    uint32_t accepted[MAX_ACCEPTED];
};

static inline bool watched_accepts(const struct watched *watched, uint32_t value)
{
    for (uint32_t i = 0; i < watched->count; i++)
        if (watched->accepted[i] == value)
            return true;
    return false;
}

/* Which disk it is, whatever was written to it. Either is 0 if unknown. */
struct disk_label {
    uint64_t hardware_id, contents_id;
};

struct fingerprint {
    uint64_t disk_bytes;
    uint32_t count;
    struct watched sectors[MAX_WATCHED];
};

enum cache_state {
    CACHE_RUNNING,
    CACHE_STOPPED,
    CACHE_STOPPED_WARM,
    CACHE_UNFINISHED, /* it is being made, and holds nothing yet */
    CACHE_RETIRED     /* it has been replaced */
};

/* What one copy of a mirrored log knows of the two. */
struct membership {
    uint32_t own, partner; /* random, and 0 for none */
    bool is_alone;         /* it has gone on without that partner */
    bool is_mirror;        /* so it may lack records that their headers call durable */
    bool lags;             /* flushes have not waited for the mirror */
};

struct superblock {
    uint32_t version;
    uint64_t features;
    uint8_t id[CACHE_ID_BYTES];
    uint64_t generation;
    struct geometry geometry;
    enum cache_state state;
    uint64_t run;
    uint64_t tail, summarised;
    uint64_t last_summarised, last_durable;
    uint32_t warm_checksum;
    struct fingerprint fingerprint;
    struct disk_label label;
    bool has_tags; /* the records of this run do */
    struct membership member;
    char successor[SUCCESSOR_BYTES]; /* what has replaced a retired copy, or "" for nothing */
};

/* A cache that needs no feature is of version 1, which every release reads. */
static inline void superblock_set_features(struct superblock *super, uint64_t features)
{
    super->features = features;
    super->version = features ? FORMAT_VERSION : 1;
}

void superblock_encode(const struct superblock *super, uint8_t *block);
/* Gives -ENODATA without the magic, -EUCLEAN if damaged, -EPROTONOSUPPORT if it is too new. */
int superblock_decode(struct superblock *super, const uint8_t *block);

enum entry_kind {
    ENTRY_DATA = 1,
    ENTRY_CACHED,
    ENTRY_LOST,
    ENTRY_ZERO,
    ENTRY_ZEROED,
    ENTRY_CLEAN
};

struct entry {
    enum entry_kind kind;
    uint16_t place; /* in the segment: the block's, or for a zero range the header's */
    uint64_t sector;
    uint8_t mask;      /* blocks */
    uint32_t checksum; /* blocks */
    uint32_t sectors;  /* ranges */
    bool may_trim;     /* ranges */
    struct {
        uint32_t slot;
        uint8_t length;
    } runs[MARK_RUNS]; /* clean marks */
};

static inline bool entry_has_block(const struct entry *entry)
{
    return entry->kind <= ENTRY_LOST;
}

enum frame_kind {
    FRAME_RECORD,
    FRAME_SUMMARY
};

/* The head of a record's header or of a summary. Entries follow it. */
struct frame {
    enum frame_kind kind;
    uint64_t run, position, previous, durable;
    uint16_t entries, blocks;
    uint16_t behind; /* by how many blocks the mirror's last durable record lay before `durable` */
};

/* The last record that a header vouches for, on the cache or else on the mirror. */
static inline uint64_t frame_durable_on(const struct frame *header, bool is_mirror)
{
    if (!is_mirror)
        return header->durable;
    return header->behind == BEHIND_UNKNOWN ? NO_RECORD : header->durable - header->behind;
}

void entry_encode(const struct entry *entry, uint8_t *frame_bytes, uint32_t index);
struct entry entry_decode(const uint8_t *frame_bytes, uint32_t index);
/* The entries are in place already. */
void frame_encode(const struct frame *frame, const struct superblock *super, uint8_t *bytes);
/* Says whether the bytes are a sound frame of this cache, with the kind and position in `frame`. */
bool frame_decode(struct frame *frame, const struct superblock *super, const uint8_t *bytes);

/* Encodes a record's header, which is followed by its blocks, and their tags if the run has any. */
void record_encode(const struct frame *header, const struct superblock *super, uint8_t *bytes);
/* A header can decode although the sectors with its tags are not its own. */
bool record_has_its_tags(const struct frame *header, const struct superblock *super,
                         const uint8_t *header_bytes);
/* Whether `block` is the very one that was written as this entry of the header's. */
bool record_has_block(const struct frame *header, const struct superblock *super,
                      const uint8_t *header_bytes, uint32_t index, const uint8_t *block);
/* A proof is all that it takes to know a block again by its tag. Gives one for each block. */
void record_take_proofs(const struct frame *header, const uint8_t *header_bytes, uint32_t *proofs);
bool proof_fits(uint32_t proof, uint64_t run, uint64_t position, const uint8_t *block);
/* The position that the bytes would have if they were a frame. */
uint64_t frame_claimed_position(const uint8_t *bytes);

#endif
