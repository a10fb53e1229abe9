/*
 * Issues a trace's requests at their times, up to `depth` at once. When that many are waiting, the
 * rest of the trace is put off, as the programs that made it would have been.
 */
#ifndef DCD_REPLAY_PLAYER_H
#define DCD_REPLAY_PLAYER_H

#include "base/env.h"
#include "replay/replay.h"

struct playing {
    const struct trace *trace;
    unsigned depth;
    bool synchronous; /* every write is FUA */
    /* The way to the server and back, for a request with no data; or 0 if there is no server. */
    uint64_t round_trip;

    /* Does one request, which is never empty and never has TRACE_FLUSH_FIRST. */
    int (*serve)(void *context, const struct trace_request *request);
    /* Told before each request how many went before. A failure stops the playing. */
    int (*watch)(void *context, uint64_t position);
    void *context;
};

/* Returns once every request is answered, with the first failure. */
int play_trace(struct env *env, const struct playing *playing, struct responses *responses);

#endif
