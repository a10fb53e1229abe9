/* Rules that span several options. */
#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "base/error.h"
#include "options/options.h"

int settings_check(const struct settings *settings, struct dcd_error *error)
{
    if (settings->low_water > settings->high_water)
        return FAIL(error, -EINVAL,
                    "low-water=%" PRIu64 "%% is above high-water=%" PRIu64
                    "%%; destaging starts at high-water and stops at low-water, so swap them",
                    settings->low_water, settings->high_water);
    return 0;
}

static bool has_bounds(const struct region_options *region)
{
    return region->offset != 0 || region->size != SETTING_AUTO;
}

static int check_region(const struct region_options *region, const char *role,
                        struct dcd_error *error)
{
    if (region->partition && has_bounds(region))
        return FAIL(error, -EINVAL,
                    "%s-partition takes the place of %s-offset and %s-size; give one or the other",
                    role, role, role);
    if (region->size != SETTING_AUTO && region->offset + region->size > INT64_MAX)
        return FAIL(error, -ERANGE, "%s-offset and %s-size reach past 8E; give smaller ones", role,
                    role);
    return 0;
}

int options_check_copy(const struct dcd_options *options, enum role role, struct dcd_error *error)
{
    const struct region_options *region = role == ROLE_CACHE ? &options->cache : &options->mirror;
    const char *word = role_word(role);
    if (role == ROLE_MIRROR && region->partition && region->offset)
        return FAIL(error, -EINVAL,
                    "mirror-partition takes the place of mirror-offset; give one or the other");
    if (strcmp(region->path, NO_DEVICE) == 0 && (region->partition || has_bounds(region)))
        return FAIL(error, -EINVAL,
                    "%s=none has no offset, size or partition; leave those out, or give a path",
                    word);
    if (options_have(options, role) && !region->path[0] && is_nbd_uri(options->data.path))
        return FAIL(error, -EINVAL, "a remote data disk needs a local %s; give %s=PATH", word,
                    word);
    return check_region(region, word, error);
}

static int check_copies(const struct dcd_options *options, struct dcd_error *error)
{
    int result = options_check_copy(options, ROLE_CACHE, error);
    if (!result)
        result = options_check_copy(options, ROLE_MIRROR, error);
    if (!result && options_have(options, ROLE_MIRROR) && !options_have(options, ROLE_CACHE))
        return FAIL(error, -EINVAL,
                    "a mirror is a copy of the cache, and there is none; give a cache too. If it "
                    "is lost, name it as before and add degraded=true");
    return result;
}

static int check_cache_named(const struct dcd_options *options, struct dcd_error *error)
{
    if (options->cache.path[0])
        return 0;
    if (is_nbd_uri(options->data.path))
        return FAIL(error, -EINVAL, "a remote data disk needs a local cache; give cache=PATH");
    if (!options->cache.partition && !has_bounds(&options->cache))
        return FAIL(error, -EINVAL,
                    "no cache is given; give cache=PATH or cache=none, or for a part of the data "
                    "disk's device, cache-partition or cache-offset and cache-size");
    return 0;
}

int options_check(const struct dcd_options *options, struct dcd_error *error)
{
    if (!options->data.path[0])
        return FAIL(error, -EINVAL, "no data disk is given; give data=PATH or config=FILE");
    int result = check_cache_named(options, error);
    if (!result)
        result = check_region(&options->data, "data", error);
    if (!result)
        result = check_copies(options, error);
    return result ? result : settings_check(&options->settings, error);
}
