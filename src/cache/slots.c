/*
 * The lookup table: what each block of the ring holds, found by its place on the data disk.
 *
 * A slot holds eight sectors that start anywhere, and is filed under the 4 KiB line in which they
 * start. A sector is live in one slot at most.
 */
#include "cache/index.h"

/* Up to this size there is a bucket for each slot; beyond it, memory allows one for four. */
#define GENEROUS_BUCKETS (UINT64_C(1) << 20)
/* Neighbouring lines get neighbouring buckets, so that a range costs few cache misses. */
#define LINES_TOGETHER 16U

#define FROM(state) (1U << SLOT_##state)
/* The states in which the log has the only good copy. */
#define FROM_UNSAVED (FROM(READY) | FROM(PICKED) | FROM(REFUSED) | FROM(DAMAGED))

/* A slot's life. docs/design.md draws it. */
static const struct {
    unsigned from;
    enum slot_state to;
} steps[] = {
    /* A client writes the block; or it is copied from the data disk. */
    [STEP_WRITE] = {FROM(FREE), SLOT_READY},
    [STEP_ADMIT] = {FROM(FREE), SLOT_CLEAN},
    /* The destager takes it, the data disk's flush covers it, and its clean mark is durable. */
    [STEP_PICK] = {FROM(READY), SLOT_PICKED},
    [STEP_DESTAGE] = {FROM(PICKED), SLOT_DESTAGED},
    [STEP_CLEAN] = {FROM(DESTAGED), SLOT_CLEAN},
    /* Its space is wanted. Only what the data disk has may go that way. */
    [STEP_EVICT] = {FROM(CLEAN) | FROM(DESTAGED), SLOT_FREE},
    /* A later entry in the log stands for it, or the rescue of a failed cache has saved it. */
    [STEP_REPLACE] = {~0U, SLOT_FREE},
    /* It did not reach the data disk, and gets another try. */
    [STEP_REFUSE] = {FROM(PICKED), SLOT_REFUSED},
    [STEP_RETRY] = {FROM(PICKED) | FROM(REFUSED) | FROM(DAMAGED), SLOT_READY},
    /* It is read wrong; for the last time; and the operator accepts that. */
    [STEP_MISREAD] = {FROM_UNSAVED, SLOT_DAMAGED},
    [STEP_LOSE] = {FROM_UNSAVED, SLOT_LOST},
    [STEP_GIVE_UP] = {FROM(LOST), SLOT_DESTAGED},
};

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
    return context->out_of_memory ? -ENOMEM : 0;
}

static uint32_t *bucket_of(const struct slots *slots, uint64_t line)
{
    return &slots->buckets[(scatter(line / LINES_TOGETHER) + line) & slots->bucket_mask];
}

static uint64_t line_of(const struct slot *slot)
{
    return (uint64_t)slot->sector / BLOCK_SECTORS;
}

static void link_slot(struct slots *slots, uint32_t id)
{
    uint32_t *bucket = bucket_of(slots, line_of(&slots->table[id]));
    slots->table[id].next = *bucket;
    *bucket = id + 1;
}

static void unlink_slot(struct slots *slots, uint32_t id)
{
    uint32_t *link = bucket_of(slots, line_of(&slots->table[id]));
    while (*link != id + 1)
        link = &slots->table[*link - 1].next;
    *link = slots->table[id].next;
}

void slots_step(struct slots *slots, uint32_t id, enum slot_step step, uint8_t mask)
{
    struct slot *slot = &slots->table[id];
    enum slot_state from = slot->state;
    enum slot_state to = steps[step].to;
    assert(steps[step].from >> from & 1U);
    if (to == SLOT_FREE) {
        slot->live = (uint8_t)(slot->live & ~mask);
        if (slot->live || from == SLOT_FREE)
            return;
        unlink_slot(slots, id);
    } else if (from == SLOT_FREE) {
        assert(mask);
        slot->live = mask;
        link_slot(slots, id);
    }
    slot->state = to & 7U;
}

void slots_copy(struct slots *slots, uint32_t from, uint32_t to)
{
    assert(slots->table[to].state == SLOT_FREE && slots->table[from].state != SLOT_FREE);
    slots->table[to] = slots->table[from];
    slots->table[to].referenced = 0;
    link_slot(slots, to);
}

void slots_prepare(struct slots *slots, uint32_t id, uint64_t sector, uint32_t checksum, bool hot)
{
    assert(slots->table[id].state == SLOT_FREE);
    slots->table[id] =
        (struct slot){.sector = sector & SLOT_SECTOR_MASK, .hot = hot, .checksum = checksum};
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
