/* Recognising what a device holds, and formatting it as a cache. */
#include "engine/internal.h"

#define LARGE_CACHE_BYTES (256 * MIB)
#define MAX_CACHE_BYTES ((uint64_t)MAX_RING_BLOCKS * BLOCK_BYTES)

static bool is_zero(const uint8_t *bytes, uint64_t count)
{
    return count == 0 || (bytes[0] == 0 && memcmp(bytes, bytes + 1, count - 1) == 0);
}

static int identify(struct device *device, uint8_t *buffer, enum cache_content *content)
{
    uint64_t size = round_up(device->size, SECTOR_BYTES);
    uint64_t bytes = min_u64(EDGE_BYTES, size);
    int result = bytes ? device_read(device, buffer, bytes, 0) : 0;
    if (result)
        return result;
    struct superblock super;
    int copies[2] = {superblock_decode(&super, buffer),
                     superblock_decode(&super, buffer + SUPERBLOCK_SPACING)};
    bool has_magic = copies[0] != -ENODATA || copies[1] != -ENODATA;
    *content = has_magic && !superblock_is_overlaid(device, copies) ? CONTENT_DCD : CONTENT_FOREIGN;
    if (has_magic || device->signature[0] || !is_zero(buffer, bytes))
        return 0;
    result = bytes ? device_read(device, buffer, bytes, size - bytes) : 0;
    if (result == 0 && is_zero(buffer, bytes))
        *content = CONTENT_BLANK;
    return result;
}

int engine_identify(struct env *env, struct device *device, enum cache_content *content)
{
    uint8_t *buffer = env->allocate(
        env, clamp_u64(round_up(device->size, BLOCK_BYTES), 2 * SUPERBLOCK_SPACING, EDGE_BYTES));
    int result = buffer ? identify(device, buffer, content) : -ENOMEM;
    env->release(env, buffer);
    return result;
}

int choose_geometry(const struct engine_setup *setup, struct geometry *geometry,
                    struct dcd_error *error)
{
    const struct device *cache = setup->cache;
    if (cache->size > MAX_CACHE_BYTES)
        return FAIL(error, -EFBIG,
                    "%s is not below the limit of 16 TiB. Use a part, with cache-size",
                    cache->name);
    uint64_t unit = max_u64(cache->block_bytes, cache->physical_bytes);
    if (setup->mirror)
        unit = max_u64(unit, max_u64(setup->mirror->block_bytes, setup->mirror->physical_bytes));
    uint32_t align = (uint32_t)clamp_u64(unit / BLOCK_BYTES, 1, MAX_ALIGN_BLOCKS);
    uint64_t asked = setup->settings.segment_size;
    uint64_t bytes = asked;
    if (asked == SETTING_AUTO)
        bytes = cache->size >= LARGE_CACHE_BYTES ? MIB : 256 * KIB;
    for (uint32_t blocks = (uint32_t)(bytes / BLOCK_BYTES); blocks >= MIN_SEGMENT_BLOCKS;
         blocks /= 2) {
        if (geometry_fit(geometry, cache->size, blocks, align))
            return 0;
        if (asked != SETTING_AUTO)
            break;
    }
    return FAIL(error, -EINVAL,
                "%s cannot hold %u segments of %" PRIu64
                " KiB, each of four blocks of the device or "
                "more. Use a larger cache, or another segment-size",
                cache->name, MIN_SEGMENTS, bytes / KIB);
}

static int refuse_if_dirty(const struct engine_setup *setup, struct device *device,
                           const uint8_t *own_id, struct dcd_error *error)
{
    struct found_superblock found;
    if (own_id && superblock_find(setup->env, device, &found, NULL) == 0 &&
        memcmp(found.super.id, own_id, CACHE_ID_BYTES) == 0)
        return 0;
    const struct engine_setup alone = {.env = setup->env,
                                       .cache = device,
                                       .settings = setup->settings,
                                       .notebook = setup->notebook};
    struct engine *engine = NULL;
    int result = engine_open(&alone, ENGINE_INSPECT, &engine, error);
    if (result)
        return result == -ESTALE ? 0 : result;
    if (engine->damage.lost_records > 0)
        result = FAIL(error, -EBUSY,
                      "%s is damaged and may hold dirty data. Save it with dcdctl check "
                      "--accept-loss and dcdctl drain, or give it up with --discard-dirty",
                      device->name);
    else if (!cache_health(engine->parts.cache).is_clean)
        result =
            FAIL(error, -EBUSY,
                 "%s holds %" PRIu64 " bytes of dirty data. Save them with dcdctl drain, or give "
                 "them up with --discard-dirty",
                 device->name, cache_usage(engine->parts.cache).dirty_bytes);
    engine_free(engine);
    return result;
}

static int identify_or_explain(const struct engine_setup *setup, struct device *device,
                               enum cache_content *content, struct dcd_error *error)
{
    int result = engine_identify(setup->env, device, content);
    if (result == -ENOMEM)
        return FAIL(error, result, "out of memory. Free some and try again");
    if (result)
        return FAIL(error, -EIO, "%s cannot be read: %s. Check the device and its connection",
                    device->name, strerror(-result));
    return 0;
}

