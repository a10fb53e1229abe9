/*
 * As the gap grows, a commit's cost stays at a whole rotation, falls off a cliff where the record
 * lands ahead of the head, and then climbs slowly. So gaps are tried on a ladder, a slice of
 * commits each: first from the top down to the cliff, then now and again beside the best one.
 *
 * The only unit of time is the latency of a commit with no gap, here called a turn. A slice lasts
 * a few turns, so a bad gap is tried on a few commits and a good one on many.
 */
#include "log/gap.h"

#include <stdbool.h>

#include "base/units.h"

#define MAX_RUNGS 32
#define FIRST_SLICE_COMMITS 12
#define SLICE_TURNS 12
#define LOST_TRIAL_TURNS 2 /* a gap that falls this far behind the best one has lost */
#define MIN_SLICE_COMMITS 6
#define MAX_SLICE_COMMITS 256
#define HOLD_SLICES 6       /* between trials */
#define MAX_PLAIN_SLICES 63 /* between surveys, while no gap pays */
/* Longer waits say nothing about the gap: the client was idle, or the disk had other work. */
#define LONGEST_WAIT_TURNS 2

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

/* A cost is the mean time from the end of one commit to the end of the next. */
struct gap_tuner {
    uint32_t gaps[MAX_RUNGS]; /* ascending, from 0 */
    unsigned rung_count;

    uint64_t turn;       /* 0 until the first slice has ended */
    uint64_t plain_cost; /* with no gap */
    unsigned best;
    uint64_t best_cost;

    enum phase phase;
    enum trial trial;
    unsigned held_slices, far_trials;
    unsigned plain_slices; /* before the next survey; it doubles each time that no gap lasts */

    unsigned rung; /* of the slice that is being measured */
    uint64_t commits, latency_sum, pause_sum;
};

struct gap_tuner *gap_create(struct env *env, uint32_t step_blocks, uint32_t max_blocks)
{
    struct gap_tuner *tuner = env->allocate(env, sizeof(*tuner));
    if (tuner == NULL)
        return NULL;

    /* Each rung is a quarter wider than the last. */
    tuner->rung_count = 1;
    for (uint64_t steps = 1; steps * step_blocks <= max_blocks && tuner->rung_count < MAX_RUNGS;
         steps += max_u64(steps / 4, 1))
        tuner->gaps[tuner->rung_count++] = (uint32_t)(steps * step_blocks);
    return tuner;
}

void gap_destroy(struct gap_tuner *tuner, struct env *env)
{
    env->release(env, tuner);
}

uint32_t gap_next(struct gap_tuner *tuner)
{
    return tuner->gaps[tuner->rung];
}

uint32_t gap_best(const struct gap_tuner *tuner)
{
    return tuner->gaps[tuner->best];
}

static uint64_t blend(uint64_t mean, uint64_t value)
{
    return mean == 0 ? value : (3 * mean + value) / 4;
}

/* A gap wastes space, so it has to save a third of the time, and go on saving half of that. */
static uint64_t paying_cost(const struct gap_tuner *tuner)
{
    return tuner->plain_cost * 2 / 3;
}

static uint64_t cost_to_beat(const struct gap_tuner *tuner)
{
    return min_u64(tuner->best_cost, paying_cost(tuner));
}

/* Makes the slice's gap the best one if it did better. A wider gap must do clearly better. */
static bool challenge(struct gap_tuner *tuner, uint64_t cost)
{
    uint64_t handicap = tuner->rung > tuner->best ? cost / 16 : 0;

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
    tuner->held_slices = 0;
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
        rung = (unsigned)(scatter(++tuner->far_trials) % tuner->rung_count);
    hold(tuner);
    if (rung < tuner->rung_count) {
        tuner->phase = PHASE_TRIAL;
        tuner->rung = rung;
    }
}

static void do_without_gap(struct gap_tuner *tuner)
{
    tuner->best = 0;
    hold(tuner);
    if (tuner->plain_slices == 0)
        tuner->phase = PHASE_SURVEY;
    tuner->plain_slices = (unsigned)min_u64(2 * tuner->plain_slices + 1, MAX_PLAIN_SLICES);
}

