/* One run of a trace on modelled disks and a virtual clock: through the engine, or bare. */
#ifndef DCD_SIM_REPLAY_REPLAY_H
#define DCD_SIM_REPLAY_REPLAY_H

#include "base/settings.h"
#include "policy/policy.h"
#include "sim/replay/figures.h"
#include "sim/replay/player.h"
#include "sim/replay/timed.h"
#include "sim/replay/timeline.h"

/*
 * Little in themselves, but they decide what a rotating disk does: with none, a write that follows
 * the last one finds its place still under the head, and does not wait for a rotation.
 */
#define USUAL_NBD_ROUND_TRIP (30 * MICROSECOND)
#define USUAL_DEVICE_ROUND_TRIP (20 * MICROSECOND)

/* What all the runs of a study have in common. */
struct rig {
    const struct trace *trace;
    union disk_model data_disk, cache_disk;
    bool one_disk; /* the cache lies at the start of the data disk */
    unsigned depth;
    bool synchronous;
    uint64_t nbd_round_trip; /* from a client to dcd. The bare disk has none */
    uint64_t device_round_trip;
};

struct run {
    /* What to try. With `cache_bytes` 0, the bare disk. */
    uint64_t cache_bytes;
    struct settings settings;

    /* What came of it, from the first request to the end of the final drain. */
    uint64_t figures[FIGURE_COUNT];
    struct responses responses;
    struct timeline dirty;
    struct hit_curve hit_curve;
    uint64_t hot_bytes, dirty_limit_bytes;
};

/* Progress is in requests, flushes included. Runs may go on in several threads at once. */
int replay_run(const struct rig *rig, struct run *run, dcd_progress_fn *progress, void *context,
               struct dcd_error *error);
/* The most memory that the run can take, near enough. */
uint64_t replay_memory_needed(const struct rig *rig, const struct run *run);

#endif
