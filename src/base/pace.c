#include "base/pace.h"

#include <math.h>
#include <stdio.h>

#include "base/human.h"
#include "base/units.h"

#define SAMPLE_TIME (100 * MILLISECOND)
/* Destaging advances in steps, one for each flush. The estimate has to look back over several. */
#define MEMORY_SECONDS 30.0
#define LONGEST_ESTIMATE_SECONDS (365 * 86400.0)

void pace_note(struct pace *pace, uint64_t now, uint64_t done, uint64_t total)
{
    if (!pace->begun || done < pace->sampled_done) {
        pace->begun = true;
        pace->sampled_at = now;
        pace->sampled_done = done;
    }
    pace->done = done;
    pace->total = total;
    if (now - pace->sampled_at < SAMPLE_TIME)
        return;

    double seconds = (double)(now - pace->sampled_at) / SECOND;
    double kept = exp(-seconds / MEMORY_SECONDS);
    pace->recent_done = pace->recent_done * kept + (double)(done - pace->sampled_done);
    pace->recent_seconds = pace->recent_seconds * kept + seconds;
    pace->sampled_at = now;
    pace->sampled_done = done;
}

static double per_second(const struct pace *pace)
{
    return pace->recent_seconds > 0 ? pace->recent_done / pace->recent_seconds : 0;
}

uint64_t pace_time_left(const struct pace *pace)
{
    if (pace->total == 0)
        return NEVER;
    if (pace->done >= pace->total)
        return 0;
    double left = (double)(pace->total - pace->done);
    if (left >= per_second(pace) * LONGEST_ESTIMATE_SECONDS)
        return NEVER;
    return (uint64_t)ceil(left / per_second(pace)) * SECOND;
}

unsigned pace_percent(const struct pace *pace)
{
    if (pace->total == 0)
        return 0;
    if (pace->done >= pace->total)
        return 100;
    return (unsigned)fmin(99, 100 * (double)pace->done / (double)pace->total);
}

const char *pace_describe(const struct pace *pace, char text[PACE_TEXT_BYTES])
{
    struct human (*amount)(uint64_t) = pace->counts_items ? human_count : human_bytes;
    struct human rate = amount((uint64_t)per_second(pace));
    uint64_t left = pace_time_left(pace);

    if (pace->total == 0)
        (void)snprintf(text, PACE_TEXT_BYTES, "%s, %s/s", amount(pace->done).text, rate.text);
    else if (left == 0)
        (void)snprintf(text, PACE_TEXT_BYTES, "100%%, %s", amount(pace->total).text);
    else
        (void)snprintf(text, PACE_TEXT_BYTES, "%u%%, %s of %s, %s/s, %s left", pace_percent(pace),
                       amount(pace->done).text, amount(pace->total).text, rate.text,
                       left == NEVER ? "unknown time" : human_time(left).text);
    return text;
}
