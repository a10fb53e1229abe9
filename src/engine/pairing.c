/* Whether the cache and the data disk belong together. */
#include "engine/internal.h"

int pairing_read_note(const struct engine_setup *setup, const struct superblock *super,
                      enum note_kind *kind, struct dcd_error *error)
{
    struct note note = {NOTE_NONE, 0};
    int result = setup->notebook ? setup->notebook->read(setup->notebook, super->id, &note) : 0;
    if (result)
        return FAIL(error, result,
                    "the cache %s may have failed and be out of date, but the note of that cannot "
                    "be read: %s. Run as the user who served it, or format it anew with dcdctl "
                    "format --discard-dirty",
                    setup->cache->name, strerror(-result));
    *kind = note.run == super->run ? note.kind : NOTE_NONE;
    return 0;
}

WAITS int pairing_examine(struct engine *engine, struct dcd_error *error)
{
    bool is_handed_over = engine_is_successor(engine) && engine->stopped_normally;
    engine->identity = backing_identify(engine->backing, is_handed_over ? AT_HANDOVER : AT_START);
    if (engine->identity == IDENTITY_UNREADABLE)
        return FAIL(error, -EIO, "%s cannot be read. Check the disk and its connection",
                    data_name(engine));
    engine->other_disk = backing_is_other_disk(engine->backing, engine->identity);
    /* A failed cache could not follow the disk's contents, so only its hardware still tells. */
    if (engine->note != NOTE_NONE && !engine_is_successor(engine)) {
        engine->other_disk = engine->other_disk &&
                             backing_known_label(engine->backing).hardware_id &&
                             engine->context.data.device->hardware_id;
        if (engine->identity == IDENTITY_CHANGED && !engine->other_disk)
            engine->identity = IDENTITY_SAME;
    }
    engine->disk_known = engine->identity == IDENTITY_SAME && !engine->other_disk &&
                         engine->parts.cache &&
                         cache_superblock(engine->parts.cache)->fingerprint.count > 0;
    return 0;
}

/* A file system is mounted on it, so neither a clean cache nor a clone makes another disk safe. */
WAITS int pairing_examine_as_successor(struct engine *engine, struct dcd_error *error)
{
    const struct device *disk = engine->context.data.device;
    uint64_t known = backing_known_label(engine->backing).hardware_id;
    bool replaced = known && disk->hardware_id && known != disk->hardware_id;
    int result = pairing_examine(engine, error);
    if (result || (engine->identity == IDENTITY_SAME && !replaced))
        return result;
    return FAIL(error, -EXDEV,
                "%s is not the disk that the last server had, or was changed without dcd. "
                "Unmount the disk, detach it, and check which device that path leads to",
                disk->name);
}

static int refuse_shrunk_disk(const struct engine *engine, struct dcd_error *error)
{
    return FAIL(error, -EXDEV,
                "%s has %" PRIu64 " bytes, but %s holds dirty data for a disk of %" PRIu64
                ". Give the right disk at its full size, or give up that data with dcdctl format "
                "--discard-dirty",
                data_name(engine), engine->size, cache_name(engine),
                cache_superblock(engine->parts.cache)->fingerprint.disk_bytes);
}

int pairing_check(const struct engine *engine, struct dcd_error *error)
{
    if (!engine->backing)
        return 0;
    const char *data = data_name(engine);
    const char *cache = cache_name(engine);
    if (engine->flags & DCD_ACCEPT_DISK)
        return cache_fits(engine->parts.cache, engine->size) ? 0
                                                             : refuse_shrunk_disk(engine, error);

    bool dirty = !cache_health(engine->parts.cache).is_clean || engine->damage.lost_records > 0;
    if (dirty && engine->identity == IDENTITY_SHRUNK)
        return refuse_shrunk_disk(engine, error);
    if (dirty && engine->identity != IDENTITY_SAME)
        return FAIL(error, -EXDEV,
                    "%s holds dirty data for another disk than %s%s. Give the right disk, or give "
                    "up that data with dcdctl format --discard-dirty. If this disk should get it "
                    "all the same, run dcdctl check --accept-disk",
                    cache, data,
                    engine->other_disk ? "" : ", or that disk was changed without dcd");
    if (engine->other_disk && (engine->flags & ENGINE_REFUSE_OTHER_DISK))
        return FAIL(error, -EXDEV,
                    "%s was last used with another disk than %s, whose own cache may hold data "
                    "that it lacks. Check that no caches or disks are swapped, or pair these two "
                    "with dcdctl check --accept-disk",
                    cache, data);
    return 0;
}

WAITS void pairing_conclude(struct engine *engine)
{
    struct context *context = &engine->context;
    const char *data = data_name(engine);
    const char *cache = cache_name(engine);
    if (engine->other_disk && !(engine->flags & DCD_ACCEPT_DISK))
        env_log(context->env, DCD_LOG_WARNING,
                "%s was last used with another disk than %s. If caches or disks are swapped, stop "
                "at once: this disk's own cache may hold data that it lacks",
                cache, data);
    if (engine->note == NOTE_NONE)
        return;
    env_log(context->env, DCD_LOG_WARNING,
            "the cache %s failed when it was last used%s. Check the device", cache,
            engine->note == NOTE_RETIRED ? "; what it held was out of date, and is left out" : "");
    if (engine_is_read_only(engine))
        return;
    /* It names a run that is over, so it does no harm if it stays. */
    unsigned turns = context_step_out(context);
    (void)engine->notebook->write(engine->notebook, cache_superblock(engine->parts.cache)->id,
                                  &(struct note){NOTE_NONE, 0});
    context_step_in(context, turns);
}
