/* The zeroed ranges that the log holds: sorted, and overlapping neither each other nor any slot. */
#ifndef DCD_CACHE_RANGES_H
#define DCD_CACHE_RANGES_H

#include "base/context.h"
#include "format/format.h"

/* When a write splits a range, both parts keep every field. */
struct range {
    uint64_t first, end;   /* sectors */
    uint64_t position;     /* of its record */
    uint64_t destaged_end; /* the sectors below this are zero on the data disk, and flushed */
    uint32_t since;        /* seconds from the start */
    bool may_trim : 1;
    bool copied : 1; /* so it is durable, even if that record is not yet */
    bool picked : 1, marked : 1, refused : 1, owed : 1;
};

struct ranges {
    struct range *table;
    uint32_t count;
    uint32_t capacity; /* while the data disk takes them */
    uint32_t limit;    /* while it does not */
    uint64_t sectors;
};

/* The index of the first range that ends after `sector`, or the count. */
uint32_t ranges_search(const struct ranges *ranges, uint64_t sector);
/* How many more entries a cut of these sectors needs: one if it splits a range. */
unsigned ranges_cut_needs(const struct ranges *ranges, uint64_t first, uint64_t end);
/* These two give false, and change nothing, if the table is too full. */
bool ranges_cut(struct ranges *ranges, uint64_t first, uint64_t end);
bool ranges_put(struct ranges *ranges, const struct range *range);
/* Makes two of one, at a sector inside it. The table has room. */
void ranges_split(struct ranges *ranges, uint32_t index, uint64_t sector);
void ranges_remove(struct ranges *ranges, uint32_t index);

static inline struct entry range_entry(const struct range *range, enum entry_kind kind)
{
    return (struct entry){.kind = kind,
                          .sector = range->first,
                          .sectors = (uint32_t)(range->end - range->first),
                          .may_trim = kind == ENTRY_ZERO && range->may_trim};
}

static inline bool range_is_destaged(const struct range *range)
{
    return range->destaged_end >= range->end;
}

static inline bool range_is_ready(const struct range *range)
{
    return !range->refused && !range_is_destaged(range);
}

#endif
