/*
 * Taking the cache out while clients go on.
 *
 * 1. Writes go around it, and it is drained until little is left.
 * 2. The gate closes, and the rest is drained. The data disk is now complete, and stays so.
 * 3. Invariant 41: the newcomer is finished, the note of the disk's cache is changed, and only then
 *    are the old copies retired. Whenever that is cut short, one of the two caches starts.
 * 4. The gate opens on a volume with no cache.
 */
#include "engine/internal.h"

/* A drain that is this quick has left little, since writers are slowed meanwhile. */
#define QUICK_DRAIN (100 * MILLISECOND)
#define MOST_DRAINS 32U

struct removal {
    struct engine *engine;
    struct device *successor; /* or NULL */
    struct found_superblock finished;
    bool mirror_stays;
    struct choice after;
};

static int drain_nearly_all(struct engine *engine, const struct observer *observer,
                            struct dcd_error *error)
{
    int result = 0;
    for (unsigned pass = 0; pass < MOST_DRAINS && result == 0; pass++) {
        uint64_t began = context_now(&engine->context);
        result = engine_drain(engine, observer, error);
        if (context_now(&engine->context) - began < QUICK_DRAIN)
            break;
    }
    if (result == -EINTR)
        return FAIL(error, result,
                    "the replace was interrupted, and the cache stays. Run it again");
    return result;
}

/* Behind the gate. */
static int complete_data_disk(struct engine *engine, struct dcd_error *error)
{
    struct context *context = &engine->context;
    context_lock(context);
    int result = volume_make_durable(engine->volume);
    context_unlock(context);
    if (result)
        return FAIL(error, -EIO,
                    "the last writes could not be made durable. See dcdctl status, and repair what "
                    "has failed");
    result = engine_drain(engine, NULL, error);
    if (result || !engine->parts.cache)
        return result;

    context_lock(context);
    bool is_complete = !cache_health(engine->parts.cache).halted
                           ? cache_health(engine->parts.cache).is_clean
                           : destager_await_rescue(engine->parts.destager) == 0;
    context_unlock(context);
    return is_complete ? 0
                       : FAIL(error, -EIO,
                              "%s has failed, and could not be given up. Stop the disk, and format "
                              "a new cache",
                              cache_name(engine));
}

static int read_successor(struct removal *removal, struct dcd_error *error)
{
    const struct engine *engine = removal->engine;
    struct superblock *super = &removal->finished.super;
    int result =
        superblock_find(engine->context.env, removal->successor, &removal->finished, error);
    if (result)
        return result;
    superblock_set_features(super, 0);
    super->generation++;
    super->state = CACHE_STOPPED;
    super->label = backing_label_of(engine->context.data.device);
    super->fingerprint.disk_bytes = engine->size;
    return 0;
}

static int finish_successor(const struct removal *removal, struct dcd_error *error)
{
    int result = superblock_stamp(removal->engine->context.env, removal->successor,
                                  &removal->finished.super);
    if (result)
        return FAIL(error, result, "%s cannot be written: %s. Check the device, or give another",
                    removal->successor->name, strerror(-result));
    return 0;
}

/* Only the handover still knows which cache an earlier server gave up. */
WAITS static int retire_given_up(struct engine *engine)
{
    struct superblock super;
    int result = handover_superblock(engine->handover, &super, NULL);
    unsigned turns = context_step_out(&engine->context);
    if (result == 0)
        result = store_write_note(engine->notebook, super.id, super.member.own, true);
    if (result == 0 && super.member.partner)
        result = store_write_note(engine->notebook, super.id, super.member.partner, true);
    context_step_in(&engine->context, turns);
    return result;
}

