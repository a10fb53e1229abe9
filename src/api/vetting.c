#include "api/vetting.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "base/error.h"
#include "host/host.h"
#include "host/probe/probe.h"
#include "store/store.h"

#define MARK_ID_DIGITS 16
#define MARK_NAME_BYTES (MARK_BYTES - MARK_ID_DIGITS - 2)
#define ELLIPSIS "..."

#define LEFT_WITH_ANOTHER                                                                          \
    "the data disk %s may be incomplete: it was left undrained with another cache, %.16s, which "  \
    "was then %s. "

/* Each region of a file has its own. */
struct attribute {
    char name[64];
};

static struct attribute attribute_of(const struct platform *platform)
{
    struct attribute attribute;
    (void)snprintf(attribute.name, sizeof attribute.name, "user.dcd.cache.%" PRIu64,
                   platform->image.offset);
    return attribute;
}

static bool read_mark(const struct platform *platform, char mark[MARK_BYTES])
{
    if (image_file_get(&platform->image, attribute_of(platform).name, mark, MARK_BYTES) ||
        strspn(mark, "0123456789abcdef") != MARK_ID_DIGITS || mark[MARK_ID_DIGITS] != ' ')
        return false;
    /* It will be shown, and the image may come from anywhere. */
    for (char *at = mark; *at; at++)
        if ((unsigned char)*at < ' ' || *at == '\x7f')
            *at = '?';
    return true;
}

static const char *marked_name(const struct vetting *vetting)
{
    return vetting->mark + MARK_ID_DIGITS + 1;
}

void vetting_read(struct vetting *vetting, struct platform *platform, bool is_new)
{
    struct found_superblock found;
    *vetting = (struct vetting){.platform = platform, .is_new = is_new};
    const struct engine_setup *setup = &platform->setup;
    vetting->has_cache =
        (setup->cache && superblock_find(setup->env, setup->cache, &found, NULL) == 0) ||
        (setup->mirror && superblock_find(setup->env, setup->mirror, &found, NULL) == 0);
    if (!read_mark(platform, vetting->mark))
        return;
    bool is_own = vetting->has_cache &&
                  memcmp(vetting->mark, cache_id_of(found.super.id).text, MARK_ID_DIGITS) == 0;
    vetting->marked_by_another = !is_own;
}

/* Where a cache is named but there is none, the engine's refusal says more. */
static bool will_be_served(const struct vetting *vetting)
{
    return vetting->has_cache || vetting->is_new || !vetting->platform->setup.cache;
}

/* The mark is no proof: it stays on a file that is overwritten with an image. */
static int has_served(const struct vetting *vetting, bool *served, struct dcd_error *error)
{
    *served = false;
    if (vetting->is_new || !vetting->has_cache)
        return 0;

    struct engine *engine;
    struct engine_status status;
    int result = engine_open(&vetting->platform->setup, ENGINE_INSPECT, &engine, error);
    if (result)
        return result;
    engine_status(engine, &status);
    *served = status.data_disk_known || (status.data_disk_matches && holds_dirty_data(&status));
    return engine_close(engine, NULL, error);
}

int vetting_check_raw(const struct vetting *vetting, struct dcd_error *error)
{
    const struct platform *platform = vetting->platform;
    if (platform->options.data_format == DATA_FORMAT_RAW || !will_be_served(vetting))
        return 0;
    const struct image_format *format = image_format_of(platform->setup.data);
    if (!format)
        return 0;
    bool served;
    int result = has_served(vetting, &served, error);
    if (result || served)
        return result;
    return FAIL(error, -EMEDIUMTYPE,
                "the data disk %s is a %s image, not a raw disk, and writes would ruin it. Export "
                "it with `qemu-nbd -t -f %s -k /PATH/image.sock IMAGE`, and give "
                "data='nbd+unix:///?socket=/PATH/image.sock'. If it is a raw disk that only looks "
                "like an image, give data-format=raw",
                platform->setup.data->name, format->name, format->driver);
}

