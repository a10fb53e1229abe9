/*
 * A replace, on real devices. The engine does its steps; between them, this opens and closes the
 * devices and tells later servers. All that can be refused comes before the first change.
 */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "api/copies.h"
#include "api/disk.h"
#include "base/error.h"
#include "store/store.h"

struct replacement {
    struct dcd *disk;
    struct platform *platform;
    enum role role;
    struct dcd_options options; /* the disk's, as they are to be */
    unsigned flags;
    const struct observer *observer;
    struct engine_status before;
    struct held_copy cache, mirror;
    uint64_t mirror_bytes; /* what a mirror that stays may take, beside the new cache */
};

static bool belongs_to(const char *name, enum role role)
{
    return strncmp(name, role_word(role), strlen(role_word(role))) == 0 ||
           (role == ROLE_CACHE && strcmp(name, "segment-size") == 0);
}

static int check_order(const struct dcd_options *newcomer, enum role role, struct dcd_error *error)
{
    if (!options_mention(newcomer, role))
        return FAIL(error, -EINVAL, "nothing is named to put in; give cache= or mirror=");
    for (size_t i = 0; option_at(i); i++) {
        const char *name = option_at(i)->name;
        if (options_given(newcomer, name) && !belongs_to(name, role))
            return FAIL(error, -EINVAL, "%s does not apply to a new %s; %s", name, role_word(role),
                        belongs_to(name, ROLE_MIRROR) ? "replace one device at a time"
                                                      : "leave it out");
    }
    return 0;
}

static int read_order(struct replacement *job, const struct dcd_options *newcomer,
                      struct dcd_error *error)
{
    struct dcd_options *options = &job->options;
    struct dcd_options named = *newcomer;
    named.data = options->data;
    job->role = options_mention(newcomer, ROLE_CACHE) ? ROLE_CACHE : ROLE_MIRROR;
    int result = check_order(newcomer, job->role, error);
    if (!result)
        result = options_check_copy(&named, job->role, error);
    if (result)
        return result;
    const struct region_options region = options_region(&named, job->role);
    options_set_region(options, job->role, &region);
    if (job->role == ROLE_CACHE && !options_have(options, ROLE_CACHE))
        options_set_region(options, ROLE_MIRROR, NULL);
    /* What was said of the old cache does not describe the new one. */
    if (job->role == ROLE_CACHE)
        options->settings.cache_kind = newcomer->settings.cache_kind;
    if (options_given(newcomer, "segment-size"))
        options->settings.segment_size = newcomer->settings.segment_size;
    /* The lag is what the owner can afford to lose, so it passes from one mirror to the next. */
    if (options_given(newcomer, "mirror-lag") || !options_have(options, ROLE_MIRROR))
        options->settings.mirror_lag = newcomer->settings.mirror_lag;
    return 0;
}

static struct newcomer newcomer_of(const struct replacement *job, const struct held_copy *copy)
{
    return (struct newcomer){copy->device, job->options.settings,
                             copy->role == job->role ? job->flags : 0,
                             options_have(&job->options, ROLE_MIRROR)};
}

static int open_region(const struct replacement *job, struct held_copy *copy, enum role role,
                       uint64_t cache_bytes, struct dcd_error *error)
{
    const struct platform *platform = job->platform;
    const struct held_copy *cache = job->role == ROLE_CACHE ? &job->cache : &platform->cache;
    const struct copy_order order = {
        .writes = true,
        .creates = role == job->role,
        .is_new = true,
        .is_one_of_two = role == ROLE_MIRROR,
        .cache_bytes = cache_bytes,
        .data = platform_data_is_local(platform) ? &platform->data_region : NULL,
        .cache = copy_is_open(cache) ? &cache->region : NULL};
    copy_begin(copy, &job->options, role);
    return copy_open_region(copy, &order, error);
}

static bool leaves_open_or_asks(uint64_t setting, uint64_t value)
{
    return setting == SETTING_AUTO || setting == value;
}

/* These two are for a replace that is run again, which may find its work done. */
static bool cache_is_in_place(const struct replacement *job)
{
    const struct held_copy *held = &job->platform->cache;
    const struct engine_status *status = &job->before;
    const struct settings *settings = &job->options.settings;
    enum cache_kind other_kind = status->cache_rotates ? CACHE_KIND_SSD : CACHE_KIND_HDD;
    return copy_is_open(held) && !status->cache_failed &&
           claim_is_at(held->claim, &job->cache.region) &&
           held->region.size == job->cache.region.size && settings->cache_kind != other_kind &&
           leaves_open_or_asks(settings->segment_size, status->segment_bytes);
}

static bool mirror_is_in_place(const struct replacement *job)
{
    const struct held_copy *held = &job->platform->mirror;
    return copy_is_open(held) && !job->before.mirror_failed &&
           claim_is_at(held->claim, &job->mirror.region) &&
           leaves_open_or_asks(job->options.settings.mirror_lag, job->before.mirror_lag);
}