WAITS static int retire(const struct removal *removal)
{
    struct engine *engine = removal->engine;
    struct log *log = engine->parts.log;
    const char *name = removal->successor ? removal->successor->name : "";
    if (!log)
        return engine->gave_up ? retire_given_up(engine) : 0;
    bool mirror_leads = engine->context.leader == &engine->context.mirror;
    int mirror_result =
        log_dismiss(log, SIDE_MIRROR, removal->mirror_stays ? CACHE_UNFINISHED : CACHE_RETIRED, "");
    int cache_result = log_dismiss(log, SIDE_CACHE, CACHE_RETIRED, name);
    /* The other was dropped, with a warning if it got no note. */
    return mirror_leads ? mirror_result : cache_result;
}

WAITS void go_on_alone(struct engine *engine)
{
    struct context *context = &engine->context;
    if (engine->parts.cache)
        parts_install(engine, NULL);
    engine->era++;
    backing_store_fingerprint(engine->backing);
    handover_change(engine->handover, HANDOVER_CACHE_FACTS, HANDOVER_NO_CACHE);
    /* A drain that waits inside the parts must have left before they go. */
    context_wake(context, EVENT_PROGRESS);
    while (engine->drain_polls > 0)
        context_wait(context, EVENT_GATE, NEVER);
    monitor_watch(&context->cache, NULL);
    monitor_watch(&context->mirror, NULL);
    context->leader = &context->cache;
    engine->gave_up = false;
    engine->has_mirror = false;
}

/* Behind the gate, with no workers. Once the note has changed there is no way back. */
static int switch_over(const struct removal *removal, struct dcd_error *error)
{
    struct engine *engine = removal->engine;
    struct context *context = &engine->context;
    context_lock(context);
    backing_leave_fingerprint(engine->backing);
    handover_add(engine->handover, HANDOVER_CACHE_LEAVES);
    context_unlock(context);
    int result = removal->successor ? finish_successor(removal, error) : 0;
    if (result == 0)
        result = choice_change(engine, removal->after, error);
    context_lock(context);
    if (result) {
        handover_change(engine->handover, HANDOVER_CACHE_LEAVES, 0);
        context_unlock(context);
        return result;
    }
    result = retire(removal);
    go_on_alone(engine);
    context_unlock(context);
    if (result)
        return FAIL(error, result,
                    "the old cache could be neither retired nor noted as out of date: %s. %s is "
                    "complete, and is served alone. Take that cache out of the options, and run "
                    "this again",
                    strerror(-result), data_name(engine));
    return 0;
}

static int remove_behind_gate(const struct removal *removal, struct dcd_error *error)
{
    struct engine *engine = removal->engine;
    int result = complete_data_disk(engine, error);
    if (result)
        return result;
    workers_stop(engine);
    result = switch_over(removal, error);
    int started = workers_start(engine, result ? NULL : error);
    return result ? result : started;
}

int engine_remove_cache(struct engine *engine, struct device *successor, bool mirror_stays,
                        const struct observer *observer, struct dcd_error *error)
{
    struct context *context = &engine->context;
    struct removal removal = {engine, successor, .mirror_stays = mirror_stays};
    int result = successor ? read_successor(&removal, error) : 0;
    uint32_t old = engine->parts.log ? short_id(log_superblock(engine->parts.log)->id) : 0;
    removal.after = (struct choice){successor ? short_id(removal.finished.super.id) : 0, old};
    /* So that the new options cannot start too early. */
    if (result == 0 && old)
        result = choice_change(engine, (struct choice){old, 0}, error);
    if (result)
        return result;
    context_lock(context);
    context->cache_leaves = true;
    context_unlock(context);
    result = drain_nearly_all(engine, observer, error);
    if (result == 0) {
        context_lock(context);
        volume_close_gate(engine->volume);
        context_unlock(context);
        result = remove_behind_gate(&removal, error);
    }
    context_lock(context);
    context->cache_leaves = false;
    volume_open_gate(engine->volume);
    context_unlock(context);

    if (!engine->parts.cache)
        context_release_since(context, engine->own_allocations);
    return result;
}
