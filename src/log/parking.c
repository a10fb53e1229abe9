/*
 * A commit is quick only if it lies where the disk's head is about to pass. Gaps in the log itself
 * would turn the ring as fast as the platter. So such a commit is parked, in the free space ahead,
 * and stays in the buffer until one large write settles it and many others in their places.
 */
#include "log/internal.h"

#define REACH_BUFFERS 4U

uint64_t parking_reach(const struct geometry *geometry)
{
    return REACH_BUFFERS * log_buffer_blocks(geometry);
}

/* Invariant 5: only free space. The log keeps half of it, or as much as the buffer can hold. */
static struct parking find_area(const struct log *log)
{
    const struct geometry *geometry = &log->geometry;
    uint64_t room = min_u64(log_free_blocks(log), parking_reach(geometry));
    uint64_t kept = min_u64(round_down(room / 2, geometry->align_blocks), log->buffer_blocks);
    return (struct parking){log->parking.taken, log->head + kept, log->head + room,
                            log->unwritten_from};
}

static uint64_t find_room(const struct parking *area, uint64_t from, uint64_t blocks)
{
    for (uint64_t at = from; at < area->end; at++) {
        if (area->taken[at - area->start])
            from = at + 1;
        else if (at + 1 - from == blocks)
            return from;
    }
    return NEVER;
}

uint64_t parking_take(struct log *log, uint64_t wanted)
{
    const struct parking area = parking_is_used(log) ? log->parking : find_area(log);
    uint64_t blocks = log->head - log->unwritten_from;
    /* Writers need room while the write that settles is under way. */
    uint64_t room = min_u64(area.start - log->written, log->buffer_blocks);
    if (log->head - log->written > room * 7 / 8)
        return NEVER;
    uint64_t place = wanted > area.start ? find_room(&area, wanted, blocks) : NEVER;
    if (place == NEVER)
        place = find_room(&area, area.start, blocks);
    if (place == NEVER)
        return NEVER;
    log->parking = area;
    memset(area.taken + (place - area.start), true, blocks);
    return place;
}

void parking_clear(struct log *log)
{
    struct parking *area = &log->parking;
    if (parking_is_used(log))
        memset(area->taken, false, area->end - area->start);
    area->start = NEVER;
}
