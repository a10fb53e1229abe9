#include "api/platform.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "api/copies.h"
#include "api/data_disk.h"
#include "base/error.h"
#include "base/human.h"
#include "control/control.h"

#define OWN_MEMORY_BYTES (5 * MIB)    /* bounce buffers and rings */
#define MIRROR_MEMORY_BYTES (4 * MIB) /* the same for a mirror, and a segment to copy through */
#define REMOTE_MEMORY_BYTES (4 * MIB) /* what a remote disk needs beyond a local one */

static int choose_io(struct platform *platform, struct dcd_error *error)
{
    int refusal = platform->options.io == IO_METHOD_SYNC ? 0 : local_check_uring();
    if (!refusal)
        return 0;
    if (platform->options.io == IO_METHOD_URING)
        return FAIL(error, refusal,
                    "io_uring is not available (%s); allow it (a container's seccomp profile or "
                    "kernel.io_uring_disabled may deny it), or use io=auto",
                    strerror(-refusal));
    platform->options.io = IO_METHOD_SYNC;
    platform->uring_refusal = refusal;
    return 0;
}

static const struct region *if_open(const struct region *region)
{
    return region->fd >= 0 ? region : NULL;
}

static int claim_all(struct platform *platform, struct dcd_error *error)
{
    struct claim *claims[ROLE_COUNT] = {NULL};
    const struct region *const regions[ROLE_COUNT] = {if_open(&platform->data_region),
                                                      if_open(&platform->cache.region),
                                                      if_open(&platform->mirror.region)};
    int result =
        claim_regions(claims, regions, ROLE_COUNT, !platform_is_successor(platform), error);
    platform->data_claim = claims[ROLE_DATA];
    platform->cache.claim = claims[ROLE_CACHE];
    platform->mirror.claim = claims[ROLE_MIRROR];
    return result;
}

static int open_devices(struct platform *platform, struct dcd_error *error)
{
    const struct region_options *data = &platform->options.data;
    bool is_local = platform_data_is_local(platform);
    int result = is_local ? region_open(&platform->data_region, ROLE_DATA, data,
                                        platform_writes(platform), error)
                          : 0;
    if (!result)
        result = copies_open_regions(platform, error);
    if (!result)
        result = claim_all(platform, error);
    if (!result && is_local)
        result = data_disk_open_local(platform, error);
    if (!result)
        result = copies_open_devices(platform, error);
    return result || !is_nbd_uri(data->path) ? result : data_disk_open_remote(platform, error);
}

static int succeed(struct platform *platform, struct dcd_error *error)
{
    int result = succession_open(&platform->succession, platform->options.handover, error);
    if (!result)
        result = change_again(platform->options.handover, &platform->options.settings, error);
    if (!result)
        result = succession_recall_devices(platform->options.handover, &platform->options, error);
    struct settings *settings = &platform->setup.settings;
    *settings = platform->options.settings;
    /* Timed amid a shortage, flash could pass for a hard disk, which takes 33 MiB more. */
    if (settings->cache_kind == CACHE_KIND_AUTO)
        settings->cache_kind = platform->succession.cache_kind;
    if (settings->mirror_lag == SETTING_AUTO)
        settings->mirror_lag = platform->succession.mirror_lag;
    platform->setup.handover = &platform->succession.handover;
    platform->setup.restarts = platform->succession.predecessors;
    return result;
}

int platform_open(struct platform *platform, const struct dcd_options *options,
                  enum platform_access access, struct dcd_error *error)
{
    *platform = (struct platform){
        .options = *options,
        .access = access,
        .setup.settings = options->settings,
        .data_region.fd = -1,
        .cache.region.fd = -1,
        .mirror.region.fd = -1,
        .image.fd = -1,
        .observer = {options->progress, options->progress_context, options->damage,
                     options->damage_context},
    };
    bool cache_alone =
        access == PLATFORM_INSPECT && !options->data.path[0] && options->cache.path[0];
    int result =
        cache_alone ? settings_check(&options->settings, error) : options_check(options, error);
    if (result)
        return result;
    if (options->read_only && platform_writes(platform))
        return FAIL(error, -EROFS,
                    "this has to write to the devices, which read-only=true forbids; give "
                    "read-only=false");

