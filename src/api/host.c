#include "api/host.h"

#include <errno.h>
#include <string.h>

#include "base/error.h"
#include "base/human.h"
#include "control/change.h"
#include "io/absent.h"
#include "io/hardware_id.h"
#include "io/host_env.h"
#include "io/host_memory.h"
#include "io/local.h"
#include "io/probe.h"
#include "io/remote.h"

#define OWN_MEMORY_BYTES (5 * MIB)    /* bounce buffers and rings */
#define REMOTE_MEMORY_BYTES (4 * MIB) /* what a remote disk needs beyond a local one */

static bool data_is_local(const struct dcd_options *options)
{
    return options->data.path[0] && !is_nbd_uri(options->data.path);
}

static bool writes(enum host_access access)
{
    return access == HOST_WRITE || access == HOST_CREATE;
}

static bool has_cache(const struct host *host)
{
    return host->setup.cache != &host->absent_cache;
}

static int choose_io(struct host *host, struct dcd_error *error)
{
    int refusal = host->options.io == IO_METHOD_SYNC ? 0 : local_check_uring();
    if (!refusal)
        return 0;
    if (host->options.io == IO_METHOD_URING)
        return FAIL(error, refusal,
                    "io_uring is not available (%s); allow it (a container's seccomp profile or "
                    "kernel.io_uring_disabled may deny it), or use io=auto",
                    strerror(-refusal));
    host->options.io = IO_METHOD_SYNC;
    host->uring_refusal = refusal;
    return 0;
}

static int check_cache_size(const char *name, uint64_t bytes, struct dcd_error *error)
{
    if (bytes >= SMALLEST_CACHE_BYTES)
        return 0;
    return FAIL(error, -EINVAL, "the cache %s is too small, at %s; give it 16M or more", name,
                human_bytes(bytes).text);
}

static int open_cache_region(struct host *host, const struct region_options *options,
                             enum host_access access, struct region *cache, struct dcd_error *error)
{
    int result = cache_file_ensure(options, access == HOST_CREATE, &host->origin, error);
    if (!result)
        result = region_open(cache, "cache", options, writes(access), error);
    return result ? result : check_cache_size(cache->name, cache->size, error);
}

/* Opening flushes, and only the first flush after a failure tells of it. */
static int open_local(struct host *host, struct region *region, struct device **device,
                      struct dcd_error *error)
{
    int result = local_open(region, host->options.io, device, error);
    if (result && result != -ENOMEM)
        handover_add(host->setup.handover, HANDOVER_FLUSH_FAILED);
    return result;
}

static int open_local_data(struct host *host, struct region *data, struct dcd_error *error)
{
    struct place place = place_of_region(data);
    place = place_at_bottom(&place);
    host->image = image_file_open(data);
    data->is_known = host->succession.predecessors > 0;
    int result = open_local(host, data, &host->setup.data, error);
    if (result)
        return result;
    struct device *device = host->setup.data;
    device->hardware_id = hardware_id_of(&place);
    (void)probe_survey(device, &device->survey);
    return 0;
}

static int open_local_devices(struct host *host, enum host_access access, struct dcd_error *error)
{
    const struct dcd_options *options = &host->options;
    const struct region_options cache_options = options_cache_region(options);
    struct region data = {.fd = -1};
    struct region cache = {.fd = -1};
    bool has_data = data_is_local(options);

    int result = has_data ? region_open(&data, "data", &options->data, writes(access), error) : 0;
    if (!result)
        result = open_cache_region(host, &cache_options, access, &cache, error);
    if (!result)
        result = claim_regions(&host->claim, has_data ? &data : NULL, &cache, error);
    if (!result && has_data)
        result = open_local_data(host, &data, error);
    if (!result)
        result = open_local(host, &cache, &host->setup.cache, error);
    if (!result && has_data)
        result = local_pair(host->setup.data, host->setup.cache, error);
    region_close(&data);
    region_close(&cache);
    return result;
}

