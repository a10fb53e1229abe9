#include "api/copies.h"

#include <errno.h>

#include "api/data_disk.h"
#include "base/error.h"

static struct held_copy *held(struct platform *platform, enum role role)
{
    return role == ROLE_CACHE ? &platform->cache : &platform->mirror;
}

static struct device **device_of(struct platform *platform, enum role role)
{
    return role == ROLE_CACHE ? &platform->setup.cache : &platform->setup.mirror;
}

static bool is_mirrored(const struct platform *platform)
{
    return options_have(&platform->options, ROLE_MIRROR);
}

/* A copy that is lost must not come back as a blank file. */
static bool creates(const struct platform *platform)
{
    bool expects_loss = is_mirrored(platform) && platform->options.degraded;
    return platform->access == PLATFORM_FORMAT ||
           (platform->access == PLATFORM_CREATE && !expects_loss &&
            !platform_is_successor(platform));
}

/* Such a failure says nothing about the device. */
static bool is_own_fault(int code)
{
    return code == -EACCES || code == -EPERM || code == -ENOMEM || code == -EMFILE ||
           code == -ENFILE;
}

/* Whether the other copy will do is for the engine to decide. */
static int do_without(struct platform *platform, struct held_copy *copy, int code,
                      struct dcd_error *error)
{
    const struct dcd_error cause = *error;
    bool inspects = platform->access == PLATFORM_INSPECT;
    if (!is_mirrored(platform) || platform->access == PLATFORM_FORMAT || is_own_fault(code))
        return code;
    if (!platform->options.degraded && !inspects && !platform_is_successor(platform))
        return FAIL(error, code, "%.800s. If it is lost, degraded=true starts from the other copy",
                    cause.message);
    if (!inspects)
        env_log(platform->setup.env, DCD_LOG_WARNING, "%s", cause.message);
    return copy_stand_in(copy, error);
}

static int open_region(struct platform *platform, enum role role, struct dcd_error *error)
{
    static const enum handover_fact dropped[ROLE_COUNT] = {
        [ROLE_CACHE] = HANDOVER_CACHE_DROPPED, [ROLE_MIRROR] = HANDOVER_MIRROR_DROPPED};
    struct held_copy *copy = held(platform, role);
    const struct region *cache = &platform->cache.region;
    const struct copy_order order = {
        .writes = platform_writes(platform),
        .creates = creates(platform),
        .is_new = platform->access == PLATFORM_FORMAT,
        .is_one_of_two = is_mirrored(platform),
        .cache_bytes = cache->fd >= 0 ? cache->size : 0,
        .data = platform_data_is_local(platform) ? &platform->data_region : NULL,
        .cache = cache->fd >= 0 ? cache : NULL};
    copy_begin(copy, &platform->options, role);
    /* A device that has failed may hang, and its name may be another's by now. */
    if (handover_has(platform->setup.handover, dropped[role]))
        return copy_stand_in(copy, error);
    int result = copy_open_region(copy, &order, error);
    return result ? do_without(platform, copy, result, error) : 0;
}

int copies_open_regions(struct platform *platform, struct dcd_error *error)
{
    int result = 0;
    if (handover_lacks_cache(platform->setup.handover))
        return 0;
    for (enum role role = ROLE_CACHE; role < ROLE_COUNT && !result; role++)
        if (options_have(&platform->options, role))
            result = open_region(platform, role, error);
    return result;
}

static void pair_up(const struct platform *platform, struct held_copy *copy,
                    const struct held_copy *also)
{
    const struct held_copy *const others[] = {&platform->cache, &platform->mirror, also};
    if (platform_data_is_local(platform) && local_pair(platform->setup.data, copy->device)) {
        copy->device->shares_disk = true;
        return;
    }
    for (size_t i = 0; i < COUNT_OF(others); i++)
        if (others[i] && others[i] != copy && copy_is_open(others[i]) &&
            local_pair(others[i]->device, copy->device))
            return;
}

static int open_device(struct platform *platform, struct held_copy *copy, struct dcd_error *error)
{
    bool is_vital =
        !is_mirrored(platform) || (platform_data_is_local(platform) &&
                                   regions_share_disk(&platform->data_region, &copy->region));
    int result = is_vital ? open_vital_region(platform, &copy->region, &copy->device, error)
                          : local_open(&copy->region, platform->options.io, &copy->device, error);
    if (result)
        return is_vital ? result : do_without(platform, copy, result, error);
    pair_up(platform, copy, NULL);
    return 0;
}

int copies_open_devices(struct platform *platform, struct dcd_error *error)
{
    int result = 0;
    for (enum role role = ROLE_CACHE; role < ROLE_COUNT && !result; role++) {
        struct held_copy *copy = held(platform, role);
        if (copy->region.fd >= 0)
            result = open_device(platform, copy, error);
        *device_of(platform, role) = copy->device;
    }
    /* The engine would take that for a failed flush, after which no later server could go on. */
    if (!result && platform->cache.is_missing && platform->mirror.is_missing)
        return FAIL(error, -ENOENT,
                    "neither the cache %s nor its mirror %s can be used; check both paths, and "
                    "bring one of them back",
                    platform->cache.options.path, platform->mirror.options.path);
    return result;
}

int copies_admit(struct platform *platform, struct held_copy *copy, const struct held_copy *also,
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

void copies_keep(struct platform *platform, struct held_copy *copy)
{
    enum role role = copy->role;
    copies_drop(platform, role);
    copy->origin = CACHE_EXISTED;
    copy_move(held(platform, role), copy);
    *device_of(platform, role) = held(platform, role)->device;
}

void copies_drop(struct platform *platform, enum role role)
{
    copy_close(held(platform, role));
    *device_of(platform, role) = NULL;
}

void copies_drop_both(struct platform *platform)
{
    /* One file can hold both. It was made for the cache, and is removed only once it is free. */
    copies_drop(platform, ROLE_MIRROR);
    copies_drop(platform, ROLE_CACHE);
}

void copies_advise(struct platform *platform, enum role role)
{
    const struct held_copy *copy = held(platform, role);
    struct env *env = platform->setup.env;
    if (!copy_is_open(copy))
        return;
    const struct device *device = copy->device;
    const char *word = role_word(role);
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
    if (role == ROLE_MIRROR && copy_is_open(&platform->cache) &&
        local_shares_disk(platform->cache.device, device))
        env_log(env, DCD_LOG_WARNING,
                "the mirror %s is on the same disk as the cache, and would be lost with it; put it "
                "on another",
                device->name);
}