static int check_may_format(const struct engine_setup *setup, struct device *cache,
                            const uint8_t *own_id, unsigned flags, struct dcd_error *error)
{
    enum cache_content content = CONTENT_BLANK;
    int result = setup->data ? identify_or_explain(setup, setup->data, &content, error) : 0;
    if (result)
        return result;
    bool data_is_cache = content == CONTENT_DCD;
    result = identify_or_explain(setup, cache, &content, error);
    if (result)
        return result;
    if (data_is_cache && content != CONTENT_DCD)
        return FAIL(error, -EINVAL,
                    "the data disk %s holds a dcd cache, and %s does not. Check that data and "
                    "cache are not swapped",
                    setup->data->name, cache->name);
    if (content == CONTENT_FOREIGN && !(flags & DCD_FORCE))
        return FAIL(error, -EEXIST,
                    "%s holds %s. Check that it is the right device; dcdctl %s --force "
                    "overwrites it",
                    cache->name, cache->signature[0] ? cache->signature : "data of an unknown kind",
                    setup->data ? "format" : "replace");
    return content == CONTENT_DCD && !(flags & DCD_DISCARD_DIRTY)
               ? refuse_if_dirty(setup, cache, own_id, error)
               : 0;
}

static void make_superblock(const struct engine_setup *setup, struct superblock *super)
{
    struct env *env = setup->env;
    uint64_t id[2] = {env->random(env), env->random(env)};
    memcpy(super->id, id, sizeof super->id);
    superblock_set_features(super, 0);
    super->generation = 1;
    super->state = CACHE_STOPPED;
    super->tail = super->geometry.ring_blocks;
    super->summarised = super->tail;
    /* The fingerprint is taken at each start. Until then nothing depends on it. */
    super->fingerprint.disk_bytes =
        setup->data ? min_u64(setup->data->size, MAX_SECTORS * SECTOR_BYTES) : 0;
    if (setup->data)
        super->label = backing_label_of(setup->data);
}

static int erase(const struct engine_setup *setup, struct device *device,
                 const struct superblock *super, const struct observer *observer)
{
    struct context context;
    int result = context_init(&context, setup->env, &setup->settings, device, NULL);
    if (result == 0) {
        context_lock(&context);
        struct log *log = log_create(&context, &(struct found_superblock){.super = *super}, NULL);
        result = log ? log_erase(log, observer) : -ENOMEM;
        context_unlock(&context);
    }
    context_destroy(&context);
    return result;
}

static int explain(const struct device *device, int result, struct dcd_error *error)
{
    if (result == -EINTR)
        return FAIL(error, result, "formatting was interrupted, and %s is blank. Run it again",
                    device->name);
    if (result)
        return FAIL(error, result,
                    "%s could not be formatted: %s. Check the device and its free space",
                    device->name, strerror(-result));
    return 0;
}

/* Invariant 25: both are erased before either gets a superblock. */
static int write_copies(const struct engine_setup *setup, struct device *const *devices,
                        unsigned count, struct superblock *super, const struct observer *observer,
                        struct dcd_error *error)
{
    struct env *env = setup->env;
    uint32_t first_id = count == SIDES ? (uint32_t)(1 + env->random(env) % (UINT32_MAX - 1)) : 0;
    int result = 0;
    for (unsigned side = 0; side < count && result == 0; side++)
        result = explain(devices[side], erase(setup, devices[side], super, observer), error);
    for (unsigned side = 0; side < count && result == 0; side++) {
        super->member = (struct membership){first_id + side, first_id + 1 - side,
                                            .is_mirror = side == SIDE_MIRROR};
        result = explain(devices[side], superblock_stamp(env, devices[side], super), error);
    }
    return result;
}

int engine_format(const struct engine_setup *setup, unsigned flags, const struct observer *observer,
                  struct dcd_error *error)
{
    struct device *const devices[SIDES] = {setup->cache, setup->mirror};
    unsigned count = setup->mirror ? SIDES : 1;
    struct superblock super = {0};
    struct choice choice = NO_CHOICE;
    int result = flags & ENGINE_IN_PASSING ? choice_read(setup, &choice, error) : 0;
    if (result == 0)
        result = choice_check(setup, choice, NULL, error);
    if (result == 0)
        result = choose_geometry(setup, &super.geometry, error);
    if (result == 0 && setup->mirror)
        result = store_check_fit(setup->mirror, SIDE_MIRROR, &super.geometry, error);
    for (unsigned side = 0; side < count && result == 0; side++)
        result = check_may_format(setup, devices[side], NULL, flags, error);
    if (result)
        return result;
    make_superblock(setup, &super);
    superblock_set_features(&super, setup->mirror ? FEATURE_MIRROR : 0);
    result = write_copies(setup, devices, count, &super, observer, error);
    /* If the note of an earlier replace stays, the start says so. */
    if (result == 0 && setup->data)
        (void)choice_write(setup->notebook, setup->data, NO_CHOICE);
    return result;
}

int format_unfinished(const struct engine_setup *setup, enum side side,
                      const struct geometry *geometry, const uint8_t *own_id, unsigned flags,
                      const struct observer *observer, struct dcd_error *error)
{
    struct device *device = setup->cache;
    struct found_superblock found;
    int result = store_check_fit(device, side, geometry, error);
    if (result == 0)
        result = check_may_format(setup, device, own_id, flags, error);
    if (result)
        return result;
    /*
     * Halfway through an erasure it would look foreign, and the next attempt would be refused. And
     * invariant 41: a mirror that stays must not be blank for a moment, which is to be missing.
     */
    result = superblock_find(setup->env, device, &found, error);
    if (result == -ENOMEM)
        return result;
    bool is_erased = result == 0 && (side == SIDE_MIRROR ||
                                     found.super.geometry.total_bytes >= geometry->total_bytes);
    struct superblock super = {.geometry = *geometry};
    make_superblock(setup, &super);
    superblock_make_unused(&super, CACHE_UNFINISHED, "");
    return is_erased ? explain(device, superblock_stamp(setup->env, device, &super), error)
                     : write_copies(setup, &device, 1, &super, observer, error);
}
