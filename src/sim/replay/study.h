/* The bare disk and each policy at each cache size, run side by side, and the best of them. */
#ifndef DCD_SIM_REPLAY_STUDY_H
#define DCD_SIM_REPLAY_STUDY_H

#include "sim/replay/replay.h"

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
