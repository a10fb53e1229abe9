/* Which copies the log has: dropping one that fails, and taking one out. */
#include "log/internal.h"

static const enum handover_fact dropped_facts[SIDES] = {HANDOVER_CACHE_DROPPED,
                                                        HANDOVER_MIRROR_DROPPED};

void pair_init(struct log *log, const struct found_superblock *found)
{
    struct context *context = log->context;
    struct monitor *const monitors[SIDES] = {&context->cache, &context->mirror};
    for (enum side side = 0; side < SIDES; side++)
        log->pair.copies[side] = (struct copy){.monitor = monitors[side],
                                               .flushing = {TURN_CACHE_FLUSH, EVENT_LOG, false}};
    log->pair.copies[SIDE_CACHE].state = COPY_WHOLE;
    /* Invariant 4: the copy that counts is the last to be touched. */
    log->pair.copies[SIDE_CACHE].first_superblock = 1 - found->copy;
    log->follower = (struct follower){.writing = {TURN_MIRROR_WRITE, EVENT_MIRROR, false}};
    follower_reset(log, log->head, NO_RECORD);
}

int log_take_copies(struct log *log, const struct found_copies *copies, struct notebook *notebook,
                    bool only_reads)
{
    struct pair *pair = &log->pair;
    const struct membership *member = &log->super.member;
    for (enum side side = 0; side < SIDES; side++) {
        enum standing standing = copies->standing[side];
        pair->copies[side].state = standing == STANDING_CURRENT ? COPY_WHOLE : COPY_ABSENT;
        pair->returning[side] = standing == STANDING_OUT_OF_DATE || standing == STANDING_UNFINISHED;
        if (standing < STANDING_OUT_OF_DATE)
            continue;
        pair->copies[side].id = copies->found[side].super.member.own;
        pair->copies[side].first_superblock = 1 - copies->found[side].copy;
    }
    pair->elder = copy_is_whole(log, SIDE_CACHE) ? SIDE_CACHE : SIDE_MIRROR;
    log->context->leader = pair->copies[pair->elder].monitor;
    pair->notebook = notebook;
    pair->only_reads = only_reads;
    pair->lagged = member->lags;
    if (!pair_is_whole(log)) {
        /* The first checkpoint records it, also if an earlier run was cut before its note. */
        pair->dropped_id = member->partner;
        pair->drops = member->partner != 0 && !only_reads;
        pair->recovers_mirror = member->is_mirror;
    }
    return copies->standing[SIDE_MIRROR] == STANDING_NONE ? 0 : log_equip(log);
}

bool log_has_copy(const struct log *log, enum side side)
{
    return log->pair.copies[side].state != COPY_ABSENT;
}

struct membership pair_membership(const struct log *log, enum side side)
{
    const struct copy *other = &log->pair.copies[other_side(side)];
    bool is_alone = other->state < COPY_JOINING;
    return (struct membership){.own = log->pair.copies[side].id,
                               .partner = is_alone ? log->pair.dropped_id : other->id,
                               .is_alone = is_alone,
                               .is_mirror = side == SIDE_MIRROR,
                               .lags = log->follower.lag > 0};
}

void pair_drop(struct log *log, enum side side)
{
    struct context *context = log->context;
    struct pair *pair = &log->pair;
    assert(log_has_copy(log, side) && copy_is_whole(log, other_side(side)));
    /* One that has never had a superblock is unfinished, and needs no note. */
    if (pair->copies[side].state >= COPY_JOINING)
        pair->dropped_id = pair->copies[side].id;
    pair->copies[side].state = COPY_ABSENT;
    pair->elder = other_side(side);
    pair->drops++;
    pair->drops_on_data_disk += pair->copies[side].monitor->device->shares_disk;
    context->leader = pair->copies[pair->elder].monitor;
    context_wake(context, EVENT_MIRROR);
    context_wake(context, EVENT_FOLLOWER);
    context_wake(context, EVENT_DESTAGER);
}

uint64_t log_drops_on_data_disk(const struct log *log)
{
    return log->pair.drops_on_data_disk;
}

WAITS static int write_note(struct log *log, uint32_t id, bool is_out_of_date)
{
    unsigned turns = context_step_out(log->context);
    int result = store_write_note(log->pair.notebook, log->id, id, is_out_of_date);
    context_step_in(log->context, turns);
    return result;
}

/* Invariant 39: no sooner, or a cut could leave the only whole copy with a note against it. */
WAITS void pair_note_recorded(struct log *log, uint64_t drops)
{
    struct pair *pair = &log->pair;
    if (drops == pair->drops_recorded)
        return;
    int result = pair->dropped_id ? write_note(log, pair->dropped_id, true) : 0;
    if (result)
        env_log(log->context->env, DCD_LOG_WARNING,
                "no note could be kept that the other copy of %s is out of date: %s. Never start "
                "from that one with degraded=true",
                log_device(log)->name, strerror(-result));
    pair->drops_recorded = drops;
    for (enum side side = 0; side < SIDES && drops == pair->drops; side++)
        if (!log_has_copy(log, side) && !pair->returning[side])
            handover_add(log->handover, dropped_facts[side]);
}

