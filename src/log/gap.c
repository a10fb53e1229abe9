/*
 * A gap covers what passes under the head in three stretches of time: the idle time, which is
 * known; the fill, which is guessed from the last ones; and a margin for the way to the disk.
 *
 * As the margin grows, a commit's latency stays near a whole rotation, falls off a cliff where the
 * record lands ahead of the head, and then climbs slowly. So margins are tried on a ladder, a slice
 * of commits each: first from the top down to the cliff, then now and again beside the best one.
 *
 * A rotation is measured as the latency of a commit with no gap. A slice lasts a few rotations, so
 * a bad margin is tried on a few commits and a good one on many.
 */
#include "log/gap.h"

#define RUNGS 29 /* the last is longer than any disk's rotation */
#define MARGIN_UNIT (25 * MICROSECOND)
#define FIRST_SLICE_COMMITS 12
#define SLICE_ROTATIONS 12
#define SURVEY_SLICE_ROTATIONS 3
#define LOST_TRIAL_ROTATIONS 2 /* a margin that falls this far behind the best one has lost */
#define MIN_SLICE_COMMITS 6
#define MAX_SLICE_COMMITS 256
#define MAX_HOLD_SLICES 6   /* between trials */
#define MAX_PLAIN_SLICES 63 /* between surveys, while no gap pays */
/* Longer waits say nothing about the gap: the disk had other work. */
#define LONGEST_WAIT_ROTATIONS 2
/* Every hard disk lies between these: 500 MB/s and 20 MB/s. */
#define MIN_BLOCK_TIME (8 * MICROSECOND)
#define MAX_BLOCK_TIME (200 * MICROSECOND)

enum phase {
    PHASE_SURVEY,
    PHASE_HOLD,
    PHASE_TRIAL
};

enum trial {
    TRIAL_UP,
    TRIAL_DOWN,
    TRIAL_PLAIN,
    TRIAL_FAR,
    TRIAL_KINDS
};

/* A cost is a mean latency, less the records' own transfer, plus the work that is owed. */
struct gap_tuner {
    uint32_t step_blocks, max_blocks;
    uint64_t margins[RUNGS]; /* ascending; rung 0 leaves no gap at all */

    double passed_time, passed_blocks; /* decaying sums, which give the platter's speed */
    uint64_t fill_mean, fill_deviation;
    uint64_t pause; /* the mean of all in a commit's period that no gap can shorten */

    uint64_t rotation; /* 0 until the first slice has ended */
    unsigned best;
    uint64_t best_cost;

    enum phase phase;
    enum trial trial;
    unsigned held_slices, hold_slices, regular_trials, far_trials;
    unsigned plain_slices; /* before the next survey; it doubles each time that no gap lasts */

    unsigned rung; /* of the slice that is being measured */
    uint64_t commits, cost_sum, pause_sum, misses;
};

struct gap_tuner *gap_create(struct context *context, uint32_t step_blocks, uint32_t max_blocks,
                             uint64_t block_time)
{
    struct gap_tuner *tuner = context_allocate(context, sizeof *tuner);
    if (tuner == NULL)
        return NULL;
    tuner->step_blocks = step_blocks;
    tuner->max_blocks = max_blocks;
    tuner->passed_time = (double)block_time;
    tuner->passed_blocks = 1;

    /* Each margin is a quarter longer than the last. */
    uint64_t units = 1;
    for (unsigned rung = 1; rung < RUNGS; rung++, units += max_u64(units / 4, 1))
        tuner->margins[rung] = units * MARGIN_UNIT;
    return tuner;
}

static uint64_t time_per_block(const struct gap_tuner *tuner)
{
    return clamp_u64((uint64_t)(tuner->passed_time / tuner->passed_blocks), MIN_BLOCK_TIME,
                     MAX_BLOCK_TIME);
}

struct gap_aim gap_choose(const struct gap_tuner *tuner, uint64_t idle, bool at_once)
{
    uint64_t delay = idle + (at_once ? 0 : tuner->fill_mean + tuner->fill_deviation);
    uint64_t blocks = divide_up(delay + tuner->margins[tuner->rung], time_per_block(tuner));
    blocks = round_up(blocks, tuner->step_blocks);
    return (struct gap_aim){
        .blocks = tuner->rung != 0 && blocks <= tuner->max_blocks ? (uint32_t)blocks : 0,
        .rung = (uint8_t)tuner->rung,
        .at_once = at_once,
        .in_reach = delay / time_per_block(tuner) < tuner->max_blocks};
}