    platform->setup.env = host_env_create(options->log, options->log_context);
    platform->setup.notebook =
        host_notebook_create(platform->setup.env, &platform->image, platform_writes(platform));
    if (!platform->setup.env || !platform->setup.notebook)
        return FAIL(error, -ENOMEM, "out of memory; free some and try again");
    result = choose_io(platform, error);
    if (!result && options->handover[0])
        result = succeed(platform, error);
    if (!result)
        result = open_devices(platform, error ? error : &(struct dcd_error){0});
    const struct device *const devices[] = {platform->setup.data, platform->setup.cache,
                                            platform->setup.mirror};
    for (size_t i = 0; i < COUNT_OF(devices) && !result; i++)
        if (devices[i])
            host_env_add_name(platform->setup.env, devices[i]->name);
    return result;
}

void platform_close(struct platform *platform)
{
    if (platform->setup.data)
        platform->setup.data->ops->close(platform->setup.data);
    region_close(&platform->data_region);
    copies_drop_both(platform);
    image_file_close(&platform->image);
    claim_release(platform->data_claim);
    free(platform->setup.notebook);
    succession_close(&platform->succession);
    host_env_destroy(platform->setup.env);
}

unsigned platform_engine_flags(const struct platform *platform)
{
    return (platform->options.read_only ? ENGINE_READ_ONLY : 0) |
           (platform->options.degraded ? ENGINE_DEGRADED : 0) |
           (platform->options.other_disk == OTHER_DISK_REFUSE ? ENGINE_REFUSE_OTHER_DISK : 0);
}

int platform_check_memory(const struct platform *platform, const struct engine_setup *setup,
                          bool formatted_anew, uint64_t freed_bytes, struct dcd_error *error)
{
    uint64_t needed = engine_memory_needed(setup, formatted_anew) + OWN_MEMORY_BYTES +
                      (setup->mirror ? MIRROR_MEMORY_BYTES : 0) +
                      (is_nbd_uri(platform->options.data.path) ? REMOTE_MEMORY_BYTES : 0);
    struct memory_room room = host_memory_room("");
    if (needed <= room.bytes || needed - room.bytes <= freed_bytes)
        return 0;
    return FAIL(error, -ENOMEM,
                "too little memory: a cache of %s needs %s, and %s leaves %s; allow more, or use a "
                "smaller cache or destage-buffer",
                human_bytes(setup->cache ? setup->cache->size : 0).text, human_bytes(needed).text,
                room.limit, human_bytes(room.bytes + freed_bytes).text);
}

void platform_accept(struct platform *platform)
{
    struct env *env = platform->setup.env;

    platform->cache.origin = platform->mirror.origin = CACHE_EXISTED;
    if (platform->uring_refusal)
        env_log(env, DCD_LOG_WARNING,
                "io_uring is not available (%s), so dcd uses plain system calls; io=sync says the "
                "same without this message",
                strerror(-platform->uring_refusal));
    if (platform_data_is_local(platform))
        local_advise_on_buffering(platform->setup.data, "data disk", env);
    copies_advise(platform, ROLE_CACHE);
    copies_advise(platform, ROLE_MIRROR);
}

void platform_rest(struct platform *platform)
{
    struct device *devices[] = {platform->setup.data, platform->setup.cache,
                                platform->setup.mirror};
    for (size_t i = 0; i < COUNT_OF(devices); i++)
        if (devices[i] && devices[i]->ops->rest)
            devices[i]->ops->rest(devices[i]);
    host_env_rest(platform->setup.env);
}

int platform_wake(struct platform *platform, struct dcd_error *error)
{
    bool has_rings = !platform_data_is_local(platform) || local_prepare(platform->setup.data);
    const struct held_copy *const copies[] = {&platform->cache, &platform->mirror};
    for (size_t i = 0; i < COUNT_OF(copies); i++)
        if (copy_is_open(copies[i]) && !local_prepare(copies[i]->device))
            has_rings = false;
    if (!has_rings)
        env_log(platform->setup.env, DCD_LOG_WARNING,
                "io_uring gave too few rings, so dcd uses plain system calls; raise the limits on "
                "locked memory and open files (ulimit -l, ulimit -n)");
    return host_env_start_loop(platform->setup.env, error);
}
