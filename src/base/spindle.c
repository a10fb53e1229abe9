#include "base/spindle.h"

/* Some twelve rotations, so that the seeks between shifts cost about a tenth. */
#define SHIFT (100 * MILLISECOND)
/* No wait for a step is longer, though that may itself wait for a device that has stalled. */
#define LONGEST_SHIFT (5 * SHIFT)
/* Less than the seek and the half rotation that it would take to leave, let alone to come back. */
#define GRACE (3 * MILLISECOND)

/* A step that is under way is left to end, and an owner that is expected back is waited for. */
static uint64_t free_at(const struct spindle *spindle)
{
    const struct spindle_use *use = &spindle->uses[spindle->owner];
    if (use->running > 0)
        return spindle->began_at + LONGEST_SHIFT;
    return min_u64(use->ended_at + (use->is_prompt ? GRACE : 0), spindle->shift_end);
}

static bool others_waited_longer(const struct spindle *spindle, uint64_t since)
{
    for (const struct spindle_use *use = spindle->uses; use < spindle->uses + SPINDLE_USERS; use++)
        if (use->waiting > 0 && use->waiting_since < since)
            return true;
    return false;
}

static uint64_t due_at(const struct spindle *spindle, enum spindle_user user, uint64_t now)
{
    const struct spindle_use *use = &spindle->uses[user];
    bool owns = user == spindle->owner;
    /* Clients that only commit now and then are not kept waiting. */
    if (owns ? now < spindle->shift_end : user == SPINDLE_COMMITS && !use->was_ousted)
        return now;
    uint64_t since = use->waiting > 0 ? use->waiting_since : now;
    if (others_waited_longer(spindle, since))
        return since + LONGEST_SHIFT;
    return owns ? now : free_at(spindle);
}

bool spindle_would_wait(const struct spindle *spindle, enum spindle_user user)
{
    uint64_t now = spindle ? context_now(spindle->context) : 0;
    return spindle && due_at(spindle, user, now) > now;
}

WAITS void spindle_begin(struct spindle *spindle, enum spindle_user user)
{
    if (!spindle)
        return;
    struct context *context = spindle->context;
    struct spindle_use *use = &spindle->uses[user];
    assert(context->turns == 0);
    uint64_t now = context_now(context);
    use->is_prompt = use->running > 0 || now <= use->ended_at + GRACE;
    if (use->waiting++ == 0)
        use->waiting_since = now;
    for (uint64_t due; (due = due_at(spindle, user, now)) > now; now = context_now(context))
        context_sleep_until(context, min_u64(due, now + GRACE));
    use->waiting--;
    if (user != spindle->owner) {
        struct spindle_use *last = &spindle->uses[spindle->owner];
        last->was_ousted =
            last->waiting + last->running > 0 || (last->is_prompt && now < last->ended_at + GRACE);
        spindle->owner = user;
        /* The first commit may wait for the drive's cache, so its end starts the clock. */
        spindle->shift_end = now + (user == SPINDLE_COMMITS ? LONGEST_SHIFT : SHIFT);
    }
    if (use->running++ == 0)
        spindle->began_at = now;
}

void spindle_end(struct spindle *spindle, enum spindle_user user)
{
    if (!spindle)
        return;
    uint64_t now = context_now(spindle->context);
    spindle->uses[user].running--;
    spindle->uses[user].ended_at = now;
    if (user == spindle->owner)
        spindle->shift_end = min_u64(spindle->shift_end, now + SHIFT);
}
