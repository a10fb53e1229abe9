/* Opening. Nothing is written until the cache and the data disk have both been accepted. */
#include "engine/internal.h"

#define DEFAULT_TRACK_BYTES (1536 * KIB)
#define FIXED_BYTES (MIB + 64 * KIB) /* the parts' own state, and the policy's */

static uint64_t memory_needed(const struct settings *settings, const struct geometry *geometry)
{
    return FIXED_BYTES + log_memory_needed(geometry) + cache_memory_needed(geometry) +
           destager_memory_needed(settings, geometry) + readcache_memory_needed(geometry);
}

uint64_t engine_memory_needed(const struct engine_setup *setup, bool formatted_anew)
{
    struct found_superblock found;
    if (!formatted_anew && superblock_find(setup->env, setup->cache, &found, NULL) == 0)
        return memory_needed(&setup->settings, &found.super.geometry);
    struct geometry geometry;
    return choose_geometry(setup, &geometry, NULL) ? 0 : memory_needed(&setup->settings, &geometry);
}

void engine_free(struct engine *engine)
{
    struct env *env = engine->context.env;
    context_destroy(&engine->context);
    env->release(env, engine);
}

/* Invariant 15: what a killed run left in a volatile cache is made durable before it is trusted. */
static int flush_device(const struct engine_setup *setup, struct device *device,
                        struct dcd_error *error)
{
    int result = device_flush(device);
    if (result == 0)
        return 0;
    /* The next flush may succeed all the same. A remote disk has no answered write unflushed. */
    if (!device->ops->reconnect)
        handover_add(setup->handover, HANDOVER_FLUSH_FAILED);
    return FAIL(error, -EIO, "%s cannot be flushed: %s. Check the device and try again",
                device->name, strerror(-result));
}

static int check_devices(const struct engine_setup *setup, const struct geometry *geometry,
                         struct dcd_error *error)
{
    const struct device *cache = setup->cache;
    if (geometry->total_bytes > cache->size)
        return FAIL(
            error, -EINVAL,
            "%s has %" PRIu64 " bytes, but the cache on it was made with %" PRIu64
            ". Check cache-size, or give up what it holds with dcdctl format --discard-dirty",
            cache->name, cache->size, geometry->total_bytes);
    if (cache->block_bytes > geometry->align_blocks * BLOCK_BYTES)
        return FAIL(error, -EINVAL,
                    "%s has larger blocks than the device that this cache was made on. Drain the "
                    "cache there, then format it here",
                    cache->name);
    if (setup->data && setup->data->size > MAX_SECTORS * SECTOR_BYTES)
        return FAIL(error, -EFBIG,
                    "%s is larger than the limit of 1 EiB. Use a part, with data-size",
                    setup->data->name);
    return 0;
}

static uint64_t track_bytes(const struct engine *engine)
{
    uint64_t setting = engine->context.settings.track_size;
    if (setting != SETTING_AUTO)
        return setting;
    /* Small hints describe a stripe's chunk or a flash page, which is too little to sort by. */
    uint64_t hint = engine->backing ? engine->context.data.device->track_bytes : 0;
    return hint >= 256 * KIB && hint <= 64 * MIB ? round_down(hint, BLOCK_BYTES)
                                                 : DEFAULT_TRACK_BYTES;
}

static bool takes_over_log(const struct engine *engine)
{
    return engine_is_successor(engine) && !cache_health(engine->cache).halted;
}

/* Gives -ENOMEM without a message. */
WAITS static int recover(struct engine *engine, struct dcd_error *error)
{
    struct cache *cache = engine->cache;
    bool succeeds = engine_is_successor(engine);
    /* Invariant 11: the buffer's records may follow bypassed writes, so the disk comes first. */
    int result = succeeds ? pairing_examine_as_successor(engine, error) : 0;
    if (result == 0 && takes_over_log(engine))
        result = log_take_over(engine->log, error);
    if (result == 0)
        result = cache_recover(cache, !engine_is_read_only(engine) && !cache_health(cache).halted,
                               &engine->damage);
    if (result == 0 && engine->backing && !succeeds)
        result = pairing_examine(engine, error);
    if (result)
        return result;

    const struct superblock *super = cache_superblock(cache);
    if (super->state == CACHE_STOPPED_WARM && engine->identity == IDENTITY_SAME &&
        !engine->other_disk && engine->size == super->fingerprint.disk_bytes &&
        cache_health(cache).caches_reads)
        cache_load_warm(cache);
    if (!cache_fits(cache, super->fingerprint.disk_bytes))
        return FAIL(error, -EUCLEAN,
                    "%s holds data beyond the end of its data disk, so it is corrupt. Restore it, "
                    "or give up its dirty data with dcdctl format --discard-dirty",
                    cache_name(engine));
    return cache_activate(cache, track_bytes(engine));
}

static int check_fit_to_serve(const struct engine *engine, struct dcd_error *error)
{
    int result = pairing_check(engine, error);
    if (result)
        return result;
    if (engine->damage.lost_records > 0 && !(engine->flags & DCD_ACCEPT_LOSS))
        return FAIL(error, -EUCLEAN,
                    "part of the log on %s is damaged or unreadable, and nobody can tell which "
                    "data it held. Check the device; dcdctl check --accept-loss gives that part up "
                    "and keeps the rest",
                    cache_name(engine));
    return takes_over_log(engine) ? log_check_taken_over(engine->log, error) : 0;
}

