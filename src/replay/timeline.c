#include "replay/replay.h"

#include "base/units.h"

static void double_step(struct timeline *timeline)
{
    for (unsigned i = 0; i < timeline->count; i++)
        timeline->peaks[i / 2] = max_u64(timeline->peaks[i], i % 2 ? timeline->peaks[i / 2] : 0);
    timeline->count -= timeline->count / 2;
    timeline->step *= 2;
}

void timeline_add(struct timeline *timeline, uint64_t time, uint64_t value)
{
    while (time / timeline->step >= TIMELINE_POINTS)
        double_step(timeline);

    uint64_t point = time / timeline->step;
    for (; timeline->count <= point; timeline->count++)
        timeline->peaks[timeline->count] = timeline->count < point ? timeline->latest : 0;
    timeline->peaks[point] = max_u64(timeline->peaks[point], value);
    timeline->latest = value;
}

uint64_t timeline_peak(const struct timeline *timeline)
{
    uint64_t peak = 0;
    for (unsigned i = 0; i < timeline->count; i++)
        peak = max_u64(peak, timeline->peaks[i]);
    return peak;
}
