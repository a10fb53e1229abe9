/*
 * A replace, on real devices. The engine does its steps; between them, this opens and closes the
 * devices and tells later servers. All that can be refused comes before the first change.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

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
};

static bool belongs_to(const char *name, enum role role)
{
    return strncmp(name, role_word(role), strlen(role_word(role))) == 0 ||
           (role == ROLE_CACHE && strcmp(name, "segment-size") == 0);
}

static int read_order(struct replacement *job, const struct dcd_options *newcomer,
                      struct dcd_error *error)
{
    struct dcd_options *options = &job->options;
    job->role = options_mention(newcomer, ROLE_CACHE) ? ROLE_CACHE : ROLE_MIRROR;
    if (!options_mention(newcomer, job->role))
        return FAIL(error, -EINVAL, "nothing is named to put in; give cache= or mirror=");
    for (size_t i = 0; option_at(i); i++) {
        const char *name = option_at(i)->name;
        if (options_given(newcomer, name) && !belongs_to(name, job->role))
            return FAIL(
                error, -EINVAL, "%s does not apply to a new %s; %s", name, role_word(job->role),
                belongs_to(name, ROLE_MIRROR) ? "replace one device at a time" : "leave it out");
    }

    struct dcd_options named = *newcomer;
    named.data = options->data;
    if (job->role == ROLE_MIRROR)
        options_set_region(&named, ROLE_CACHE, &(struct region_options){"/", 0, SETTING_AUTO, 0});
    int result = options_check_copies(&named, error);
    if (result)
        return result;
    const struct region_options region = options_region(&named, job->role);
    options_set_region(options, job->role, &region);
    if (job->role == ROLE_CACHE && !options_have(options, ROLE_CACHE))
        options_set_region(options, ROLE_MIRROR, NULL);
    if (options_given(newcomer, "segment-size"))
        options->settings.segment_size = newcomer->settings.segment_size;
    /* What was said of the old device does not describe the new one. */
    if (job->role == ROLE_CACHE)
        options->settings.cache_kind = newcomer->settings.cache_kind;
    if (options_given(newcomer, "mirror-lag"))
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
        .neighbours = {platform->data_claim ? &platform->data_status : NULL,
                       copy_is_open(cache) ? &cache->region.status : NULL}};
    copy_begin(copy, &job->options, role);
    return copy_open_region(copy, &order, error);
}

/* A replace that is run again may find its work done. */
static bool is_in_place(const struct replacement *job, const struct held_copy *held,
                        const struct held_copy *copy)
{
    const struct engine_status *status = &job->before;
    bool has_failed = job->role == ROLE_CACHE ? status->cache_failed : status->mirror_failed;
    bool keeps_lag = job->options.settings.mirror_lag == job->platform->options.settings.mirror_lag;
    return copy_is_open(held) && !has_failed && claim_is_at(held->claim, &copy->region) &&
           (job->role == ROLE_CACHE ? held->device->size == copy->region.size : keeps_lag);
}

/* The newcomer may be the very device that failed, if that has been repaired. */
static void release_failed(struct replacement *job)
{
    if (engine_release(job->disk->engine, job->role))
        platform_drop(job->platform, job->role);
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
    int result = succession_keep_device(&platform->succession, &job->options, job->role, error);
    if (!result && !options_have(&job->options, ROLE_CACHE))
        result = succession_keep_device(&platform->succession, &job->options, ROLE_MIRROR, error);
    return result;
}

static int replace_mirror(struct replacement *job, struct dcd_error *error)
{
    struct engine *engine = job->disk->engine;
    struct platform *platform = job->platform;
    struct held_copy *mirror = &job->mirror;
    bool adds = options_have(&job->options, ROLE_MIRROR);
    if (!adds && !job->before.has_cache)
        return keep_options(job, error);
    int result = engine_check_mirrorable(engine, error);
    if (!result && adds)
        result = open_region(job, mirror, ROLE_MIRROR, job->before.cache_bytes, error);
    if (!result && adds && is_in_place(job, &platform->mirror, mirror))
        return engine_await_fill(engine, job->observer, error);
    if (!result && adds) {
        release_failed(job);
        result = platform_admit(platform, mirror, NULL, error);
    }
    const struct newcomer newcomer = newcomer_of(job, mirror);
    if (!result && adds)
        result = engine_prepare_mirror(engine, &newcomer, NULL, job->observer, error);
    if (!result)
        result = engine_remove_mirror(engine, newcomer.device, error);
    if (result)
        return result;

    platform_keep(platform, ROLE_MIRROR, mirror);
    platform_advise(platform, &platform->mirror);
    result = keep_options(job, error);
    if (!result && adds)
        result = engine_add_mirror(engine, &newcomer, error);
    return result || !adds ? result : engine_await_fill(engine, job->observer, error);
}

