/* Opening. Nothing is written until the cache and the data disk have both been accepted. */
#include "engine/internal.h"

#define FIXED_BYTES (MIB + 64 * KIB) /* the parts' own state, and the policy's */

static uint64_t memory_needed(const struct settings *settings, const struct geometry *geometry)
{
    return FIXED_BYTES + log_memory_needed(geometry) + cache_memory_needed(geometry) +
           destager_memory_needed(settings, geometry) + readcache_memory_needed(geometry);
}

uint64_t engine_memory_needed(const struct engine_setup *setup, bool formatted_anew)
{
    struct found_superblock found;
    if (!setup->cache)
        return FIXED_BYTES;
    if (!formatted_anew &&
        (superblock_find(setup->env, setup->cache, &found, NULL) == 0 ||
         (setup->mirror && superblock_find(setup->env, setup->mirror, &found, NULL) == 0)))
        return memory_needed(&setup->settings, &found.super.geometry);
    struct geometry geometry;
    return choose_geometry(setup, &geometry, NULL) ? 0 : memory_needed(&setup->settings, &geometry);
}

uint64_t engine_memory_in_use(struct engine *engine)
{
    const struct log *log = engine->parts.log;
    context_lock(&engine->context);
    uint64_t bytes = log ? memory_needed(&engine->settings, &log_superblock(log)->geometry) : 0;
    context_unlock(&engine->context);
    return bytes;
}

