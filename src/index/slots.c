#include "index/slots.h"

#include <errno.h>

/* Up to this size there is a bucket for each slot; beyond it, memory allows one for four. */
#define GENEROUS_BUCKETS (UINT64_C(1) << 20)
/* Neighbouring lines get neighbouring buckets, so that a range costs few cache misses. */
#define LINES_TOGETHER 16U

static uint64_t bucket_count(uint64_t slots)
{
    uint64_t count = 64;
    while (count < min_u64(slots, GENEROUS_BUCKETS) || 2 * count <= slots / 4)
        count *= 2;
    return count;
}

uint64_t slots_memory_needed(uint64_t count)
{
    return count * sizeof(struct slot) + bucket_count(count) * sizeof(uint32_t);
}

int slots_init(struct slots *slots, struct context *context, uint32_t count)
{
    slots->count = count;
    slots->bucket_mask = (uint32_t)(bucket_count(count) - 1);
    slots->table = context_allocate(context, (uint64_t)count * sizeof *slots->table);
    slots->buckets = context_allocate(context, bucket_count(count) * sizeof *slots->buckets);
    return slots->table && slots->buckets ? 0 : -ENOMEM;
}

void slots_destroy(struct slots *slots, struct context *context)
{
    context_release(context, slots->table);
    context_release(context, slots->buckets);
}

static uint32_t *bucket_of(const struct slots *slots, uint64_t line)
{
    return &slots->buckets[(scatter(line / LINES_TOGETHER) + line) & slots->bucket_mask];
}

static uint64_t line_of(const struct slot *slot)
{
    return (uint64_t)slot->sector / BLOCK_SECTORS;
}

void slots_link(struct slots *slots, uint32_t id)
{
    uint32_t *bucket = bucket_of(slots, line_of(&slots->table[id]));
    slots->table[id].next = *bucket;
    *bucket = id + 1;
}

void slots_strike(struct slots *slots, uint32_t id, uint8_t mask)
{
    struct slot *slot = &slots->table[id];
    if (!slot->live)
        return;
    slot->live = (uint8_t)(slot->live & ~mask);
    if (slot->live)
        return;
    uint32_t *link = bucket_of(slots, line_of(slot));
    while (*link != id + 1)
        link = &slots->table[*link - 1].next;
    *link = slot->next;
}

struct slot_cursor slots_in(const struct slots *slots, uint64_t first, uint64_t end)
{
    struct slot_cursor cursor = {.slots = slots, .first = first, .end = end};
    cursor.line = first < BLOCK_SECTORS ? 0 : (first - BLOCK_SECTORS + 1) / BLOCK_SECTORS;
    cursor.end_line = divide_up(end, BLOCK_SECTORS);
    cursor.whole_table = cursor.end_line - cursor.line > slots->count;
    return cursor;
}

static bool take_if_overlapping(struct slot_cursor *cursor, uint32_t id)
{
    const struct slot *slot = &cursor->slots->table[id];
    cursor->id = id;
    cursor->overlap =
        (uint8_t)(slot->live & mask_of_range(slot->sector, cursor->first, cursor->end));
    return cursor->overlap != 0;
}

bool slots_next(struct slot_cursor *cursor)
{
    const struct slots *slots = cursor->slots;
    if (cursor->whole_table) {
        while (cursor->next < slots->count)
            if (take_if_overlapping(cursor, cursor->next++))
                return true;
        return false;
    }
    for (;;) {
        while (cursor->next) {
            uint32_t id = cursor->next - 1;
            cursor->next = slots->table[id].next;
            if (line_of(&slots->table[id]) == cursor->line - 1 && take_if_overlapping(cursor, id))
                return true;
        }
        if (cursor->line >= cursor->end_line)
            return false;
        cursor->next = *bucket_of(slots, cursor->line++);
    }
}