/* The mirror will be opened anew, at the new cache's size. One that has failed is tried then. */
static int check_mirror_suits(struct replacement *job, struct dcd_error *error)
{
    const struct platform *platform = job->platform;
    const struct newcomer cache = newcomer_of(job, &job->cache);
    if (!copy_is_open(&platform->mirror) || job->before.mirror_failed)
        return 0;
    const struct region *region = &job->mirror.region;
    int result = open_region(job, &job->mirror, ROLE_MIRROR, cache.device->size, error);
    if (!result)
        result = claim_check_apart(platform->data_claim, region, error);
    if (!result)
        result = claim_check_apart(job->cache.claim, region, error);
    const struct device resized = {.name = region->name,
                                   .size = region->size,
                                   .block_bytes = platform->mirror.device->block_bytes};
    if (!result)
        result = engine_check_mirror(&cache, &resized, error);
    copy_close(&job->mirror);
    return result;
}

static int prepare_cache(struct replacement *job, struct dcd_error *error)
{
    struct platform *platform = job->platform;
    release_failed(job);
    int result = platform_admit(platform, &job->cache, NULL, error);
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
    int result = open_region(job, &job->mirror, ROLE_MIRROR, cache->device->size, &cause);
    if (!result)
        result = platform_admit(platform, &job->mirror, &job->cache, &cause);
    const struct newcomer mirror = newcomer_of(job, &job->mirror);
    if (!result)
        result = engine_prepare_mirror(job->disk->engine, &mirror, cache, NULL, &cause);
    if (result) {
        env_log(platform->setup.env, DCD_LOG_ERROR, "the new cache has no mirror: %s",
                cause.message);
        return NULL;
    }
    platform_keep(platform, ROLE_MIRROR, &job->mirror);
    return platform->setup.mirror;
}

static int start_cache(struct replacement *job, struct dcd_error *error)
{
    struct platform *platform = job->platform;
    const struct newcomer cache = newcomer_of(job, &job->cache);
    struct device *mirror = cache.has_mirror ? bring_mirror_back(job, &cache) : NULL;
    struct found_superblock found;
    platform_keep(platform, ROLE_CACHE, &job->cache);
    platform_advise(platform, &platform->cache);
    int result = superblock_find(platform->setup.env, cache.device, &found, error);
    if (!result) {
        vetting_mark(&job->disk->vetting, found.super.id);
        result = engine_add_cache(job->disk->engine, &cache, mirror, error);
    }
    if (!result)
        return 0;
    vetting_unmark(&job->disk->vetting);
    platform_drop(platform, ROLE_CACHE);
    platform_drop(platform, ROLE_MIRROR);
    return result;
}

static int replace_cache(struct replacement *job, struct dcd_error *error)
{
    struct engine *engine = job->disk->engine;
    struct platform *platform = job->platform;
    struct vetting *vetting = &job->disk->vetting;
    bool adds = options_have(&job->options, ROLE_CACHE);
    int result = adds ? open_region(job, &job->cache, ROLE_CACHE, 0, error) : 0;
    if (!result && adds && is_in_place(job, &platform->cache, &job->cache))
        return 0;
    if (!result && adds)
        result = prepare_cache(job, error);
    if (result)
        return result;

    /* After a cut either cache may have to start, and a mark would refuse one of them. */
    vetting_unmark(vetting);
    vetting->marked_by_another = false;
    result = engine_remove_cache(engine, job->cache.device,
                                 options_have(&job->options, ROLE_MIRROR), job->observer, error);
    struct engine_status status;
    engine_status(engine, &status);
    if (status.has_cache && platform->setup.cache)
        vetting_mark(vetting, status.cache_id);
    if (status.has_cache)
        return result;

    /* The retired cache names it, so its file stays whatever happens. */
    job->cache.origin = CACHE_EXISTED;
    platform_drop(platform, ROLE_CACHE);
    platform_drop(platform, ROLE_MIRROR);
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