static int equip(struct engine *engine)
{
    struct context *context = &engine->context;
    engine->destager = destager_create(context, engine->cache, engine->backing, engine->notebook,
                                       engine->handover);
    engine->readcache = readcache_create(context, engine->cache, engine->backing);
    engine->volume = volume_create(context, engine->backing);
    if (!engine->destager || !engine->readcache || !engine->volume)
        return -ENOMEM;
    volume_set_cache(engine->volume, engine->cache, engine->destager, engine->readcache);
    log_before_each_write(engine->log, volume_honour_barrier, engine->volume);
    return cache_equip(engine->cache);
}

WAITS static int resume(struct engine *engine, struct dcd_error *error)
{
    int result = check_fit_to_serve(engine, error);
    if (result == 0)
        result = equip(engine);
    if (result)
        return result;
    if (backing_take_fingerprint(engine->backing, engine->identity))
        return FAIL(error, -EIO, "%s cannot be read. Check the disk and its connection",
                    data_name(engine));
    if (cache_health(engine->cache).halted) {
        handover_store_superblock(engine->handover, cache_superblock(engine->cache));
        return 0;
    }
    if (engine_is_read_only(engine)) {
        pairing_conclude(engine);
        return 0;
    }
    result = log_resume(engine->log, &engine->damage);
    /* Without the marks that were lost, these records would overflow the index at every start. */
    if (result == 0 && engine->damage.overflowed)
        result = cache_rewrite(engine->cache);
    if (result == -EIO)
        return FAIL(error, result, "%s cannot be written. Check the device and its free space",
                    cache_name(engine));
    if (result)
        return result;
    /* No sooner: a successor demands this disk's fingerprint, which only now is on the cache. */
    handover_add(engine->handover, HANDOVER_SERVED);
    bool repaired = engine->superblock_damaged || engine->damage.bad_summaries > 0;
    if (repaired && engine->damage.lost_records == 0)
        env_log(engine->context.env, DCD_LOG_WARNING,
                "%s had a bad superblock copy or summary, which was rebuilt with no loss. Unless "
                "the power was cut, check the device",
                cache_name(engine));
    pairing_conclude(engine);
    return 0;
}

static int assemble(struct engine *engine, const struct engine_setup *setup,
                    const struct found_superblock *found, struct dcd_error *error)
{
    struct context *context = &engine->context;
    bool learns = !(engine->flags & ENGINE_LEARN_NOTHING);
    if (context_init(context, setup->env, &setup->settings, setup->cache, setup->data) ||
        !(engine->log = log_create(context, found, setup->handover)) ||
        !(engine->cache = cache_create(context, engine->log)) ||
        (setup->data &&
         !(engine->backing = backing_create(context, engine->cache, setup->handover, learns))))
        return -ENOMEM;
    engine->handover = setup->handover;
    engine->notebook = setup->notebook;
    engine->size = setup->data ? setup->data->size : found->super.fingerprint.disk_bytes;
    context->counters.restarts = setup->restarts;
    engine->superblock_damaged = found->other_damaged;
    engine->stopped_normally = found->super.state != CACHE_RUNNING && engine->note == NOTE_NONE;
    if (engine->flags & ENGINE_READ_ONLY)
        context->settings.read_cache = READ_CACHE_OFF;

    context_lock(context);
    int result = recover(engine, error);
    if (result == 0 && !(engine->flags & ENGINE_INSPECT))
        result = resume(engine, error);
    context_unlock(context);
    return result;
}

static int find_cache(const struct engine_setup *setup, bool writes, struct found_superblock *found,
                      enum note_kind *note, struct dcd_error *error)
{
    int result = writes ? flush_device(setup, setup->data, error) : 0;
    if (result == 0 && handover_has(setup->handover, HANDOVER_CACHE_GIVEN_UP)) {
        *note = NOTE_RETIRED;
        return handover_superblock(setup->handover, &found->super, error);
    }
    if (result == 0 && writes)
        result = flush_device(setup, setup->cache, error);
    if (result == 0)
        result = superblock_find(setup->env, setup->cache, found, error);
    if (result == 0)
        result = check_devices(setup, &found->super.geometry, error);
    return result ? result : pairing_read_note(setup, &found->super, note, error);
}

int engine_open(const struct engine_setup *setup, unsigned flags, struct engine **opened,
                struct dcd_error *error)
{
    bool writes = !(flags & (ENGINE_INSPECT | ENGINE_READ_ONLY));
    struct engine_setup own = *setup;
    own.handover = writes ? setup->handover : NULL;
    setup = &own;
    struct env *env = setup->env;
    struct found_superblock found = {0};
    enum note_kind note = NOTE_NONE;
    int result = find_cache(setup, writes, &found, &note, error);
    if (result == 0 && setup->handover)
        result = handover_check_room(setup->handover,
                                     log_buffer_blocks(&found.super.geometry) * BLOCK_BYTES, error);
    if (result)
        return result;
    /* Invariant 16. The log is then empty, and the next run's identity keeps it so. */
    if (note == NOTE_RETIRED) {
        found.super.tail = found.super.summarised;
        found.super.state = CACHE_STOPPED;
    }

    struct engine *engine = env->allocate(env, sizeof *engine);
    result = -ENOMEM;
    if (engine) {
        engine->flags = flags;
        engine->note = note;
        result = assemble(engine, setup, &found, error);
        if (result)
            engine_free(engine);
    }
    if (result == -ENOMEM)
        return FAIL(error, result,
                    "too little memory: this cache needs %" PRIu64
                    " MiB. Free some, or use a smaller cache or destage-buffer",
                    divide_up(memory_needed(&setup->settings, &found.super.geometry), MIB));
    if (result == 0)
        *opened = engine;
    return result;
}
