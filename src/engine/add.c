/* Putting a cache in while clients go on. It is empty, so until then it cannot be out of date. */
#include "engine/internal.h"

static struct engine_setup setup_for(const struct engine *engine, const struct newcomer *newcomer)
{
    return (struct engine_setup){.env = engine->context.env,
                                 .cache = newcomer->device,
                                 .settings = newcomer->settings,
                                 .notebook = engine->notebook};
}

static int geometry_of(const struct newcomer *cache, struct geometry *geometry,
                       struct dcd_error *error)
{
    const struct engine_setup setup = {.cache = cache->device, .settings = cache->settings};
    return choose_geometry(&setup, geometry, error);
}

int engine_check_mirror(const struct newcomer *cache, const struct device *mirror,
                        struct dcd_error *error)
{
    struct geometry geometry;
    int result = geometry_of(cache, &geometry, error);
    return result ? result : store_check_fit(mirror, SIDE_MIRROR, &geometry, error);
}

/* Only a job changes which log there is, and a log's identity and geometry stay. */
static int prepare(struct engine *engine, enum side side, const struct newcomer *newcomer,
                   const struct newcomer *cache, const struct observer *observer,
                   struct dcd_error *error)
{
    const struct superblock *own = engine->parts.log ? log_superblock(engine->parts.log) : NULL;
    const struct engine_setup setup = setup_for(engine, newcomer);
    struct geometry geometry;
    int result = 0;
    assert(cache || own);
    if (cache)
        result = geometry_of(cache, &geometry, error);
    else
        geometry = own->geometry;
    return result ? result
                  : format_unfinished(&setup, side, &geometry, own ? own->id : NULL,
                                      newcomer->flags, observer, error);
}

int engine_prepare_cache(struct engine *engine, const struct newcomer *cache,
                         const struct observer *observer, struct dcd_error *error)
{
    return prepare(engine, SIDE_CACHE, cache, cache, observer, error);
}

int engine_prepare_mirror(struct engine *engine, const struct newcomer *mirror,
                          const struct newcomer *cache, const struct observer *observer,
                          struct dcd_error *error)
{
    int result = cache ? 0 : engine_check_mirrorable(engine, error);
    return result ? result : prepare(engine, SIDE_MIRROR, mirror, cache, observer, error);
}

/* Large tables take long to make, so the mutex is held only for the steps that use a device. */
static int make_parts(struct engine *engine, struct parts *parts, const struct found_copies *copies)
{
    struct context *context = &engine->context;
    struct log_damage damage = {0};
    int result = parts_create(engine, parts, &copies->found[SIDE_CACHE]);
    if (result)
        return result;
    context_lock(context);
    result = log_take_copies(parts->log, copies, engine->notebook, false);
    if (result == 0)
        result = cache_recover(parts->cache, true, &damage);
    context_unlock(context);
    if (result == 0)
        result = parts_activate(engine, parts);
    if (result == 0)
        result = parts_equip(engine, parts);
    if (result)
        return result;

    context_lock(context);
    result = log_resume(parts->log, &damage);
    while (result == 0 && log_fill_left(parts->log) != NEVER)
        log_fill_step(parts->log);
    context_unlock(context);
    return result;
}

/* Behind the gate, with no workers. */
static int install(struct engine *engine, const struct parts *parts, struct dcd_error *error)
{
    struct context *context = &engine->context;
    context_lock(context);
    parts_install(engine, parts);
    engine->era++;
    /* Invariant 8: it has the fingerprint before it can have dirty data. */
    backing_store_fingerprint(engine->backing);
    bool has_halted = cache_health(parts->cache).halted;
    context_unlock(context);
    int result = has_halted ? -EIO : workers_start(engine, error);
    if (result)
        workers_stop(engine);

    context_lock(context);
    /* A successor must not take whatever has the name of a mirror that could not be had. */
    unsigned lack = engine->has_mirror && !context->mirror.device ? HANDOVER_MIRROR_DROPPED : 0;
    if (result == 0)
        handover_change(engine->handover, HANDOVER_NO_CACHE, lack);
    else
        go_on_alone(engine);
    context_unlock(context);
    return result;
}

static int start_on(struct engine *engine, const struct found_copies *copies,
                    struct dcd_error *error)
{
    struct context *context = &engine->context;
    struct parts parts = {0};
    int result = make_parts(engine, &parts, copies);
    if (result)
        return result;
    context_lock(context);
    volume_close_gate(engine->volume);
    context_unlock(context);
    workers_stop(engine);
    result = install(engine, &parts, error);
    if (result)
        (void)workers_start(engine, NULL);
    context_lock(context);
    volume_open_gate(engine->volume);
    context_unlock(context);
    return result;
}

static void take_devices(struct engine *engine, const struct newcomer *cache, struct device *mirror)
{
    struct context *context = &engine->context;
    context_lock(context);
    monitor_watch(&context->cache, cache->device);
    monitor_watch(&context->mirror, mirror);
    engine->settings.segment_size = cache->settings.segment_size;
    engine->settings.cache_kind = cache->settings.cache_kind;
    engine->settings.mirror_lag = cache->settings.mirror_lag;
    settings_apply(engine);
    engine->makes_parts = true;
    engine->has_mirror = cache->has_mirror;
    context_unlock(context);
}

int engine_add_cache(struct engine *engine, const struct newcomer *cache, struct device *mirror,
                     struct dcd_error *error)
{
    struct context *context = &engine->context;
    struct found_copies copies = {
        .standing = {STANDING_CURRENT, mirror ? STANDING_UNFINISHED : STANDING_NONE}};
    struct found_superblock *found = &copies.found[SIDE_CACHE];
    assert(!engine->parts.cache);
    int result = superblock_find(context->env, cache->device, found, error);
    if (result == 0 && engine->handover)
        result = handover_check_room(
            engine->handover, log_buffer_blocks(&found->super.geometry) * BLOCK_BYTES, error);
    if (result)
        return result;
    take_devices(engine, cache, mirror);
    result = start_on(engine, &copies, error);

    context_lock(context);
    if (result)
        go_on_alone(engine);
    engine->makes_parts = context->out_of_memory = false;
    settings_apply(engine);
    context_unlock(context);
    if (result == 0)
        return 0;
    context_release_since(context, engine->own_allocations);
    if (result == -ENOMEM)
        return refuse_for_memory(&cache->settings, &found->super.geometry, error);
    return FAIL(error, result,
                "%s cannot be written, so %s is served with no cache. Check the device, or give "
                "another",
                cache->device->name, data_name(engine));
}
