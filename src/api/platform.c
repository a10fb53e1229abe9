#include "api/platform.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/error.h"
#include "base/human.h"
#include "control/control.h"
#include "host/host.h"
#include "host/local/local.h"
#include "host/nbd/nbd.h"
#include "host/probe/probe.h"

#define OWN_MEMORY_BYTES (5 * MIB)    /* bounce buffers and rings */
#define REMOTE_MEMORY_BYTES (4 * MIB) /* what a remote disk needs beyond a local one */

static bool data_is_local(const struct dcd_options *options)
{
    return options->data.path[0] && !is_nbd_uri(options->data.path);
}

static bool writes(enum platform_access access)
{
    return access == PLATFORM_WRITE || access == PLATFORM_CREATE;
}

static bool has_cache(const struct platform *platform)
{
    return platform->setup.cache != &platform->absent_cache;
}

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

static int check_cache_size(const char *name, uint64_t bytes, struct dcd_error *error)
{
    if (bytes >= SMALLEST_CACHE_BYTES)
        return 0;
    return FAIL(error, -EINVAL, "the cache %s is too small, at %s; give it 16M or more", name,
                human_bytes(bytes).text);
}

static int open_cache_region(struct platform *platform, const struct region_options *options,
                             enum platform_access access, struct region *cache,
                             struct dcd_error *error)
{
    int result = cache_file_ensure(options, access == PLATFORM_CREATE, &platform->origin, error);
    if (!result)
        result = region_open(cache, "cache", options, writes(access), error);
    return result ? result : check_cache_size(cache->name, cache->size, error);
}

/* Opening flushes, and only the first flush after a failure tells of it. */
static int open_local(struct platform *platform, struct region *region, struct device **device,
                      struct dcd_error *error)
{
    int result = local_open(region, platform->options.io, device, error);
    if (result && result != -ENOMEM)
        handover_add(platform->setup.handover, HANDOVER_FLUSH_FAILED);
    return result;
}

static int open_local_data(struct platform *platform, struct region *data, struct dcd_error *error)
{
    struct place place = place_of_region(data);
    place = place_at_bottom(&place);
    platform->image = image_file_open(data);
    data->is_known = platform_is_successor(platform);
    int result = open_local(platform, data, &platform->setup.data, error);
    if (result)
        return result;
    struct device *device = platform->setup.data;
    device->hardware_id = hardware_id_of(&place);
    (void)probe_survey(device, &device->survey);
    return 0;
}

static int open_local_devices(struct platform *platform, enum platform_access access,
                              struct dcd_error *error)
{
    const struct dcd_options *options = &platform->options;
    const struct region_options cache_options = options_region(options, ROLE_CACHE);
    struct region data = {.fd = -1};
    struct region cache = {.fd = -1};
    bool has_data = data_is_local(options);

    int result = has_data ? region_open(&data, "data", &options->data, writes(access), error) : 0;
    if (!result)
        result = open_cache_region(platform, &cache_options, access, &cache, error);
    if (!result)
        result = claim_regions(&platform->claim, has_data ? &data : NULL, &cache,
                               !platform_is_successor(platform), error);
    if (!result && has_data)
        result = open_local_data(platform, &data, error);
    if (!result)
        result = open_local(platform, &cache, &platform->setup.cache, error);
    if (!result && has_data)
        result = local_pair(platform->setup.data, platform->setup.cache, error);
    region_close(&data);
    region_close(&cache);
    return result;
}

static void absent_finish(struct device *device, struct io_batch *batch)
{
    (void)device;
    batch->flush_result = io_requests_fail(batch->requests, batch->count, -EIO);
}

static void absent_close(struct device *device)
{
    (void)device;
}

/* Stands in for a device that has been given up. It has a name and a size, and fails all I/O. */
static struct device absent_device(const char *name, uint64_t size)
{
    static const struct device_ops ops = {.finish = absent_finish, .close = absent_close};
    return (struct device){.ops = &ops, .name = name, .size = size, .block_bytes = SECTOR_BYTES};
}

static int open_without_cache(struct platform *platform, struct dcd_error *error)
{
    const struct dcd_options *options = &platform->options;
    struct superblock super;
    int result = handover_superblock(platform->setup.handover, &super, error);
    if (result)
        return result;
    platform->absent_cache =
        absent_device(options->cache.path[0] ? options->cache.path : options->data.path,
                      super.geometry.total_bytes);
    platform->setup.cache = &platform->absent_cache;
    if (!data_is_local(options))
        return 0;

    struct region data = {.fd = -1};
    result = region_open(&data, "data", &options->data, true, error);
    if (!result)
        result =
            claim_regions(&platform->claim, NULL, &data, !platform_is_successor(platform), error);
    if (!result)
        result = open_local_data(platform, &data, error);
    region_close(&data);
    return result;
}

static int find_remote_partition(struct remote_setup *setup, uint64_t number,
                                 struct dcd_error *error)
{
    struct device *whole;
    int result = remote_open(setup, &whole, error);
    if (result)
        return result;
    result = probe_remote_partition(whole, number, &setup->offset, &setup->size, error);
    whole->ops->close(whole);
    return result;
}

static int open_remote_data(struct platform *platform, enum platform_access access,
                            struct dcd_error *error)
{
    const struct region_options *data = &platform->options.data;
    struct remote_setup setup = {
        .env = platform->setup.env,
        .uri = data->path,
        .offset = data->offset,
        .size = data->size == SETTING_AUTO ? 0 : data->size,
        .stall_timeout = platform->options.settings.stall_timeout,
        .handover = writes(access) ? platform->succession.folder : NULL,
        .read_only = !writes(access),
    };
    int result = data->partition ? find_remote_partition(&setup, data->partition, error) : 0;
    if (!result)
        result = remote_open(&setup, &platform->setup.data, error);
    if (!result)
        probe_remote_contents(platform->setup.data);
    return result;
}