static int open_without_cache(struct host *host, struct dcd_error *error)
{
    const struct dcd_options *options = &host->options;
    struct superblock super;
    int result = handover_superblock(host->setup.handover, &super, error);
    if (result)
        return result;
    host->absent_cache =
        absent_device(options->cache.path[0] ? options->cache.path : options->data.path,
                      super.geometry.total_bytes);
    host->setup.cache = &host->absent_cache;
    if (!data_is_local(options))
        return 0;

    struct region data = {.fd = -1};
    result = region_open(&data, "data", &options->data, true, error);
    if (!result)
        result = claim_regions(&host->claim, NULL, &data, error);
    if (!result)
        result = open_local_data(host, &data, error);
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

static int open_remote_data(struct host *host, enum host_access access, struct dcd_error *error)
{
    const struct region_options *data = &host->options.data;
    struct remote_setup setup = {
        .env = host->setup.env,
        .uri = data->path,
        .offset = data->offset,
        .size = data->size == SETTING_AUTO ? 0 : data->size,
        .stall_timeout = host->options.settings.stall_timeout,
        .handover = writes(access) ? host->succession.folder : NULL,
        .read_only = !writes(access),
    };
    int result = data->partition ? find_remote_partition(&setup, data->partition, error) : 0;
    if (!result)
        result = remote_open(&setup, &host->setup.data, error);
    if (!result)
        probe_remote_contents(host->setup.data);
    return result;
}

static int succeed(struct host *host, struct dcd_error *error)
{
    int result = succession_open(&host->succession, host->options.handover, error);
    if (!result)
        result = change_again(host->options.handover, &host->options.settings, error);
    /* Timed amid a shortage, flash could pass for a hard disk, which takes 33 MiB more. */
    if (host->options.settings.cache_kind == CACHE_KIND_AUTO)
        host->options.settings.cache_kind = host->succession.cache_kind;
    host->setup.settings = host->options.settings;
    host->setup.handover = &host->succession.handover;
    host->setup.restarts = host->succession.predecessors;
    host->claim.ignores_loop_devices = host->succession.predecessors > 0;
    return result;
}

int host_open(struct host *host, const struct dcd_options *options, enum host_access access,
              struct dcd_error *error)
{
    *host = (struct host){
        .options = *options,
        .setup.settings = options->settings,
        .image.fd = -1,
        .observer = {options->progress, options->progress_context, options->damage,
                     options->damage_context},
    };
    bool cache_alone = access == HOST_INSPECT && !options->data.path[0] && options->cache.path[0];
    int result =
        cache_alone ? settings_check(&options->settings, error) : options_check(options, error);
    if (result)
        return result;
    if (options->read_only && writes(access))
        return FAIL(error, -EROFS,
                    "this has to write to the devices, which read-only=true forbids; give "
                    "read-only=false");

    host->setup.env = host_env_create(options->log, options->log_context);
    if (!host->setup.env)
        return FAIL(error, -ENOMEM, "out of memory; free some and try again");
    host_notebook_init(&host->notebook, host->setup.env, &host->image, writes(access));
    host->setup.notebook = &host->notebook.notebook;
    result = choose_io(host, error);
    if (!result && options->handover[0])
        result = succeed(host, error);
    if (!result)
        result = handover_has(host->setup.handover, HANDOVER_CACHE_GIVEN_UP)
                     ? open_without_cache(host, error)
                     : open_local_devices(host, access, error);
    if (!result && is_nbd_uri(options->data.path))
        result = open_remote_data(host, access, error);
    if (!result && host->setup.data)
        host_env_add_name(host->setup.env, host->setup.data->name);
    if (!result)
        host_env_add_name(host->setup.env, host->setup.cache->name);
    return result;
}

void host_close(struct host *host)
{
    if (host->setup.data)
        host->setup.data->ops->close(host->setup.data);
    if (host->setup.cache)
        host->setup.cache->ops->close(host->setup.cache);
    image_file_close(&host->image);
    claim_release(&host->claim);
    succession_close(&host->succession);
    cache_file_undo(host->options.cache.path, host->origin);
    host_env_destroy(host->setup.env);
}

unsigned host_engine_flags(const struct host *host)
{
    return (host->options.read_only ? ENGINE_READ_ONLY : 0) |
           (host->options.other_disk == OTHER_DISK_REFUSE ? ENGINE_REFUSE_OTHER_DISK : 0);
}

int host_check_memory(const struct host *host, bool formatted_anew, struct dcd_error *error)
{
    uint64_t needed = engine_memory_needed(&host->setup, formatted_anew) + OWN_MEMORY_BYTES +
                      (is_nbd_uri(host->options.data.path) ? REMOTE_MEMORY_BYTES : 0);
    struct memory_room room = host_memory_room("");
    if (needed <= room.bytes)
        return 0;
    return FAIL(error, -ENOMEM,
                "too little memory: a cache of %s needs %s, and %s leaves %s; allow more, or use a "
                "smaller cache or destage-buffer",
                human_bytes(host->setup.cache->size).text, human_bytes(needed).text, room.limit,
                human_bytes(room.bytes).text);
}

static void advise_on_cache(const struct host *host)
{
    struct env *env = host->setup.env;
    local_advise_on_buffering(host->setup.cache, "cache", env);
    local_advise_on_space(host->setup.cache, env);
    if (local_is_in_memory(host->setup.cache))
        env_log(env, DCD_LOG_WARNING,
                "the cache %s is in volatile memory (tmpfs): a power cut or reboot loses all that "
                "has not reached the data disk, flushed or not",
                host->setup.cache->name);
    if (local_is_misaligned(host->setup.cache))
        env_log(env, DCD_LOG_WARNING,
                "the cache %s starts inside a physical sector: it is slow, and a power cut can "
                "damage the last commit; start it at a multiple of 1M",
                host->setup.cache->name);
}

void host_accept(struct host *host)
{
    struct env *env = host->setup.env;

    host->origin = CACHE_EXISTED;
    if (host->uring_refusal)
        env_log(env, DCD_LOG_WARNING,
                "io_uring is not available (%s), so dcd uses plain system calls; io=sync says the "
                "same without this message",
                strerror(-host->uring_refusal));
    if (data_is_local(&host->options))
        local_advise_on_buffering(host->setup.data, "data disk", env);
    if (has_cache(host))
        advise_on_cache(host);
}

void host_rest(struct host *host)
{
    struct device *devices[] = {host->setup.data, host->setup.cache};
    for (size_t i = 0; i < COUNT_OF(devices); i++)
        if (devices[i]->ops->rest)
            devices[i]->ops->rest(devices[i]);
    host_env_rest(host->setup.env);
}

int host_wake(struct host *host, struct dcd_error *error)
{
    bool has_rings = !has_cache(host) || local_prepare(host->setup.cache);
    if (data_is_local(&host->options) && !local_prepare(host->setup.data))
        has_rings = false;
    if (!has_rings)
        env_log(host->setup.env, DCD_LOG_WARNING,
                "io_uring gave too few rings, so dcd uses plain system calls; raise the limits on "
                "locked memory and open files (ulimit -l, ulimit -n)");
    return host_env_start_loop(host->setup.env, error);
}