static uint64_t blend(uint64_t mean, uint64_t value)
{
    return mean == 0 ? value : (3 * mean + value) / 4;
}

static uint64_t distance(uint64_t a, uint64_t b)
{
    return max_u64(a, b) - min_u64(a, b);
}

/* A longer margin than a rotation could save nothing. */
static unsigned top_rung(const struct gap_tuner *tuner)
{
    unsigned rung = RUNGS - 1;
    while (rung > 1 && tuner->margins[rung] > tuner->rotation)
        rung--;
    return rung;
}

/* A gap wastes space, so it has to save an eighth of a period, and go on saving half of that. */
static uint64_t paying_cost(const struct gap_tuner *tuner)
{
    return tuner->rotation - min_u64((tuner->rotation + tuner->pause) / 8, tuner->rotation);
}

static uint64_t cost_to_beat(const struct gap_tuner *tuner)
{
    return min_u64(tuner->best_cost, paying_cost(tuner));
}

/* Makes the slice's margin the best one if it did better. A longer one must do clearly better. */
static bool challenge(struct gap_tuner *tuner, uint64_t cost)
{
    uint64_t handicap = tuner->rung > tuner->best ? (cost + tuner->pause) / 16 : 0;
    if (cost + handicap >= cost_to_beat(tuner))
        return false;
    tuner->best = tuner->rung;
    tuner->best_cost = cost;
    return true;
}

static void hold(struct gap_tuner *tuner)
{
    tuner->phase = PHASE_HOLD;
    tuner->rung = tuner->best;
}

/* Moves to the rung that the kind of trial names, or holds if there is none. */
static void begin_trial(struct gap_tuner *tuner)
{
    unsigned rung = tuner->best + 1;
    if (tuner->trial == TRIAL_DOWN)
        rung = tuner->best - 1;
    else if (tuner->trial == TRIAL_PLAIN)
        rung = 0;
    else if (tuner->trial == TRIAL_FAR)
        rung = (unsigned)(scatter(++tuner->far_trials) % (top_rung(tuner) + 1));
    hold(tuner);
    if (rung < RUNGS) {
        tuner->phase = PHASE_TRIAL;
        tuner->rung = rung;
    }
}

static void do_without_gap(struct gap_tuner *tuner)
{
    tuner->best = 0;
    tuner->held_slices = 0;
    hold(tuner);
    if (tuner->plain_slices == 0)
        tuner->phase = PHASE_SURVEY;
    tuner->plain_slices = (unsigned)min_u64(2 * tuner->plain_slices + 1, MAX_PLAIN_SLICES);
}

/* The survey takes every other rung. The trials that follow, often at first, try the rest. */
static void end_survey_slice(struct gap_tuner *tuner, uint64_t cost)
{
    unsigned next = tuner->rung > 2 ? tuner->rung - 2 : 0;
    if (tuner->rung == 0) {
        tuner->best_cost = tuner->rotation;
        next = top_rung(tuner);
    } else if (!challenge(tuner, cost) && tuner->best != 0 && cost >= paying_cost(tuner)) {
        next = 0; /* past the cliff */
    }
    tuner->rung = next;
    if (next == 0 && tuner->best == 0) {
        do_without_gap(tuner);
    } else if (next == 0) {
        tuner->held_slices = tuner->regular_trials = 0;
        tuner->hold_slices = 1;
        hold(tuner);
    }
}

static void end_held_slice(struct gap_tuner *tuner, uint64_t cost, bool often_missed)
{
    tuner->best_cost = blend(tuner->best_cost, cost);
    tuner->held_slices++;
    if (tuner->best == 0) {
        if (tuner->held_slices >= tuner->plain_slices)
            tuner->phase = PHASE_SURVEY;
    } else if (tuner->best_cost >= (paying_cost(tuner) + tuner->rotation) / 2) {
        do_without_gap(tuner);
    } else if (tuner->held_slices >= tuner->hold_slices) {
        tuner->hold_slices += tuner->hold_slices < MAX_HOLD_SLICES;
        tuner->plain_slices = 0;
        tuner->held_slices = 0;
        tuner->trial = (enum trial)(tuner->regular_trials++ % TRIAL_KINDS);
        begin_trial(tuner);
    } else if (often_missed) {
        /* This margin may have won only by luck. */
        tuner->hold_slices = 1;
        tuner->trial = TRIAL_UP;
        begin_trial(tuner);
    }
}

