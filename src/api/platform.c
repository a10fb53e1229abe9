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
#define MIRROR_MEMORY_BYTES (4 * MIB) /* the same for a mirror, and a segment to copy through */
#define REMOTE_MEMORY_BYTES (4 * MIB) /* what a remote disk needs beyond a local one */

static bool data_is_local(const struct dcd_options *options)
{
    return options->data.path[0] && !is_nbd_uri(options->data.path);
}

static bool writes(enum platform_access access)
{
    return access == PLATFORM_WRITE || access == PLATFORM_CREATE;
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
    platform->data_status = data->status;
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

static struct held_copy *held(struct platform *platform, enum role role)
{
    return role == ROLE_CACHE ? &platform->cache : &platform->mirror;
}

static struct device **device_of(struct platform *platform, enum role role)
{
    return role == ROLE_CACHE ? &platform->setup.cache : &platform->setup.mirror;
}

/* The engine decides whether the other copy will do. */
static bool may_be_missing(const struct platform *platform, enum platform_access access, int code)
{
    bool is_ours = code == -EACCES || code == -EPERM || code == -ENOMEM || code == -EMFILE ||
                   code == -ENFILE || code == -EROFS;
    return options_have(&platform->options, ROLE_MIRROR) &&
           (platform_is_successor(platform) || platform->options.degraded ||
            access == PLATFORM_INSPECT) &&
           (!is_ours || (code == -EROFS && platform->options.degraded));
}

static int do_without(struct platform *platform, struct held_copy *copy,
                      enum platform_access access, int code, struct dcd_error *error)
{
    const struct dcd_error cause = *error;
    bool has_other = options_have(&platform->options, ROLE_MIRROR) && access != PLATFORM_CREATE;
    if (!may_be_missing(platform, access, code))
        return has_other && code != -EACCES
                   ? FAIL(error, code,
                          "%.800s. If it is lost, degraded=true starts from the other copy",
                          cause.message)
                   : code;
    if (access != PLATFORM_INSPECT)
        env_log(platform->setup.env, DCD_LOG_WARNING, "%s", cause.message);
    return copy_stand_in(copy, error);
}

static int open_copy_region(struct platform *platform, enum role role, enum platform_access access,
                            const struct region *data, struct dcd_error *error)
{
    static const enum handover_fact dropped[ROLE_COUNT] = {
        [ROLE_CACHE] = HANDOVER_CACHE_DROPPED, [ROLE_MIRROR] = HANDOVER_MIRROR_DROPPED};
    struct held_copy *copy = held(platform, role);
    const struct region *cache = &platform->cache.region;
    const struct copy_order order = {
        .writes = writes(access),
        .creates = access == PLATFORM_CREATE && !platform->options.degraded,
        .is_new = access == PLATFORM_CREATE && !platform->options.degraded,
        .is_one_of_two = options_have(&platform->options, ROLE_MIRROR),
        .cache_bytes = cache->fd >= 0 ? cache->size : 0,
        .neighbours = {data->fd >= 0 ? &data->status : NULL,
                       cache->fd >= 0 ? &cache->status : NULL}};
    if (!options_have(&platform->options, role) || handover_lacks_cache(platform->setup.handover))
        return 0;
    copy_begin(copy, &platform->options, role);
    /* A device that has failed may hang, and its name may be another's by now. */
    if (handover_has(platform->setup.handover, dropped[role]))
        return copy_stand_in(copy, error);
    int result = copy_open_region(copy, &order, error);
    return result ? do_without(platform, copy, access, result, error) : 0;
}

static void pair_up(const struct platform *platform, struct held_copy *copy,
                    const struct held_copy *also)
{
    const struct held_copy *const others[] = {&platform->cache, &platform->mirror, also};
    if (data_is_local(&platform->options) && local_pair(platform->setup.data, copy->device)) {
        copy->device->shares_disk = true;
        return;
    }
    for (size_t i = 0; i < COUNT_OF(others); i++)
        if (others[i] && others[i] != copy && copy_is_open(others[i]) &&
            local_pair(others[i]->device, copy->device))
            return;
}

static int open_copy_device(struct platform *platform, enum role role, enum platform_access access,
                            const struct region *data, struct dcd_error *error)
{
    struct held_copy *copy = held(platform, role);
    bool stands_alone =
        !options_have(&platform->options, ROLE_MIRROR) ||
        (data->path && copy->region.fd >= 0 && regions_share_disk(data, &copy->region));
    int result = 0;
    if (copy->region.fd >= 0 && stands_alone) {
        result = open_local(platform, &copy->region, &copy->device, error);
    } else if (copy->region.fd >= 0) {
        result = local_open(&copy->region, platform->options.io, &copy->device, error);
        result = result ? do_without(platform, copy, access, result, error) : 0;
    }
    if (!result && copy_is_open(copy))
        pair_up(platform, copy, NULL);
    *device_of(platform, role) = copy->device;
    return result;
}

static const struct region *if_open(const struct region *region)
{
    return region->fd >= 0 ? region : NULL;
}

static int claim_all(struct platform *platform, const struct region *data, struct dcd_error *error)
{
    struct claim *claims[ROLE_COUNT] = {NULL};
    const struct region *const regions[ROLE_COUNT] = {
        if_open(data), if_open(&platform->cache.region), if_open(&platform->mirror.region)};
    int result =
        claim_regions(claims, regions, ROLE_COUNT, !platform_is_successor(platform), error);
    platform->data_claim = claims[ROLE_DATA];
    platform->cache.claim = claims[ROLE_CACHE];
    platform->mirror.claim = claims[ROLE_MIRROR];
    return result;
}

static int open_local_devices(struct platform *platform, enum platform_access access,
                              struct dcd_error *error)
{
    const struct dcd_options *options = &platform->options;
    struct region data = {.fd = -1};
    bool has_data = data_is_local(options);

    int result =
        has_data ? region_open(&data, ROLE_DATA, &options->data, writes(access), error) : 0;
    for (enum role role = ROLE_CACHE; role < ROLE_COUNT && !result; role++)
        result = open_copy_region(platform, role, access, &data, error);
    if (!result)
        result = claim_all(platform, &data, error);
    if (!result && has_data)
        result = open_local_data(platform, &data, error);
    for (enum role role = ROLE_CACHE; role < ROLE_COUNT && !result; role++)
        result = open_copy_device(platform, role, access, &data, error);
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
        .setup.settings = options->settings,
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
        result = open_local_devices(platform, access, error ? error : &(struct dcd_error){0});
    if (!result && is_nbd_uri(options->data.path))
        result = open_remote_data(platform, access, error);
    const struct device *const devices[] = {platform->setup.data, platform->setup.cache,
                                            platform->setup.mirror};
    for (size_t i = 0; i < COUNT_OF(devices) && !result; i++)
        if (devices[i])
            host_env_add_name(platform->setup.env, devices[i]->name);
    return result;
}

void platform_drop(struct platform *platform, enum role role)
{
    copy_close(held(platform, role));
    *device_of(platform, role) = NULL;
}

void platform_keep(struct platform *platform, enum role role, struct held_copy *copy)
{
    platform_drop(platform, role);
    copy->origin = CACHE_EXISTED;
    *held(platform, role) = *copy;
    *device_of(platform, role) = copy->device;
    *copy = (struct held_copy){.region.fd = -1};
}

int platform_admit(struct platform *platform, struct held_copy *copy, const struct held_copy *also,
                   struct dcd_error *error)
{
    struct claim *claims[] = {platform->data_claim, platform->cache.claim, platform->mirror.claim,
                              also ? also->claim : NULL, NULL};
    const struct region *const regions[COUNT_OF(claims)] = {[COUNT_OF(claims) - 1] = &copy->region};
    int result = claim_regions(claims, regions, COUNT_OF(claims), true, error);
    copy->claim = claims[COUNT_OF(claims) - 1];
    if (!result)
        result = local_open(&copy->region, platform->options.io, &copy->device, error);
    if (result)
        return result;
    pair_up(platform, copy, also);
    host_env_add_name(platform->setup.env, copy->device->name);
    /* Without rings it uses plain calls. */
    (void)local_prepare(copy->device);
    return 0;
}

void platform_close(struct platform *platform)
{
    if (platform->setup.data)
        platform->setup.data->ops->close(platform->setup.data);
    platform_drop(platform, ROLE_CACHE);
    platform_drop(platform, ROLE_MIRROR);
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

void platform_advise(const struct platform *platform, const struct held_copy *copy)
{
    struct env *env = platform->setup.env;
    if (!copy_is_open(copy))
        return;
    const struct device *device = copy->device;
    const char *word = role_word(device->role);
    local_advise_on_buffering(device, word, env);
    local_advise_on_space(device, env);
    if (local_is_in_memory(device))
        env_log(env, DCD_LOG_WARNING,
                "the %s %s is in volatile memory (tmpfs): a power cut or reboot loses all that "
                "has not reached the data disk, flushed or not",
                word, device->name);
    if (local_is_misaligned(device))
        env_log(env, DCD_LOG_WARNING,
                "the %s %s starts inside a physical sector: it is slow, and a power cut can "
                "damage the last commit; start it at a multiple of 1M",
                word, device->name);
    if (copy == &platform->mirror && copy_is_open(&platform->cache) &&
        local_shares_disk(platform->cache.device, device))
        env_log(env, DCD_LOG_WARNING,
                "the mirror %s is on the same disk as the cache, and would be lost with it; put it "
                "on another",
                device->name);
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
    if (data_is_local(&platform->options))
        local_advise_on_buffering(platform->setup.data, "data disk", env);
    platform_advise(platform, &platform->cache);
    platform_advise(platform, &platform->mirror);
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
    bool has_rings = !data_is_local(&platform->options) || local_prepare(platform->setup.data);
    for (enum role role = ROLE_CACHE; role < ROLE_COUNT; role++)
        if (copy_is_open(held(platform, role)) && !local_prepare(held(platform, role)->device))
            has_rings = false;
    if (!has_rings)
        env_log(platform->setup.env, DCD_LOG_WARNING,
                "io_uring gave too few rings, so dcd uses plain system calls; raise the limits on "
                "locked memory and open files (ulimit -l, ulimit -n)");
    return host_env_start_loop(platform->setup.env, error);
}
