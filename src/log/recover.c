/* Reading the log back at start-up. docs/format.md gives the steps. */
#include "log/internal.h"

#define SUMMARY_CHUNK_BYTES MIB

struct segment {
    uint8_t *bytes;
    uint64_t position;
};

struct recovery {
    struct log *log;
    entry_fn *apply; /* NULL: write the rebuilt summaries instead */
    void *argument;
    struct log_damage *damage;

    struct segment segment, ahead; /* these borrow the log's buffer */
    uint8_t *chunk;                /* of summaries */
    uint64_t chunk_from, chunk_end;
    uint8_t *rebuilt;       /* one summary */
    uint64_t *last_records; /* of segments with bad summaries, by their place in the ring */
    uint64_t last_records_end;

    uint64_t scan_end;
    uint64_t horizon;
    bool horizon_is_final;
};

WAITS static bool load_segment(struct log *log, struct segment *segment, uint64_t position)
{
    segment->position = position;
    return log_read_segment(log, segment->bytes, position);
}

static const uint8_t *block_at(const struct segment *segment, uint64_t position)
{
    return segment->bytes + (position - segment->position) * BLOCK_BYTES;
}

static bool header_at(const struct log *log, const struct segment *segment, uint64_t position,
                      struct frame *header)
{
    *header = (struct frame){.kind = FRAME_RECORD, .position = position};
    return frame_decode(header, &log->super, block_at(segment, position));
}

static void add_to_summary(struct recovery *recovery, const struct frame *header,
                           struct frame *summary, uint8_t *summary_bytes)
{
    if ((uint32_t)summary->entries + header->entries > recovery->log->geometry.summary_entries) {
        recovery->damage->lost_records++;
        return;
    }
    for (uint32_t i = 0; i < header->entries; i++) {
        struct entry entry = entry_decode(block_at(&recovery->segment, header->position), i);
        entry_encode(&entry, summary_bytes, summary->entries++);
    }
}

static void apply_summary(struct recovery *recovery, const struct frame *summary,
                          const uint8_t *bytes)
{
    for (uint32_t i = 0; i < summary->entries; i++) {
        struct entry entry = entry_decode(bytes, i);
        if (!recovery->apply(recovery->argument, &entry, summary->position + entry.place)) {
            recovery->damage->lost_records++;
            recovery->damage->overflowed = true;
        }
    }
}

/* The summarised part of the log. */

/* Gives the bytes of a segment's summary, or NULL if it is bad. */
WAITS static const uint8_t *load_summary(struct recovery *recovery, uint64_t position,
                                         struct frame *summary)
{
    struct log *log = recovery->log;
    const struct geometry *geometry = &log->geometry;
    if (position < recovery->chunk_from || position >= recovery->chunk_end) {
        uint64_t blocks =
            min_u64(log->summarised - position, geometry->ring_blocks - log_slot(log, position));
        uint64_t count = min_u64(blocks / geometry->segment_blocks,
                                 SUMMARY_CHUNK_BYTES / geometry->summary_bytes);
        (void)copy_read_around_faults(log, leading_side(log), recovery->chunk,
                                      count * geometry->summary_bytes,
                                      geometry_summary_offset(geometry, position));
        recovery->chunk_from = position;
        recovery->chunk_end = position + count * geometry->segment_blocks;
    }
    uint64_t index = (position - recovery->chunk_from) / geometry->segment_blocks;
    const uint8_t *bytes = recovery->chunk + index * geometry->summary_bytes;
    *summary = (struct frame){.kind = FRAME_SUMMARY, .position = position};
    return frame_decode(summary, &log->super, bytes) ? bytes : NULL;
}

/* The records of one segment, newest first. */
struct chain {
    uint16_t places[MAX_SEGMENT_BLOCKS];
    size_t count;
    uint64_t before; /* the record before them all */
    bool broken;
};

/* Following the links backwards passes over whatever an earlier run left in the gaps. */
WAITS static void follow_chain(struct recovery *recovery, uint64_t position, uint64_t last,
                               struct chain *chain)
{
    struct log *log = recovery->log;
    (void)load_segment(log, &recovery->segment, position);
    chain->count = 0;
    chain->broken = false;
    uint64_t at = min_u64(last, position + log->geometry.segment_blocks - 1);
    while (at >= position) {
        struct frame header;
        if (header_at(log, &recovery->segment, at, &header)) {
            chain->places[chain->count++] = (uint16_t)(at - position);
            at = header.previous;
        } else {
            chain->broken = true;
            at--;
        }
    }
    chain->before = at;
}

static uint64_t *last_record_of(struct recovery *recovery, uint64_t position)
{
    const struct log *log = recovery->log;
    return &recovery->last_records[log_slot(log, position) / log->geometry.segment_blocks];
}