int vetting_check_mark(const struct vetting *vetting, struct dcd_error *error)
{
    const struct platform *platform = vetting->platform;
    bool refuses = platform->options.other_disk == OTHER_DISK_REFUSE || !platform->setup.cache;
    if (!vetting->marked_by_another || !refuses || !will_be_served(vetting))
        return 0;
    return FAIL(error, -EXDEV, LEFT_WITH_ANOTHER "Give that cache. If it is gone, run %s",
                platform->setup.data->name, vetting->mark, marked_name(vetting),
                vetting->is_new ? "dcdctl format, and check the file system"
                                : "dcdctl check --accept-disk, and check the file system");
}

void vetting_warn_of_mark(const struct vetting *vetting)
{
    const struct engine_setup *setup = &vetting->platform->setup;
    if (vetting->marked_by_another)
        env_log(setup->env, DCD_LOG_WARNING,
                LEFT_WITH_ANOTHER "If that cache still exists, drain it before anything writes to "
                                  "the disk. Otherwise check the file system",
                setup->data->name, vetting->mark, marked_name(vetting));
}

static bool is_blank(const struct engine_setup *setup)
{
    enum cache_content content;
    return !engine_identify(setup->env, setup->data, &content) && content == CONTENT_BLANK;
}

void vetting_warn_at_start(const struct vetting *vetting)
{
    const struct engine_setup *setup = &vetting->platform->setup;
    if (vetting->marked_by_another)
        vetting_warn_of_mark(vetting);
    else if (vetting->is_new && !is_blank(setup))
        env_log(setup->env, DCD_LOG_WARNING,
                "create=true made the empty cache %s for %s, which is not blank. If that disk had "
                "a cache with dirty data, it is incomplete: stop, and bring that cache back. To "
                "make a cache without this message, use dcdctl format",
                setup->cache->name, setup->data->name);
}

/* A file that cannot have the mark is served without it. */
static void write_mark(const struct vetting *vetting, const char *mark)
{
    const struct platform *platform = vetting->platform;
    struct attribute attribute = attribute_of(platform);
    int result = mark ? image_file_set(&platform->image, attribute.name, mark)
                      : image_file_remove(&platform->image, attribute.name);
    if (result == -EIO || result == -ENOSPC || result == -EDQUOT)
        env_log(platform->setup.env, DCD_LOG_WARNING,
                "cannot %s the extended attribute %s of %s, which tells of a lost cache: %s; check "
                "its file system",
                mark ? "set" : "remove", attribute.name, platform->setup.data->name,
                strerror(-result));
}

/* Gives as many whole characters from the end of `text` as fit in `bytes`. */
static const char *end_of(const char *text, size_t bytes)
{
    const char *end = text + strlen(text) - bytes;
    while ((*end & 0xc0) == 0x80)
        end++;
    return end;
}

void vetting_mark(const struct vetting *vetting, const uint8_t cache_id[CACHE_ID_BYTES])
{
    char mark[MARK_BYTES];
    const char *name = vetting->platform->setup.cache->name;
    bool fits = strlen(name) <= MARK_NAME_BYTES;
    (void)snprintf(mark, sizeof mark, "%.16s %s%s", cache_id_of(cache_id).text,
                   fits ? "" : ELLIPSIS,
                   fits ? name : end_of(name, MARK_NAME_BYTES - strlen(ELLIPSIS)));
    write_mark(vetting, mark);
}

void vetting_unmark(const struct vetting *vetting)
{
    write_mark(vetting, NULL);
}

void vetting_release(const struct vetting *vetting, const struct engine_status *status)
{
    const struct counters *counters = &status->counters;
    bool changed = counters->written_bytes > 0 || counters->zeroes > 0 || counters->trims > 0;
    bool puts_back = vetting->marked_by_another && !vetting->is_new && !changed;
    write_mark(vetting, puts_back ? vetting->mark : NULL);
}