static void end_trial_slice(struct gap_tuner *tuner, uint64_t cost)
{
    if (!challenge(tuner, cost)) {
        hold(tuner);
        return;
    }
    /* Go on the same way while it gets better. From a far rung, the cliff lies below. */
    if (tuner->trial == TRIAL_FAR)
        tuner->trial = TRIAL_DOWN;
    begin_trial(tuner);
}

static void end_slice(struct gap_tuner *tuner)
{
    uint64_t cost = max_u64(tuner->cost_sum / tuner->commits, 1);
    bool often_missed = 3 * tuner->misses > tuner->commits;
    tuner->pause = blend(tuner->pause, tuner->pause_sum / tuner->commits);
    tuner->commits = tuner->cost_sum = tuner->pause_sum = tuner->misses = 0;
    if (tuner->rung == 0)
        tuner->rotation = blend(tuner->rotation, cost);
    if (tuner->phase == PHASE_SURVEY)
        end_survey_slice(tuner, cost);
    else if (tuner->phase == PHASE_HOLD)
        end_held_slice(tuner, cost, often_missed);
    else
        end_trial_slice(tuner, cost);
}

static bool slice_is_over(const struct gap_tuner *tuner)
{
    uint64_t rotations = tuner->phase == PHASE_SURVEY ? SURVEY_SLICE_ROTATIONS : SLICE_ROTATIONS;
    if (tuner->rotation == 0)
        return tuner->commits == FIRST_SLICE_COMMITS;
    if (tuner->rung != tuner->best && (tuner->rung != 0 || tuner->commits >= MIN_SLICE_COMMITS) &&
        tuner->cost_sum >
            tuner->commits * cost_to_beat(tuner) + LOST_TRIAL_ROTATIONS * tuner->rotation)
        return true;
    return tuner->commits == MAX_SLICE_COMMITS ||
           (tuner->commits >= MIN_SLICE_COMMITS && tuner->cost_sum >= rotations * tuner->rotation);
}

/* Between the ends of two commits in one rotation, the head passes just what the log did. */
static void learn_speed(struct gap_tuner *tuner, const struct gap_outcome *outcome)
{
    const double decay = 63.0 / 64;
    uint64_t time = outcome->idle + outcome->fill + outcome->latency;
    uint64_t blocks = outcome->skipped_blocks + outcome->written_blocks;
    if (distance(time, blocks * time_per_block(tuner)) > tuner->rotation / 2)
        return;
    tuner->passed_time = tuner->passed_time * decay + (double)time;
    tuner->passed_blocks = tuner->passed_blocks * decay + (double)blocks;
}

void gap_observe(struct gap_tuner *tuner, struct gap_aim aim, const struct gap_outcome *outcome)
{
    uint64_t longest = LONGEST_WAIT_ROTATIONS *
                       (tuner->rotation != 0 ? tuner->rotation : tuner->margins[RUNGS - 1]);

    /* The odd write that lingers must not widen the gaps of all that follow. */
    if (!aim.at_once) {
        uint64_t fill = min_u64(outcome->fill, longest / LONGEST_WAIT_ROTATIONS);
        uint64_t deviation = distance(fill, tuner->fill_mean);
        tuner->fill_deviation = (15 * tuner->fill_deviation + deviation) / 16;
        tuner->fill_mean = (15 * tuner->fill_mean + fill) / 16;
    }
    if (outcome->disturbed)
        return;
    if (aim.blocks > 0)
        learn_speed(tuner, outcome);
    if (!aim.in_reach || aim.rung != tuner->rung)
        return;
    uint64_t transfer = min_u64(outcome->written_blocks * time_per_block(tuner), outcome->latency);
    tuner->commits++;
    tuner->misses +=
        outcome->latency - transfer > tuner->margins[tuner->rung] + tuner->rotation / 2;
    tuner->cost_sum += min_u64(outcome->latency - transfer, longest);
    tuner->cost_sum += outcome->owed_blocks * time_per_block(tuner);
    tuner->pause_sum += min_u64(outcome->idle + outcome->fill, longest) + transfer;
    if (slice_is_over(tuner))
        end_slice(tuner);
}