/* The survey takes every other rung. The trials that follow it try those in between. */
static void end_survey_slice(struct gap_tuner *tuner, uint64_t cost)
{
    unsigned next = tuner->rung > 2 ? tuner->rung - 2 : 0;

    if (tuner->rung == 0) {
        tuner->best_cost = tuner->plain_cost;
        next = tuner->rung_count - 1;
    } else if (!challenge(tuner, cost) && tuner->best != 0 && cost >= paying_cost(tuner)) {
        next = 0; /* past the cliff */
    }
    tuner->rung = next;
    if (next == 0 && tuner->best == 0) {
        do_without_gap(tuner);
    } else if (next == 0) {
        tuner->trial = TRIAL_DOWN;
        begin_trial(tuner);
    }
}

static void end_held_slice(struct gap_tuner *tuner, uint64_t cost)
{
    tuner->best_cost = blend(tuner->best_cost, cost);
    tuner->held_slices++;
    if (tuner->best == 0) {
        if (tuner->held_slices >= tuner->plain_slices)
            tuner->phase = PHASE_SURVEY;
    } else if (tuner->best_cost >= (paying_cost(tuner) + tuner->plain_cost) / 2) {
        do_without_gap(tuner);
    } else if (tuner->held_slices == HOLD_SLICES) {
        tuner->plain_slices = 0;
        tuner->trial = (enum trial)((tuner->trial + 1) % TRIAL_KINDS);
        begin_trial(tuner);
    }
}

static void end_trial_slice(struct gap_tuner *tuner, uint64_t cost)
{
    if (!challenge(tuner, cost)) {
        hold(tuner);
        return;
    }
    /* Go on the same way while it gets better. From a far gap, the cliff lies below. */
    if (tuner->trial == TRIAL_FAR)
        tuner->trial = TRIAL_DOWN;
    begin_trial(tuner);
}

static void end_slice(struct gap_tuner *tuner)
{
    uint64_t latency = max_u64(tuner->latency_sum / tuner->commits, 1);
    uint64_t cost = latency + tuner->pause_sum / tuner->commits;

    tuner->commits = tuner->latency_sum = tuner->pause_sum = 0;
    if (tuner->rung == 0) {
        tuner->turn = blend(tuner->turn, latency);
        /* It falls at once: other work on the disk must not make a useless gap look good. */
        tuner->plain_cost = min_u64(blend(tuner->plain_cost, cost), cost);
    }
    if (tuner->phase == PHASE_SURVEY)
        end_survey_slice(tuner, cost);
    else if (tuner->phase == PHASE_HOLD)
        end_held_slice(tuner, cost);
    else
        end_trial_slice(tuner, cost);
}

static bool slice_is_over(const struct gap_tuner *tuner)
{
    uint64_t spent = tuner->latency_sum + tuner->pause_sum;

    if (tuner->turn == 0)
        return tuner->commits == FIRST_SLICE_COMMITS;
    if (tuner->rung != tuner->best && (tuner->rung != 0 || tuner->commits >= MIN_SLICE_COMMITS) &&
        spent > tuner->commits * cost_to_beat(tuner) + LOST_TRIAL_TURNS * tuner->turn)
        return true;
    return tuner->commits == MAX_SLICE_COMMITS ||
           (tuner->commits >= MIN_SLICE_COMMITS && tuner->latency_sum >= SLICE_TURNS * tuner->turn);
}

void gap_observe(struct gap_tuner *tuner, uint32_t gap_blocks, uint64_t blocks, uint64_t pause,
                 uint64_t latency)
{
    /* Leave out a commit from before the slice, and one whose time is mostly its own transfer. */
    if (gap_blocks != tuner->gaps[tuner->rung] || blocks > 2 * tuner->gaps[tuner->rung_count - 1])
        return;

    uint64_t longest = LONGEST_WAIT_TURNS * (tuner->turn != 0 ? tuner->turn : latency);
    tuner->commits++;
    tuner->latency_sum += min_u64(latency, longest);
    tuner->pause_sum += min_u64(pause, longest);
    if (slice_is_over(tuner))
        end_slice(tuner);
}
