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

static int refuse_if_dirty(const struct engine_setup *setup, struct dcd_error *error)
{
    struct engine_setup alone = *setup;
    alone.data = NULL;
    struct engine *engine = NULL;
    int result = engine_open(&alone, ENGINE_INSPECT, &engine, error);
    if (result)
        return result;
    if (engine->damage.lost_records > 0)
        result = FAIL(error, -EBUSY,
                      "%s is damaged and may hold dirty data. Save it with dcdctl check "
                      "--accept-loss and dcdctl drain, or give it up with --discard-dirty",
                      setup->cache->name);
    else if (!cache_health(engine->cache).is_clean)
        result =
            FAIL(error, -EBUSY,
                 "%s holds %" PRIu64 " bytes of dirty data. Save them with dcdctl drain, or give "
                 "them up with --discard-dirty",
                 setup->cache->name, cache_usage(engine->cache).dirty_bytes);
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

static int check_may_format(const struct engine_setup *setup, unsigned flags,
                            struct dcd_error *error)
{
    const struct device *cache = setup->cache;
    enum cache_content content = CONTENT_BLANK;
    int result = setup->data ? identify_or_explain(setup, setup->data, &content, error) : 0;
    if (result)
        return result;
    bool data_is_cache = content == CONTENT_DCD;
    result = identify_or_explain(setup, setup->cache, &content, error);
    if (result)
        return result;
    if (data_is_cache && content != CONTENT_DCD)
        return FAIL(error, -EINVAL,
                    "the data disk %s holds a dcd cache, and %s does not. Check that data and "
                    "cache are not swapped",
                    setup->data->name, cache->name);
    if (content == CONTENT_FOREIGN && !(flags & DCD_FORCE))
        return FAIL(error, -EEXIST,
                    "%s holds %s. Check that it is the right device; dcdctl format --force "
                    "overwrites it",
                    cache->name,
                    cache->signature[0] ? cache->signature : "data of an unknown kind");
    return content == CONTENT_DCD && !(flags & DCD_DISCARD_DIRTY) ? refuse_if_dirty(setup, error)
                                                                  : 0;
}

static void make_superblock(const struct engine_setup *setup, struct superblock *super)
{
    struct env *env = setup->env;
    uint64_t id[2] = {env->random(env), env->random(env)};
    memcpy(super->id, id, sizeof super->id);
    superblock_set_features(super, 0);
    super->state = CACHE_STOPPED;
    super->tail = super->geometry.ring_blocks;
    super->summarised = super->tail;
    /* The fingerprint is taken at each start. Until then nothing depends on it. */
    super->fingerprint.disk_bytes =
        setup->data ? min_u64(setup->data->size, MAX_SECTORS * SECTOR_BYTES) : 0;
    if (setup->data)
        super->label = backing_label_of(setup->data);
}

int engine_format(const struct engine_setup *setup, unsigned flags, const struct observer *observer,
                  struct dcd_error *error)
{
    struct found_superblock made = {.copy = 1};
    int result = choose_geometry(setup, &made.super.geometry, error);
    if (result == 0)
        result = check_may_format(setup, flags, error);
    if (result)
        return result;
    make_superblock(setup, &made.super);

    struct context context;
    result = context_init(&context, setup->env, &setup->settings, setup->cache, setup->data);
    if (result == 0) {
        context_lock(&context);
        struct log *log = log_create(&context, &made, NULL);
        result = log ? log_format(log, observer) : -ENOMEM;
        context_unlock(&context);
    }
    context_destroy(&context);

    if (result == -EINTR)
        return FAIL(error, result, "formatting was interrupted, and %s is blank. Run it again",
                    setup->cache->name);
    if (result)
        return FAIL(error, result,
                    "%s could not be formatted: %s. Check the device and its free space",
                    setup->cache->name, strerror(-result));
    return 0;
}
