/* Plays a trace on modelled disks, to find the cache size and the policy that suit it. */
#ifndef DCD_REPLAY_REPLAY_H
#define DCD_REPLAY_REPLAY_H

#include <stdbool.h>
#include <stdint.h>

#include "base/histogram.h"
#include "base/settings.h"
#include "policy/policy.h"
#include "replay/trace/trace.h"
#include "sim/model/model.h"

/*
 * The numbers that a run yields. The table, the JSON and the page all take their names from here.
 */

enum run_figure {
    FIGURE_READ_MEAN,
    FIGURE_READ_P99,
    FIGURE_WRITE_MEAN,
    FIGURE_WRITE_P99,
    FIGURE_FLUSH_MEAN,
    FIGURE_FLUSH_P99,
    FIGURE_RESPONSE_MEAN,
    FIGURE_DELAY,
    FIGURE_STALLED_WRITES,
    FIGURE_ABSORBED_WRITES,
    FIGURE_ABSORBED_BYTES,
    FIGURE_READ_HITS,
    FIGURE_PEAK_DIRTY,
    FIGURE_CACHE_WRITTEN,
    FIGURE_DATA_READS,
    FIGURE_DATA_WRITES,
    FIGURE_DATA_WRITTEN,
    FIGURE_DATA_SERVICE,
    FIGURE_DATA_BUSY,
    FIGURE_DRAIN,
    FIGURE_COUNT
};

enum run_unit {
    RUN_TIME,
    RUN_ITEMS,
    RUN_BYTES
};

struct run_figure_info {
    const char *key;
    const char *heading[2]; /* in two short lines */
    const char *meaning;
    enum run_unit unit;
    bool needs_cache;
    bool more_is_better;
};

extern const struct run_figure_info run_figures[FIGURE_COUNT];

/* The peaks of a quantity over a time that is not known in advance, in fixed memory. */

#define TIMELINE_POINTS 512

/* Starts as {.step = a time above 0}. The step doubles whenever the points run out. */
struct timeline {
    uint64_t step;
    unsigned count;
    uint64_t latest;
    uint64_t peaks[TIMELINE_POINTS];
};

/* Times never fall. A step without a sample keeps the value from before it. */
void timeline_add(struct timeline *timeline, uint64_t time, uint64_t value);
uint64_t timeline_peak(const struct timeline *timeline);

/* One run of a trace on modelled disks and a virtual clock: through the engine, or bare. */

/*
 * Little in themselves, but they decide what a rotating disk does: with none, a write that follows
 * the last one finds its place still under the head, and does not wait for a rotation.
 */
#define USUAL_NBD_ROUND_TRIP (30 * MICROSECOND)
#define USUAL_DEVICE_ROUND_TRIP (20 * MICROSECOND)

#define DISK_MODEL_NAMES "hdd, hdd5400, ssd, c2200a or hp97560"

/* Room for any model's description. */
union disk_model {
    struct model_spec spec;
    struct hp_disk hp;
};

/* Gives false for a name that is not among DISK_MODEL_NAMES. */
bool disk_model_find(const char *name, union disk_model *model);

#define PLAYER_MAX_DEPTH 256

struct responses {
    struct histogram reads, writes, flushes; /* zeroing counts as a write, and a trim as nothing */
    uint64_t delay;                          /* by how much the trace's end was put off */
};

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

/* The bare disk and each policy at each cache size, run side by side, and the best of them. */

#define STUDY_MAX_SIZES 16
#define STUDY_MAX_JOBS 64

struct study {
    struct rig rig;
    struct settings settings;
    bool every_policy;                     /* or only that of the settings */
    uint64_t cache_sizes[STUDY_MAX_SIZES]; /* ascending */
    size_t size_count;
    unsigned jobs; /* the most runs at once; fewer if memory is short */

    /* The results. Free them with study_free, even after a failure. */
    struct run *bare;
    struct run *runs; /* by size, then by policy */
    size_t run_count;
};

/* `progress` may be NULL. It is called on the caller's thread, with requests over all the runs. */
int study_run(struct study *study, dcd_progress_fn *progress, void *context,
              struct dcd_error *error);
void study_free(struct study *study);

/*
 * A run is judged by its mean response time and the data disk's busy time, each against the best
 * of any run. This is the smallest cache that comes within 10% of the best verdict, with the
 * policy that does best there. The settings' own policy is kept unless another beats it by 2%.
 */
const struct run *study_recommendation(const struct study *study);

#endif