WAITS int pair_record_drops(struct log *log)
{
    int result = 0;
    while (result == 0 && log->pair.drops_recorded != log->pair.drops) {
        if (log->storing.taken)
            context_wait(log->context, EVENT_LOG, NEVER);
        else
            result = log_store_superblock(log);
    }
    return result;
}

void pair_welcome(struct log *log, enum side side)
{
    log->pair.returning[side] = false;
    handover_change(log->handover, dropped_facts[side], 0);
}

WAITS int log_release(struct log *log, enum side side)
{
    struct context *context = log->context;
    struct monitor *monitor = log->pair.copies[side].monitor;
    assert(!log_has_copy(log, side));
    int result = pair_record_drops(log);
    /* A log that has halted may read from it again. */
    while (result == 0 && !log->halted && TAILQ_FIRST(&monitor->flights)) {
        if (monitor_longest_wait(monitor) >= context->settings.stall_timeout)
            return -ETIMEDOUT;
        context_sleep_until(context, context_now(context) + MILLISECOND);
    }
    if (result || log->halted)
        return -EIO;
    monitor_watch(monitor, NULL);
    return 0;
}

WAITS int pair_stamp(struct log *log, struct device *device, uint32_t id, enum cache_state state,
                     const char *successor)
{
    struct superblock super = log->super;
    super.generation++;
    super.member = (struct membership){.own = id, .is_alone = true};
    superblock_make_unused(&super, state, successor);
    unsigned turns = context_step_out(log->context);
    int result = superblock_stamp(log->context->env, device, &super);
    context_step_in(log->context, turns);
    return result;
}

/* A note that stays does no harm, since that number is never used again. */
WAITS void pair_forget(struct log *log, uint32_t id)
{
    if (id == log->pair.dropped_id)
        log->pair.dropped_id = 0;
    (void)write_note(log, id, false);
}

struct leaver {
    struct device *device;
    uint32_t id;
    bool exists, works;
};

WAITS static struct leaver let_go(struct log *log, enum side side)
{
    struct pair *pair = &log->pair;
    bool is_there = log_has_copy(log, side);
    /* One that has failed may hang, and its note is enough. */
    struct leaver leaver = {pair->copies[side].monitor->device,
                            is_there ? pair->copies[side].id : pair->dropped_id,
                            is_there || pair->dropped_id != 0, is_there && !log->device_failed};
    if (leaver.exists && !log->halted && copy_is_whole(log, other_side(side))) {
        if (is_there)
            pair_drop(log, side);
        leaver.works = log_release(log, side) == 0 && leaver.works;
    } else if (is_there) {
        log_halt(log);
    }
    return leaver;
}

WAITS static int bar(struct log *log, struct leaver leaver, enum cache_state state,
                     const char *successor)
{
    if (!leaver.exists)
        return 0;
    if (!leaver.works || pair_stamp(log, leaver.device, leaver.id, state, successor))
        return write_note(log, leaver.id, true);
    pair_forget(log, leaver.id);
    return 0;
}

WAITS int log_dismiss(struct log *log, enum side side, enum cache_state state,
                      const char *successor)
{
    return bar(log, let_go(log, side), state, successor);
}

WAITS int log_remove_mirror(struct log *log, const char *successor)
{
    /* Invariant 43: what it has mended is durable first. */
    if (copy_write(log, SIDE_CACHE, NULL, 0, true) || !copy_is_whole(log, SIDE_CACHE))
        return -EIO;
    const struct leaver mirror = let_go(log, SIDE_MIRROR);
    /* The cache has failed just now, so the mirror may be all that there is. */
    if (log->halted)
        return -EIO;
    /* A note that cannot be kept has had its warning, and the cache then goes on naming it. */
    if (bar(log, mirror, CACHE_RETIRED, successor) == 0)
        log->pair.dropped_id = 0;
    handover_add(log->handover, HANDOVER_MIRROR_DROPPED);
    return log_release(log, SIDE_MIRROR);
}

void pair_describe(const struct log *log, struct engine_status *status)
{
    const struct follower *follower = &log->follower;
    const struct device *mirror = log->context->mirror.device;
    bool mirror_has_halted = log->device_failed && !copy_is_whole(log, SIDE_CACHE);
    status->cache_failed = log->device_failed || !log_has_copy(log, SIDE_CACHE);
    status->cache_given_up = status->cache_failed && !log->halted;
    status->mirror_failed =
        status->has_mirror && (!log_has_copy(log, SIDE_MIRROR) || mirror_has_halted);
    if (log_fill_left(log) != NEVER) {
        status->fill_left_bytes = log_fill_left(log);
        status->cache_filling = !copy_is_whole(log, SIDE_CACHE);
        status->mirror_filling = !status->cache_filling;
    }
    if (!log_has_copy(log, SIDE_MIRROR))
        return;
    uint64_t since = min_u64(follower->owed_since, follower->flushing_since);
    status->mirror_bytes = mirror->size;
    status->mirror_lag = follower->lag;
    status->mirror_behind = since == NEVER ? 0 : context_now(log->context) - since;
}
