/*
 * A run grows only by requests that touch it, so neither random nor strided requests, nor rewriting
 * one place, can build one up. A request that overtakes others starts a piece of its own, which
 * borrows the length of the run behind it until the late requests join the two.
 */
#include "volume/streams.h"

#include <stdbool.h>

#include "base/units.h"

/* How many requests of its own size a request may overtake: twice a connection's threads. */
#define OVERTAKEN_REQUESTS 32U
/* Each request of a run lets it outlast this many other requests, up to the limit. */
#define GRACE_PER_REQUEST 32U
#define GRACE_LIMIT 2048U
#define COPY_REQUEST_BYTES (64 * KIB)
#define COPY_STRETCH_BYTES MIB

struct neighbours {
    struct stream *before; /* the run that the request continues */
    struct stream *after;  /* the run that starts where it ends */
    struct stream *stalest;
    uint64_t lead_bytes; /* of the longest run that it may have overtaken */
};

static uint64_t run_bytes(const struct stream *run)
{
    return run->lead_bytes + run->end - run->start;
}

/* Not the sum of the two, or pieces that never join would add up to a stream. */
static uint64_t loan_bytes(const struct stream *run)
{
    return max_u64(run->lead_bytes, run->end - run->start);
}

static bool continues(const struct stream *run, uint64_t offset, uint64_t end)
{
    return run->start <= offset && offset <= run->end && run->end < end;
}

static bool overtakes(const struct stream *run, uint64_t offset, uint64_t end)
{
    return run->requests > 1 && offset > run->end &&
           offset - run->end <= OVERTAKEN_REQUESTS * (end - offset);
}

static struct neighbours find_neighbours(struct streams *streams, uint64_t offset, uint64_t end)
{
    struct neighbours near = {.stalest = streams->table};
    for (struct stream *run = streams->table; run < streams->table + STREAM_COUNT; run++) {
        if (run->expiry < near.stalest->expiry)
            near.stalest = run;
        if (!run->requests)
            continue;
        /* Of two passes over one range, the one under way is the one used last. */
        if (continues(run, offset, end) && (!near.before || run->expiry > near.before->expiry))
            near.before = run;
        else if (run->start == end)
            near.after = run;
        else if (overtakes(run, offset, end))
            near.lead_bytes = max_u64(near.lead_bytes, loan_bytes(run));
    }
    return near;
}

uint64_t streams_note(struct streams *streams, uint64_t offset, uint64_t bytes)
{
    struct neighbours near = find_neighbours(streams, offset, offset + bytes);
    struct stream run = {.start = offset, .end = offset, .lead_bytes = near.lead_bytes};
    struct stream *entry = near.stalest;
    if (near.before) {
        entry = near.before;
        run = *entry;
    }
    uint64_t held_bytes = run_bytes(&run);
    run.end = offset + bytes;
    run.requests++;
    run.unflushed_bytes += bytes;
    streams->unflushed_bytes += bytes;
    /* A piece longer than requests can overtake is an earlier pass, not a part of this one. */
    if (near.after && (near.after->lead_bytes || near.after->requests <= OVERTAKEN_REQUESTS)) {
        run.end = near.after->end;
        run.requests += near.after->requests;
        run.unflushed_bytes += near.after->unflushed_bytes;
        *near.after = (struct stream){0};
    }
    run.expiry = ++streams->clock + min_u64(run.requests * GRACE_PER_REQUEST, GRACE_LIMIT);
    *entry = run;
    return held_bytes;
}

/* A flush that closely follows a run's requests, with nothing else to cover, is the run's own. */
static bool is_a_copy(const struct streams *streams, const struct stream *run)
{
    bool others_wrote = streams->unflushed_bytes > run->unflushed_bytes;
    bool has_large_requests = run->end - run->start >= run->requests * COPY_REQUEST_BYTES;
    return run->unflushed_bytes == 0 || run->unflushed_bytes >= COPY_STRETCH_BYTES ||
           (others_wrote && has_large_requests);
}

void streams_interrupt(struct streams *streams)
{
    for (struct stream *run = streams->table; run < streams->table + STREAM_COUNT; run++) {
        if (!is_a_copy(streams, run))
            *run = (struct stream){0};
        run->unflushed_bytes = 0;
    }
    streams->unflushed_bytes = 0;
}

void streams_interrupt_at(struct streams *streams, uint64_t offset)
{
    for (struct stream *run = streams->table; run < streams->table + STREAM_COUNT; run++)
        if (run->start <= offset && offset < run->end)
            *run = (struct stream){0};
}