static int succeed(struct platform *platform, struct dcd_error *error)
{
    int result = succession_open(&platform->succession, platform->options.handover, error);
    if (!result)
        result = change_again(platform->options.handover, &platform->options.settings, error);
    /* Timed amid a shortage, flash could pass for a hard disk, which takes 33 MiB more. */
    if (platform->options.settings.cache_kind == CACHE_KIND_AUTO)
        platform->options.settings.cache_kind = platform->succession.cache_kind;
    platform->setup.settings = platform->options.settings;
    platform->setup.handover = &platform->succession.handover;
    platform->setup.restarts = platform->succession.predecessors;
    return result;
}

int platform_open(struct platform *platform, const struct dcd_options *options,
                  enum platform_access access, struct dcd_error *error)
{
    *platform = (struct platform){
        .options = *options,
        .setup.settings = options->settings,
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
    if (options->read_only && writes(access))
        return FAIL(error, -EROFS,
                    "this has to write to the devices, which read-only=true forbids; give "
                    "read-only=false");

    platform->setup.env = host_env_create(options->log, options->log_context);
    platform->setup.notebook =
        host_notebook_create(platform->setup.env, &platform->image, writes(access));
    if (!platform->setup.env || !platform->setup.notebook)
        return FAIL(error, -ENOMEM, "out of memory; free some and try again");
    result = choose_io(platform, error);
    if (!result && options->handover[0])
        result = succeed(platform, error);
    if (!result)
        result = handover_has(platform->setup.handover, HANDOVER_CACHE_GIVEN_UP)
                     ? open_without_cache(platform, error)
                     : open_local_devices(platform, access, error);
    if (!result && is_nbd_uri(options->data.path))
        result = open_remote_data(platform, access, error);
    if (!result && platform->setup.data)
        host_env_add_name(platform->setup.env, platform->setup.data->name);
    if (!result)
        host_env_add_name(platform->setup.env, platform->setup.cache->name);
    return result;
}

void platform_close(struct platform *platform)
{
    if (platform->setup.data)
        platform->setup.data->ops->close(platform->setup.data);
    if (platform->setup.cache)
        platform->setup.cache->ops->close(platform->setup.cache);
    image_file_close(&platform->image);
    claim_release(platform->claim);
    free(platform->setup.notebook);
    succession_close(&platform->succession);
    cache_file_undo(platform->options.cache.path, platform->origin);
    host_env_destroy(platform->setup.env);
}

unsigned platform_engine_flags(const struct platform *platform)
{
    return (platform->options.read_only ? ENGINE_READ_ONLY : 0) |
           (platform->options.other_disk == OTHER_DISK_REFUSE ? ENGINE_REFUSE_OTHER_DISK : 0);
}

int platform_check_memory(const struct platform *platform, bool formatted_anew,
                          struct dcd_error *error)
{
    uint64_t needed = engine_memory_needed(&platform->setup, formatted_anew) + OWN_MEMORY_BYTES +
                      (is_nbd_uri(platform->options.data.path) ? REMOTE_MEMORY_BYTES : 0);
    struct memory_room room = host_memory_room("");
    if (needed <= room.bytes)
        return 0;
    return FAIL(error, -ENOMEM,
                "too little memory: a cache of %s needs %s, and %s leaves %s; allow more, or use a "
                "smaller cache or destage-buffer",
                human_bytes(platform->setup.cache->size).text, human_bytes(needed).text, room.limit,
                human_bytes(room.bytes).text);
}

static void advise_on_cache(const struct platform *platform)
{
    struct env *env = platform->setup.env;
    local_advise_on_buffering(platform->setup.cache, "cache", env);
    local_advise_on_space(platform->setup.cache, env);
    if (local_is_in_memory(platform->setup.cache))
        env_log(env, DCD_LOG_WARNING,
                "the cache %s is in volatile memory (tmpfs): a power cut or reboot loses all that "
                "has not reached the data disk, flushed or not",
                platform->setup.cache->name);
    if (local_is_misaligned(platform->setup.cache))
        env_log(env, DCD_LOG_WARNING,
                "the cache %s starts inside a physical sector: it is slow, and a power cut can "
                "damage the last commit; start it at a multiple of 1M",
                platform->setup.cache->name);
}

void platform_accept(struct platform *platform)
{
    struct env *env = platform->setup.env;

    platform->origin = CACHE_EXISTED;
    if (platform->uring_refusal)
        env_log(env, DCD_LOG_WARNING,
                "io_uring is not available (%s), so dcd uses plain system calls; io=sync says the "
                "same without this message",
                strerror(-platform->uring_refusal));
    if (data_is_local(&platform->options))
        local_advise_on_buffering(platform->setup.data, "data disk", env);
    if (has_cache(platform))
        advise_on_cache(platform);
}

void platform_rest(struct platform *platform)
{
    struct device *devices[] = {platform->setup.data, platform->setup.cache};
    for (size_t i = 0; i < COUNT_OF(devices); i++)
        if (devices[i]->ops->rest)
            devices[i]->ops->rest(devices[i]);
    host_env_rest(platform->setup.env);
}

int platform_wake(struct platform *platform, struct dcd_error *error)
{
    bool has_rings = !has_cache(platform) || local_prepare(platform->setup.cache);
    if (data_is_local(&platform->options) && !local_prepare(platform->setup.data))
        has_rings = false;
    if (!has_rings)
        env_log(platform->setup.env, DCD_LOG_WARNING,
                "io_uring gave too few rings, so dcd uses plain system calls; raise the limits on "
                "locked memory and open files (ulimit -l, ulimit -n)");
    return host_env_start_loop(platform->setup.env, error);
}
