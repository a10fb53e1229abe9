/* Work on a cache that is not being served. */
#include <errno.h>
#include <jansson.h>
#include <stdlib.h>
#include <string.h>

#include "api/vetting.h"
#include "base/error.h"
#include "host/host.h"

static int check_flags(unsigned flags, unsigned known, struct dcd_error *error)
{
    if (flags & ~known)
        return FAIL(error, -EINVAL, "flags 0x%x do not apply here; see dcd.h", flags & ~known);
    return 0;
}

static int check_has_cache(const struct dcd_options *options, const char *verb,
                           struct dcd_error *error)
{
    if (strcmp(options->cache.path, NO_DEVICE) == 0)
        return FAIL(error, -EINVAL, "with cache=none there is nothing to %s; give a cache", verb);
    return 0;
}

static int format(struct platform *platform, unsigned flags, struct dcd_error *error)
{
    struct vetting vetting;
    vetting_read(&vetting, platform, true);
    int result = vetting_check_raw(&vetting, error);
    if (!result)
        result = engine_format(&platform->setup, flags, &platform->observer, error);
    if (result)
        return result;
    platform_accept(platform);
    vetting_warn_of_mark(&vetting);
    vetting_unmark(&vetting);
    return 0;
}

int dcd_format(const struct dcd_options *options, unsigned flags, struct dcd_error *error)
{
    struct platform platform;
    int result = check_flags(flags, DCD_FORCE | DCD_DISCARD_DIRTY, error);
    if (!result)
        result = check_has_cache(options, "format", error);
    if (result)
        return result;

    result = platform_open(&platform, options, PLATFORM_FORMAT, error);
    if (!result)
        result = platform_check_memory(&platform, &platform.setup, true, 0, error);
    if (!result)
        result = format(&platform, flags, error);
    platform_close(&platform);
    return result;
}

static void accept_disk(const struct vetting *vetting, struct engine *engine)
{
    struct engine_status status;
    engine_status(engine, &status);
    if (holds_dirty_data(&status))
        vetting_mark(vetting, status.cache_id);
    else
        vetting_unmark(vetting);
}

/* Unless it only inspects, opening pairs the cache with the disk, as a start does. */
static int open_engine(struct platform *platform, unsigned flags, struct engine **engine,
                       struct dcd_error *error)
{
    struct vetting vetting;
    vetting_read(&vetting, platform, false);
    int result = flags & ENGINE_INSPECT ? 0 : vetting_check_raw(&vetting, error);
    flags |= platform->options.degraded ? ENGINE_DEGRADED : 0;
    if (!result && !(flags & (ENGINE_INSPECT | DCD_ACCEPT_DISK))) {
        flags |= platform_engine_flags(platform);
        result = vetting_check_mark(&vetting, error);
    }
    if (!result)
        result = engine_open(&platform->setup, flags, engine, error);
    if (result)
        return result;
    vetting_warn_of_mark(&vetting);
    if (flags & DCD_ACCEPT_DISK)
        accept_disk(&vetting, *engine);
    return 0;
}

/* Opens an engine, runs `job` on it, and closes it. The first failure is the one described. */
static int with_engine(const struct dcd_options *options, unsigned engine_flags,
                       int (*job)(struct platform *, struct engine *, void *, struct dcd_error *),
                       void *arg, struct dcd_error *error)
{
    struct platform platform;
    struct engine *engine;
    bool inspects = engine_flags & ENGINE_INSPECT;
    int result =
        platform_open(&platform, options, inspects ? PLATFORM_INSPECT : PLATFORM_WRITE, error);
    if (!result)
        result = platform_check_memory(&platform, &platform.setup, false, 0, error);
    if (!result)
        result = open_engine(&platform, engine_flags, &engine, error);
    if (!result) {
        result = job(&platform, engine, arg, error);
        int closed = engine_close(engine, NULL, result ? NULL : error);
        result = result ? result : closed;
    }
    platform_close(&platform);
    return result;
}

static int check(struct platform *platform, struct engine *engine, void *arg,
                 struct dcd_error *error)
{
    (void)arg;
    return engine_check(engine, &platform->observer, error);
}

int dcd_check(const struct dcd_options *options, unsigned flags, struct dcd_error *error)
{
    int result = check_flags(flags, DCD_ACCEPT_LOSS | DCD_ACCEPT_DISK, error);
    if (!result && !(flags & DCD_ACCEPT_DISK))
        result = check_has_cache(options, "check", error);
    return result ? result
                  : with_engine(options, flags ? flags : ENGINE_INSPECT, check, NULL, error);
}

static json_t *mirror_to_json(const struct engine_status *status)
{
    static const char *const words[] = {[STANDING_NONE] = "not_given",
                                        [STANDING_MISSING] = "missing",
                                        [STANDING_OUT_OF_DATE] = "out_of_date",
                                        [STANDING_UNFINISHED] = "unfinished",
                                        [STANDING_CURRENT] = "current"};
    if (!status->has_mirror && !status->had_partner)
        return json_null();
    return json_pack("{ss ss sb}", "state", words[status->mirror_standing], "cache_state",
                     words[status->cache_standing], "lags", status->mirror_lagged);
}

static json_t *info_to_json(const struct engine_status *status, bool has_data)
{
    const struct {
        const char *key;
        json_t *value;
    } members[] = {
        {"format_version", json_integer(status->format_version)},
        {"cache_id", json_string(cache_id_of(status->cache_id).text)},
        {"cache_bytes", json_integer((json_int_t)status->cache_bytes)},
        {"segment_bytes", json_integer((json_int_t)status->segment_bytes)},
        {"segments", json_integer((json_int_t)status->segment_count)},
        {"data_bytes", json_integer((json_int_t)status->data_bytes)},
        {"data_disk_matches", has_data ? json_boolean(status->data_disk_matches) : json_null()},
        {"stopped_normally", json_boolean(status->stopped_normally)},
        {"dirty_bytes", json_integer((json_int_t)status->dirty_bytes)},
        {"clean_bytes", json_integer((json_int_t)status->clean_bytes)},
        {"lost_bytes", json_integer((json_int_t)status->lost_bytes)},
        {"hidden_damage", json_boolean(status->hidden_damage)},
        {"mirror", mirror_to_json(status)},
    };
    json_t *info = json_object();
    int failed = 0;
    for (size_t i = 0; i < COUNT_OF(members); i++)
        failed |= json_object_set_new(info, members[i].key, members[i].value);
    if (!failed)
        return info;
    json_decref(info);
    return NULL;
}

static int describe(struct platform *platform, struct engine *engine, void *arg,
                    struct dcd_error *error)
{
    char **json = arg;
    struct engine_status status;

    engine_status(engine, &status);
    json_t *info = info_to_json(&status, platform->setup.data != NULL);
    *json = info ? json_dumps(info, JSON_INDENT(2)) : NULL;
    json_decref(info);
    return *json ? 0 : FAIL(error, -ENOMEM, "out of memory; free some and try again");
}

int dcd_info(const struct dcd_options *options, char **json, struct dcd_error *error)
{
    *json = NULL;
    int result = check_has_cache(options, "describe", error);
    if (!result)
        result = with_engine(options, ENGINE_INSPECT, describe, json, error);
    if (result) {
        free(*json);
        *json = NULL;
    }
    return result;
}