int refuse_for_memory(const struct settings *settings, const struct geometry *geometry,
                      struct dcd_error *error)
{
    return FAIL(error, -ENOMEM,
                "too little memory: this cache needs %" PRIu64
                " MiB. Free some, or use a smaller cache or destage-buffer",
                divide_up(memory_needed(settings, geometry), MIB));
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

/* A copy that fails it is missing, unless the data disk may have lost writes by that. */
static int flush_and_find(const struct engine_setup *setup, struct store *store,
                          struct found_copies *copies, struct dcd_error *error)
{
    bool has_lost_one = false;
    for (enum side side = 0; side < SIDES; side++) {
        struct device *device = store->devices[side];
        if (!device || store->has_failed[side])
            continue;
        if (setup->mirror && !device->shares_disk && !store->has_failed[other_side(side)])
            store->has_failed[side] = device_flush(device) != 0;
        else if (flush_device(setup, device, error))
            return -EIO;
        has_lost_one = has_lost_one || store->has_failed[side];
    }
    int result = store_find(store, copies, error);
    /* The other copy cannot stand in, and the next attempt would trust this one. */
    if (result && has_lost_one && handover_has(setup->handover, HANDOVER_SERVED) &&
        !handover_has(setup->handover, HANDOVER_CACHE_LEAVES))
        handover_add(setup->handover, HANDOVER_FLUSH_FAILED);
    return result;
}

/* Gives -ENOMEM without a message. */
WAITS static int recover(struct engine *engine, struct dcd_error *error)
{
    struct cache *cache = engine->parts.cache;
    bool succeeds = engine_is_successor(engine);
    /* Invariant 11: the buffer's records may follow bypassed writes, so the disk comes first. */
    int result = succeeds ? pairing_examine_as_successor(engine, error) : 0;
    if (result == 0 && succeeds)
        result = log_take_over(engine->parts.log, error);
    if (result == 0)
        result = cache_recover(cache, !engine_is_read_only(engine), &engine->damage);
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
    return parts_activate(engine, &engine->parts);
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
    return engine_is_successor(engine) ? log_check_taken_over(engine->parts.log, error) : 0;
}

WAITS static int take_fingerprint(struct engine *engine, struct dcd_error *error)
{
    if (backing_take_fingerprint(engine->backing, engine->identity))
        return FAIL(error, -EIO, "%s cannot be read. Check the disk and its connection",
                    data_name(engine));
    return 0;
}

WAITS static int resume(struct engine *engine, struct dcd_error *error)
{
    int result = check_fit_to_serve(engine, error);
    if (result == 0)
        result = parts_equip(engine, &engine->parts);
    if (result)
        return result;
    parts_install(engine, &engine->parts);
    result = take_fingerprint(engine, error);
    if (result)
        return result;
    if (engine_is_read_only(engine)) {
        pairing_conclude(engine);
        return 0;
    }
    result = log_resume(engine->parts.log, &engine->damage);
    /* Without the marks that were lost, these records would overflow the index at every start. */
    if (result == 0 && engine->damage.overflowed)
        result = cache_rewrite(engine->parts.cache);
    if (result == -EIO)
        return FAIL(error, result, "%s cannot be written. Check the device and its free space",
                    cache_name(engine));
    if (result)
        return result;
    /* No sooner: a successor demands this disk's fingerprint, which only now is on the cache. */
    handover_change(engine->handover, HANDOVER_CACHE_LEAVES, HANDOVER_SERVED);
    bool repaired = engine->superblock_damaged || engine->damage.bad_summaries > 0;
    if (repaired && engine->damage.lost_records == 0)
        env_log(engine->context.env, DCD_LOG_WARNING,
                "%s had a bad superblock copy or summary, which was rebuilt with no loss. Unless "
                "the power was cut, check the device",
                cache_name(engine));
    pairing_conclude(engine);
    return 0;
}

/* Gives -ENOMEM without a message. */
WAITS static int open_with_cache(struct engine *engine, const struct found_copies *copies,
                                 struct dcd_error *error)
{
    const struct found_superblock *found = &copies->found[copies->newest];
    for (enum side side = 0; side < SIDES; side++) {
        engine->standing[side] = copies->standing[side];
        if (copies->standing[side] == STANDING_CURRENT && copies->found[side].other_damaged)
            engine->superblock_damaged = true;
    }
    engine->member = found->super.member;
    engine->stopped_normally = found->super.state != CACHE_RUNNING && engine->note == NOTE_NONE;
    if (parts_create(engine, &engine->parts, found) ||
        log_take_copies(engine->parts.log, copies, engine->notebook, engine_is_read_only(engine)))
        return -ENOMEM;
    if (engine->backing) {
        backing_recall(engine->backing, &found->super);
        backing_set_cache(engine->backing, engine->parts.cache);
    } else {
        engine->size = found->super.fingerprint.disk_bytes;
    }
    int result = recover(engine, error);
    return result || (engine->flags & ENGINE_INSPECT) ? result : resume(engine, error);
}

WAITS static int open_without_cache(struct engine *engine, struct dcd_error *error)
{
    int result = 0;
    if (engine_is_successor(engine)) {
        struct superblock super;
        result = handover_superblock(engine->handover, &super, error);
        backing_recall(engine->backing, &super);
        result = result ? result : pairing_examine_as_successor(engine, error);
    }
    result = result ? result : take_fingerprint(engine, error);
    if (result)
        return result;
    engine->gave_up = handover_has(engine->handover, HANDOVER_CACHE_GIVEN_UP);
    backing_leave_fingerprint(engine->backing);
    handover_change(engine->handover, HANDOVER_CACHE_LEAVES, HANDOVER_SERVED | HANDOVER_NO_CACHE);
    return 0;
}

/* `copies` is NULL for no cache. Gives -ENOMEM without a message. */
static int assemble(struct engine *engine, const struct engine_setup *setup,
                    const struct found_copies *copies, struct dcd_error *error)
{
    struct context *context = &engine->context;
    bool learns = !(engine->flags & ENGINE_LEARN_NOTHING);
    engine->handover = setup->handover;
    engine->notebook = setup->notebook;
    engine->settings = setup->settings;
    if (engine->flags & ENGINE_READ_ONLY)
        engine->settings.read_cache = READ_CACHE_OFF;
    if (context_init(context, setup->env, &engine->settings, copies ? setup->cache : NULL,
                     setup->data) ||
        (setup->data && !(engine->backing = backing_create(context, setup->handover, learns))) ||
        (!(engine->flags & ENGINE_INSPECT) &&
         !(engine->volume = volume_create(context, engine->backing))))
        return -ENOMEM;
    engine->own_allocations = context->allocation_count;
    engine->size = setup->data ? setup->data->size : 0;
    engine->has_mirror = copies && setup->mirror;
    monitor_watch(&context->mirror, copies ? setup->mirror : NULL);
    context->counters.restarts = setup->restarts;

    context_lock(context);
    int result =
        copies ? open_with_cache(engine, copies, error) : open_without_cache(engine, error);
    context_unlock(context);
    return result;
}

static int find_cache(const struct engine_setup *setup, unsigned flags, struct choice choice,
                      struct found_copies *copies, enum note_kind *note, struct dcd_error *error)
{
    struct handover *handover = setup->handover;
    /* A successor has all that either copy lacks, or else finds that out. */
    struct store store = {setup->env,
                          setup->notebook,
                          {setup->cache, setup->mirror},
                          {handover_has(handover, HANDOVER_CACHE_DROPPED),
                           handover_has(handover, HANDOVER_MIRROR_DROPPED)},
                          flags & (ENGINE_DEGRADED | ENGINE_INSPECT) ||
                              handover_has(handover, HANDOVER_SERVED),
                          choice.replaced};
    int result = flags & (ENGINE_INSPECT | ENGINE_READ_ONLY)
                     ? store_find(&store, copies, error)
                     : flush_and_find(setup, &store, copies, error);
    if (result)
        return result;

