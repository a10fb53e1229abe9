#include "engine/forecast.h"

/* Waking the committer, and being woken by it. */
#define HAND_OFF_TIME (150 * MICROSECOND)
#define MEAN_WRITES 16

bool forecast_write_ended(struct forecast *forecast)
{
    forecast->open = true;
    return forecast->saving > 0;
}

void forecast_request_came(struct forecast *forecast, bool is_flush, uint64_t pause,
                           const struct log *log)
{
    if (!forecast->open)
        return;
    forecast->open = false;
    uint64_t commit_time = log->commit_time;
    uint64_t overlap = min_u64(pause, commit_time);
    /* A gap that need not allow for an uncertain pause is shorter, and seldom missed. */
    uint64_t gain = overlap + (spacing_mean_gap(log) > 0 ? commit_time / 2 : 0);
    /* A needless commit holds up the next one, or at least wears the cache. */
    uint64_t loss = max_u64(commit_time - overlap, commit_time / 4);
    int64_t saving = is_flush ? (int64_t)gain : -(int64_t)loss;
    forecast->saving += (saving - (int64_t)HAND_OFF_TIME - forecast->saving) / MEAN_WRITES;
}
