/*
 * A run grows only by requests that touch it, so neither random nor strided requests, nor rewriting
 * one place, can build one up. A request that overtakes others starts a piece of its own, which
 * borrows the length of the run behind it until the late requests join the two.
 */
#include "policy/streams.h"

#include <stdbool.h>
#include <string.h>

#include "base/units.h"

/* How many requests of its own size a request may overtake: twice a connection's threads. */
#define OVERTAKEN_REQUESTS 32U
/* Each request of a run lets it outlast this many other requests, up to the limit. */
#define GRACE_PER_REQUEST 32U
#define GRACE_LIMIT 2048U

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
    /* A piece longer than requests can overtake is an earlier pass, not a part of this one. */
    if (near.after && (near.after->lead_bytes || near.after->requests <= OVERTAKEN_REQUESTS)) {
        run.end = near.after->end;
        run.requests += near.after->requests;
        *near.after = (struct stream){0};
    }
    run.expiry = ++streams->clock + min_u64(run.requests * GRACE_PER_REQUEST, GRACE_LIMIT);
    *entry = run;
    return held_bytes;
}

void streams_interrupt(struct streams *streams)
{
    if (streams->clock)
        memset(streams, 0, sizeof(*streams));
}