/* Works back from the next good summary to this bad one. */
WAITS static void find_last_records(struct recovery *recovery, uint64_t position)
{
    struct log *log = recovery->log;
    uint64_t blocks = log->geometry.segment_blocks;
    struct frame summary;
    uint64_t end = position + blocks;
    while (end < log->summarised && !load_summary(recovery, end, &summary))
        end += blocks;
    recovery->last_records_end = end;

    uint64_t last = end < log->summarised ? summary.previous : log->super.last_summarised;
    for (uint64_t at = end - blocks; at > position; at -= blocks) {
        struct chain chain;
        *last_record_of(recovery, at) = last;
        follow_chain(recovery, at, last, &chain);
        last = chain.before;
    }
    *last_record_of(recovery, position) = last;
}

WAITS static bool take_mirrors_summary(struct recovery *recovery, uint64_t position,
                                       struct frame *summary)
{
    struct log *log = recovery->log;
    *summary = (struct frame){.kind = FRAME_SUMMARY, .position = position};
    return pair_is_whole(log) &&
           copy_read(log, SIDE_MIRROR, recovery->rebuilt, log->geometry.summary_bytes,
                     geometry_summary_offset(&log->geometry, position)) == 0 &&
           frame_decode(summary, &log->super, recovery->rebuilt);
}

WAITS static void rebuild_summary(struct recovery *recovery, uint64_t position,
                                  struct frame *summary)
{
    recovery->damage->bad_summaries++;
    if (take_mirrors_summary(recovery, position, summary))
        return;
    if (position >= recovery->last_records_end)
        find_last_records(recovery, position);
    struct chain chain;
    follow_chain(recovery, position, *last_record_of(recovery, position), &chain);
    recovery->damage->lost_records += chain.broken;

    *summary =
        (struct frame){.kind = FRAME_SUMMARY, .position = position, .previous = chain.before};
    while (chain.count > 0) {
        struct frame header;
        uint64_t at = position + chain.places[--chain.count];
        if (header_at(recovery->log, &recovery->segment, at, &header))
            add_to_summary(recovery, &header, summary, recovery->rebuilt);
    }
}

WAITS static int walk_summaries(struct recovery *recovery)
{
    struct log *log = recovery->log;
    const struct geometry *geometry = &log->geometry;
    int result = 0;
    for (uint64_t at = log->tail; at < log->summarised && !result; at += geometry->segment_blocks) {
        struct frame summary;
        const uint8_t *bytes = load_summary(recovery, at, &summary);
        if (!bytes)
            rebuild_summary(recovery, at, &summary);
        if (recovery->apply) {
            apply_summary(recovery, &summary, bytes ? bytes : recovery->rebuilt);
        } else if (!bytes) {
            frame_encode(&summary, &log->super, recovery->rebuilt);
            struct io_request request = {IO_WRITE, geometry_summary_offset(geometry, at),
                                         geometry->summary_bytes, recovery->rebuilt, 0};
            result = log_write(log, &request, 1, true);
        }
    }
    return result;
}

/* The span after it. */

/* Finds this run's next header at or after `*at`, and moves `*at` past its record. */
static bool next_header(const struct log *log, const struct segment *segment, uint64_t *at,
                        struct frame *header)
{
    for (; *at < segment->position + log->geometry.segment_blocks; ++*at) {
        if (header_at(log, segment, *at, header) && header->run == log->super.run) {
            *at += 1U + header->blocks;
            return true;
        }
    }
    return false;
}

/* What cannot be read may hold commits, so it must not pass for the end of the log. */
WAITS static void load_span_segment(struct recovery *recovery, struct segment *segment,
                                    uint64_t position)
{
    struct log *log = recovery->log;
    bool is_read = load_segment(log, segment, position);
    salvage_overlay(log, segment->bytes, position);
    /* A mirror that lagged cannot vouch for what the cache had beyond it. */
    if (pair_is_whole(log) && merge_from_mirror(log, segment->bytes, position))
        is_read = is_read || !log->pair.lagged;
    if (!is_read)
        recovery->damage->lost_records++;
}

/* Looks through the rest of the span, the first time that a record is in doubt. */
WAITS static uint64_t horizon(struct recovery *recovery, uint64_t at)
{
    const struct log *log = recovery->log;
    const struct segment *segment = &recovery->segment;
    while (!recovery->horizon_is_final) {
        struct frame header;
        while (next_header(log, segment, &at, &header))
            recovery->horizon =
                max_u64(recovery->horizon, frame_durable_on(&header, log->pair.recovers_mirror));
        recovery->horizon_is_final = at >= recovery->scan_end;
        if (!recovery->horizon_is_final)
            load_span_segment(recovery, &recovery->ahead, at);
        segment = &recovery->ahead;
    }
    return recovery->horizon;
}

bool record_is_whole(const struct superblock *super, const uint8_t *segment,
                     const struct frame *header)
{
    const uint8_t *entries =
        segment + header->position % super->geometry.segment_blocks * BLOCK_BYTES;
    for (uint32_t i = 0; i < header->entries; i++) {
        struct entry entry = entry_decode(entries, i);
        if (entry_has_block(&entry) &&
            !record_has_block(header, super, entries, i, segment + entry.place * BLOCK_BYTES))
            return false;
    }
    return true;
}