/* The newcomer may be the very device that failed, if that has been repaired. */
static void release_failed(struct replacement *job)
{
    if (engine_release(job->disk->engine, job->role))
        copies_drop(job->platform, job->role);
}

static int keep_options(struct replacement *job, struct dcd_error *error)
{
    struct platform *platform = job->platform;
    /* Other threads read the rest. */
    for (enum role role = ROLE_CACHE; role < ROLE_COUNT; role++) {
        const struct region_options region = options_region(&job->options, role);
        options_set_region(&platform->options, role,
                           options_have(&job->options, role) ? &region : NULL);
    }
    platform->options.settings = job->options.settings;
    return succession_keep_device(&platform->succession, &job->options, job->role, error);
}

static int remove_mirror(struct replacement *job, struct dcd_error *error)
{
    int result = job->before.has_cache ? engine_remove_mirror(job->disk->engine, job->mirror.device,
                                                              job->observer, error)
                                       : 0;
    if (result)
        return result;
    /* The retired mirror names its successor, so that stays whatever happens. */
    if (job->mirror.device)
        copies_keep(job->platform, &job->mirror);
    else
        copies_drop(job->platform, ROLE_MIRROR);
    return keep_options(job, error);
}

static int swap_mirror(struct replacement *job, struct dcd_error *error)
{
    struct engine *engine = job->disk->engine;
    release_failed(job);
    int result = copies_admit(job->platform, &job->mirror, NULL, error);
    if (result)
        return result;
    const struct newcomer mirror = newcomer_of(job, &job->mirror);
    result = engine_prepare_mirror(engine, &mirror, NULL, job->observer, error);
    if (!result)
        result = remove_mirror(job, error);
    if (result)
        return result;
    copies_advise(job->platform, ROLE_MIRROR);
    return engine_add_mirror(engine, &mirror, error);
}

static int replace_mirror(struct replacement *job, struct dcd_error *error)
{
    struct engine *engine = job->disk->engine;
    if (!options_have(&job->options, ROLE_MIRROR))
        return remove_mirror(job, error);
    int result = engine_check_mirrorable(engine, error);
    if (!result)
        result = open_region(job, &job->mirror, ROLE_MIRROR, job->before.cache_bytes, error);
    if (!result && !mirror_is_in_place(job))
        result = swap_mirror(job, error);
    return result ? result : engine_await_fill(engine, job->observer, error);
}

/* What follows a mirror on a shared device is taken under the same rules as any newcomer. */
static int check_room_after_mirror(struct replacement *job, struct dcd_error *error)
{
    struct platform *platform = job->platform;
    struct region *room = &job->mirror.region;
    enum cache_content content = CONTENT_BLANK;
    room->offset += platform->mirror.region.size;
    room->size -= platform->mirror.region.size;
    int result = copies_admit(platform, &job->mirror, &job->cache, error);
    if (result || job->flags & DCD_FORCE)
        return result;
    result = engine_identify(platform->setup.env, job->mirror.device, &content);
    if (result)
        return FAIL(error, result, "cannot read what follows the mirror %s: %s; check the device",
                    room->name, strerror(-result));
    if (content != CONTENT_BLANK)
        return FAIL(error, -EEXIST,
                    "the mirror %s would have to grow over bytes %" PRIu64 " to %" PRIu64
                    ", which are not blank. Check that nothing needs them; dcdctl replace --force "
                    "overwrites them",
                    room->name, room->offset, room->offset + room->size - 1);
    return 0;
}

/* The mirror will be opened anew, for the new cache. One that has failed is tried only then. */
static int check_mirror_suits(struct replacement *job, struct dcd_error *error)
{
    const struct held_copy *held = &job->platform->mirror;
    const struct newcomer cache = newcomer_of(job, &job->cache);
    job->mirror_bytes = cache.device->size;
    if (!copy_is_open(held) || job->before.mirror_failed)
        return 0;
    if (!engine_check_mirror(&cache, held->device, NULL))
        job->mirror_bytes = min_u64(job->mirror_bytes, held->region.size);

    const struct region *region = &job->mirror.region;
    int result = open_region(job, &job->mirror, ROLE_MIRROR, job->mirror_bytes, error);
    const struct device resized = {
        .name = region->name, .size = region->size, .block_bytes = held->device->block_bytes};
    if (!result)
        result = engine_check_mirror(&cache, &resized, error);
    if (!result && job->mirror.is_bounded && region->size > held->region.size)
        result = check_room_after_mirror(job, error);
    copy_close(&job->mirror);
    return result;
}

