#include "engine/forecast.h"

#include "base/units.h"

/* Waking the committer, and being woken by it. */
#define HAND_OFF_TIME (150 * MICROSECOND)
#define MEAN_WRITES 16

bool forecast_write_ended(struct forecast *forecast)
{
    forecast->open = true;
    return forecast->saving > 0;
}

void forecast_request_came(struct forecast *forecast, bool is_flush, uint64_t pause,
                           uint64_t commit_time)
{
    if (!forecast->open)
        return;
    forecast->open = false;
    uint64_t overlap = min_u64(pause, commit_time);
    /* A needless commit holds up the next one, and even if it is over in time it wears the cache.
     */
    int64_t saving =
        is_flush ? (int64_t)overlap : -(int64_t)max_u64(commit_time - overlap, commit_time / 4);
    forecast->saving += (saving - (int64_t)HAND_OFF_TIME - forecast->saving) / MEAN_WRITES;
}