    struct superblock *super = &copies->found[copies->newest].super;
    result = pairing_read_note(setup, super, note, error);
    if (result == 0 && handover)
        result =
            handover_check_room(handover, log_buffer_blocks(&super->geometry) * BLOCK_BYTES, error);
    /* Invariant 16. The log is then empty, and the next run's identity keeps it so. */
    if (*note == NOTE_RETIRED) {
        super->tail = super->summarised;
        super->state = CACHE_STOPPED;
    }
    return result;
}

/* A successor has the handover's word instead, but for the moment of a replace. */
static int find_choice(const struct engine_setup *setup, unsigned flags, struct choice *choice,
                       struct dcd_error *error)
{
    const struct handover *handover = setup->handover;
    bool is_in_doubt =
        handover_has(handover, HANDOVER_CACHE_LEAVES) && !handover_lacks_cache(handover);
    *choice = NO_CHOICE;
    if (flags & ENGINE_INSPECT || (handover_has(handover, HANDOVER_SERVED) && !is_in_doubt))
        return 0;
    if (flags & DCD_ACCEPT_DISK)
        (void)choice_write(setup->notebook, setup->data, NO_CHOICE);
    return choice_read(setup, choice, error);
}

static int open_on(const struct engine_setup *setup, unsigned flags, struct found_copies *copies,
                   struct engine **opened, struct dcd_error *error)
{
    enum note_kind note = NOTE_NONE;
    bool has_cache = setup->cache && !handover_lacks_cache(setup->handover);
    struct choice choice;
    int result = find_choice(setup, flags, &choice, error);
    if (result == 0 && has_cache)
        result = find_cache(setup, flags, choice, copies, &note, error);
    if (result == 0)
        result = choice_check(setup, choice,
                              has_cache ? copies->found[copies->newest].super.id : NULL, error);
    /* Invariant 41: the last server had emptied it, and has got as far as to retire it. */
    if (result == -ESTALE && handover_has(setup->handover, HANDOVER_CACHE_LEAVES))
        has_cache = false;
    else if (result)
        return result;

    struct env *env = setup->env;
    struct engine *engine = env->allocate(env, sizeof *engine);
    result = -ENOMEM;
    if (engine) {
        engine->flags = flags;
        engine->note = note;
        result = assemble(engine, setup, has_cache ? copies : NULL, error);
        if (result)
            engine_free(engine);
    }
    if (result == -ENOMEM && has_cache)
        return refuse_for_memory(&setup->settings, &copies->found[copies->newest].super.geometry,
                                 error);
    if (result == -ENOMEM)
        return FAIL(error, result, "out of memory. Free some and try again");
    if (result == 0)
        *opened = engine;
    return result;
}

int engine_open(const struct engine_setup *setup, unsigned flags, struct engine **opened,
                struct dcd_error *error)
{
    bool writes = !(flags & (ENGINE_INSPECT | ENGINE_READ_ONLY));
    struct engine_setup own = *setup;
    own.handover = writes ? setup->handover : NULL;
    if (own.data && own.data->size > MAX_SECTORS * SECTOR_BYTES)
        return FAIL(error, -EFBIG,
                    "%s is larger than the limit of 1 EiB. Use a part, with data-size",
                    own.data->name);
    int result = writes ? flush_device(&own, own.data, error) : 0;
    return result ? result : open_on(&own, flags, &(struct found_copies){0}, opened, error);
}