/* After a failure the cache may still be there, or be gone all the same. */
static int remove_cache(struct replacement *job, struct dcd_error *error)
{
    struct engine *engine = job->disk->engine;
    struct vetting *vetting = &job->disk->vetting;
    struct engine_status status;
    /* After a cut either cache may have to start, and a mark would refuse one of them. */
    vetting_unmark(vetting);
    vetting->marked_by_another = false;
    int result = engine_remove_cache(
        engine, job->cache.device, options_have(&job->options, ROLE_MIRROR), job->observer, error);
    engine_status(engine, &status);
    if (status.has_cache && job->platform->setup.cache)
        vetting_mark(vetting, status.cache_id);
    if (status.has_cache)
        return result;
    /* The retired cache names its successor, so that stays whatever happens. */
    job->cache.origin = CACHE_EXISTED;
    copies_drop_both(job->platform);
    return result;
}

/* A log that has stopped keeps its device until it is taken out. It serves nothing by then. */
static int free_failed_cache(struct replacement *job, struct dcd_error *error)
{
    const struct held_copy *held = &job->platform->cache;
    release_failed(job);
    bool is_in_the_way = job->before.cache_failed && copy_is_open(held) &&
                         claim_is_at(held->claim, &job->cache.region);
    return is_in_the_way ? remove_cache(job, error) : 0;
}

static int prepare_cache(struct replacement *job, struct dcd_error *error)
{
    struct platform *platform = job->platform;
    int result = free_failed_cache(job, error);
    if (!result)
        result = copies_admit(platform, &job->cache, NULL, error);
    if (result)
        return result;
    const struct newcomer cache = newcomer_of(job, &job->cache);
    struct engine_setup next = platform->setup;
    next.cache = cache.device;
    next.settings = cache.settings;
    result = platform_check_memory(platform, &next, true, engine_memory_in_use(job->disk->engine),
                                   error);
    if (!result)
        result = check_mirror_suits(job, error);
    return result ? result : engine_prepare_cache(job->disk->engine, &cache, job->observer, error);
}

/* Gives NULL if it cannot be had, and the new cache then runs alone. */
static struct device *bring_mirror_back(struct replacement *job, const struct newcomer *cache)
{
    struct platform *platform = job->platform;
    struct dcd_error cause;
    int result = open_region(job, &job->mirror, ROLE_MIRROR, job->mirror_bytes, &cause);
    if (!result)
        result = copies_admit(platform, &job->mirror, &job->cache, &cause);
    const struct newcomer mirror = newcomer_of(job, &job->mirror);
    if (!result)
        result = engine_prepare_mirror(job->disk->engine, &mirror, cache, NULL, &cause);
    if (result) {
        env_log(platform->setup.env, DCD_LOG_ERROR, "the new cache has no mirror: %s",
                cause.message);
        return NULL;
    }
    copies_keep(platform, &job->mirror);
    return platform->setup.mirror;
}

static int start_cache(struct replacement *job, struct dcd_error *error)
{
    struct platform *platform = job->platform;
    const struct newcomer cache = newcomer_of(job, &job->cache);
    struct device *mirror = cache.has_mirror ? bring_mirror_back(job, &cache) : NULL;
    struct found_superblock found;
    copies_keep(platform, &job->cache);
    copies_advise(platform, ROLE_CACHE);
    copies_advise(platform, ROLE_MIRROR);
    int result = superblock_find(platform->setup.env, cache.device, &found, error);
    if (!result) {
        vetting_mark(&job->disk->vetting, found.super.id);
        result = engine_add_cache(job->disk->engine, &cache, mirror, error);
    }
    if (!result)
        return 0;
    vetting_unmark(&job->disk->vetting);
    copies_drop_both(platform);
    return result;
}

static int replace_cache(struct replacement *job, struct dcd_error *error)
{
    bool adds = options_have(&job->options, ROLE_CACHE);
    int result = adds ? open_region(job, &job->cache, ROLE_CACHE, 0, error) : 0;
    if (!result && adds && cache_is_in_place(job))
        return 0;
    if (!result && adds)
        result = prepare_cache(job, error);
    if (!result)
        result = remove_cache(job, error);
    if (!result)
        result = keep_options(job, error);
    return result || !adds ? result : start_cache(job, error);
}

int replace(struct dcd *disk, const struct dcd_options *newcomer, unsigned flags,
            const struct observer *observer, struct dcd_error *error)
{
    struct replacement *job = malloc(sizeof *job);
    if (!job)
        return FAIL(error, -ENOMEM, "out of memory; free some and try again");
    *job = (struct replacement){.disk = disk,
                                .platform = &disk->platform,
                                .options = disk->platform.options,
                                .flags = flags,
                                .observer = observer,
                                .cache.region.fd = -1,
                                .mirror.region.fd = -1};
    engine_status(disk->engine, &job->before);
    int result = read_order(job, newcomer, error);
    if (!result)
        result = job->role == ROLE_CACHE ? replace_cache(job, error) : replace_mirror(job, error);
    copy_close(&job->cache);
    copy_close(&job->mirror);
    engine_status(disk->engine, &job->before);
    succession_note_start(&disk->platform.succession, &job->before);
    free(job);
    return result;
}
