/* Making the parts that come with a cache, at the start or later. */
#include "engine/internal.h"

#define DEFAULT_TRACK_BYTES (1536 * KIB)

int parts_create(struct engine *engine, struct parts *parts, const struct found_superblock *found)
{
    parts->log = log_create(&engine->context, found, engine->handover);
    parts->cache = parts->log ? cache_create(&engine->context, parts->log) : NULL;
    return parts->cache ? 0 : -ENOMEM;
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

int parts_activate(struct engine *engine, struct parts *parts)
{
    return cache_activate(parts->cache, track_bytes(engine));
}

int parts_equip(struct engine *engine, struct parts *parts)
{
    struct context *context = &engine->context;
    parts->destager =
        destager_create(context, parts->cache, engine->backing, engine->notebook, engine->handover);
    parts->readcache = readcache_create(context, parts->cache, engine->backing);
    if (!parts->destager || !parts->readcache)
        return -ENOMEM;
    log_before_each_write(parts->log, volume_honour_barrier, engine->volume);
    return cache_equip(parts->cache);
}

void parts_install(struct engine *engine, const struct parts *parts)
{
    const struct parts next = parts ? *parts : (struct parts){0};
    volume_set_cache(engine->volume, next.cache, next.destager, next.readcache);
    backing_set_cache(engine->backing, next.cache);
    engine->parts = next;
}