/* Invariant 9: a flaw at or below the horizon is damage, and one above it is the log's end. */
WAITS static bool belongs_to_log(struct recovery *recovery, const struct frame *header)
{
    uint64_t last = recovery->log->record.position;
    if (header->previous != last) {
        if (horizon(recovery, header->position) <= last)
            return false;
        recovery->damage->lost_records++;
        /* The loss reaches into what was never durable, so what follows is out of order. */
        if (header->previous > recovery->horizon)
            return false;
    }
    return record_is_whole(&recovery->log->super, recovery->segment.bytes, header) ||
           header->position <= horizon(recovery, header->position);
}

WAITS static bool scan_segment(struct recovery *recovery, uint64_t position)
{
    struct log *log = recovery->log;
    load_span_segment(recovery, &recovery->segment, position);
    log_begin_summary(log, position, log->record.position);
    struct frame *summary = log_summary(log, position);
    uint8_t *bytes = log_summary_bytes(log, position);

    bool goes_on = true;
    struct frame header;
    for (uint64_t at = position; goes_on && next_header(log, &recovery->segment, &at, &header);) {
        goes_on = belongs_to_log(recovery, &header);
        if (goes_on) {
            add_to_summary(recovery, &header, summary, bytes);
            log->record = header;
            log->head = position + log->geometry.segment_blocks;
        }
    }
    apply_summary(recovery, summary, bytes);
    return goes_on;
}

WAITS static void scan_span(struct recovery *recovery)
{
    struct log *log = recovery->log;
    uint64_t blocks = log->geometry.segment_blocks;
    recovery->horizon = log->super.last_durable;
    recovery->scan_end = min_u64(log->summarised + log->geometry.span_segments * blocks,
                                 log->tail + log->geometry.ring_blocks);
    /* The search has been through the rest. */
    if (log->salvage.positions && !pair_is_whole(log))
        recovery->scan_end =
            min_u64(recovery->scan_end, log_segment_start(log, log->salvage.newest) + blocks);
    uint64_t at = log->summarised;
    while (at < recovery->scan_end && scan_segment(recovery, at))
        at += blocks;
    if (log->record.position < recovery->horizon)
        recovery->damage->lost_records++;
}

WAITS static int run_recovery(struct recovery *recovery)
{
    struct log *log = recovery->log;
    struct context *context = log->context;
    const struct geometry *geometry = &log->geometry;
    uint64_t all_summaries = geometry->summary_bytes * geometry->segment_count;
    unsigned allocations = context->allocation_count;
    recovery->segment.bytes = log->buffer;
    recovery->ahead.bytes = log->buffer + geometry->segment_blocks * BLOCK_BYTES;
    recovery->chunk = context_allocate(context, min_u64(SUMMARY_CHUNK_BYTES, all_summaries));
    recovery->rebuilt = context_allocate(context, geometry->summary_bytes);
    recovery->last_records = context_allocate(context, geometry->segment_count * sizeof(uint64_t));

    int result = context->out_of_memory ? -ENOMEM : walk_summaries(recovery);
    if (result == 0 && recovery->apply && log->super.state == CACHE_RUNNING)
        scan_span(recovery);
    context_release_since(context, allocations);
    return result;
}

WAITS int log_recover(struct log *log, entry_fn *apply, void *argument, struct log_damage *damage)
{
    log->record.position = log->super.last_summarised;
    int result = salvage_search(log, damage);
    if (result == 0)
        result = run_recovery(
            &(struct recovery){.log = log, .apply = apply, .argument = argument, .damage = damage});
    log->written = log->durable = log->buffered_from = log->head;
    log->last_durable_record = log->record.position;
    follower_reset(log, log->head, log->record.position);
    log_assert_order(log);
    return result;
}

WAITS int log_resume(struct log *log, const struct log_damage *damage)
{
    /* Invariants 36 and 32 again, since the checkpoint will pass them. */
    int result = merge_reconcile(log, damage->lost_records > 0);
    if (result == 0)
        result = salvage_settle(log, damage);
    if (result == 0 && damage->bad_summaries)
        result = run_recovery(&(struct recovery){.log = log, .damage = &(struct log_damage){0}});
    if (result)
        return result;
    superblock_set_features(&log->super, (log->super.features & FEATURE_MIRROR) |
                                             (log->parking.taken ? FEATURE_PARKING : 0));
    log->super.has_tags = true;
    uint64_t former_run = log->super.run;
    /* Invariant 10: records beyond the end belong to a run that is over. */
    log->super.run = log->context->env->random(log->context->env);
    log_publish_run(log, former_run);
    log->resumed = true;
    result = log_checkpoint(log, log->tail);
    for (enum side side = 0; side < SIDES && result == 0; side++)
        result = log->pair.returning[side] ? pair_take_back(log, side) : 0;
    return result;
}
