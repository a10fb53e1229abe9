/* A disk that is served: the engine on its platform, with its control socket. */
#include "api/disk.h"

#include <errno.h>
#include <stdlib.h>

#include "api/copies.h"
#include "base/error.h"
#include "control/status/status.h"

const char *dcd_version(void)
{
    return DCD_VERSION;
}

/* A blank cache beside a mirror that is not blank is one that was lost. */
static int find_blank(const struct platform *platform, bool *is_blank, struct dcd_error *error)
{
    const struct held_copy *const copies[] = {&platform->cache, &platform->mirror};
    *is_blank = platform->setup.cache;
    for (size_t i = 0; i < COUNT_OF(copies) && copies[i]->device; i++) {
        struct device *device = copies[i]->device;
        enum cache_content content = CONTENT_FOREIGN;
        int result =
            copy_is_open(copies[i]) ? engine_identify(platform->setup.env, device, &content) : 0;
        if (result)
            return FAIL(error, result, "cannot read the %s %s; check the device",
                        role_word(device->role), device->name);
        *is_blank = *is_blank && content == CONTENT_BLANK;
    }
    return 0;
}

static int check_pair(struct dcd *disk, bool may_format, struct dcd_error *error)
{
    bool is_new = false;
    int result = may_format ? find_blank(&disk->platform, &is_new, error) : 0;
    if (result)
        return result;
    vetting_read(&disk->vetting, &disk->platform, is_new);
    result = vetting_check_raw(&disk->vetting, error);
    return result ? result : vetting_check_mark(&disk->vetting, error);
}

/* Whatever can be refused comes before the first write. */
static int open_parts(struct dcd *disk, const struct dcd_options *options, struct dcd_error *error)
{
    struct platform *platform = &disk->platform;
    enum platform_access access = options->create ? PLATFORM_CREATE : PLATFORM_WRITE;
    if (options->read_only)
        access = PLATFORM_READ;
    disk->vetting.platform = platform;
    int result = platform_open(platform, options, access, error);
    /* A successor's refusal would fail a disk that is in use, and the first server has asked. */
    bool is_first = !platform_is_successor(platform);
    if (!result && is_first)
        result = platform_check_memory(platform, &platform->setup, false, 0, error);
    if (!result && is_first)
        result = check_pair(disk, access == PLATFORM_CREATE, error);
    if (!result && options->control[0])
        result = control_open(options->control, &disk->control, error);
    if (!result && disk->vetting.is_new)
        result = engine_format(&platform->setup, ENGINE_IN_PASSING, &platform->observer, error);
    return result ? result
                  : engine_open(&platform->setup, platform_engine_flags(platform), &disk->engine,
                                error);
}

static void note_start(struct dcd *disk)
{
    struct engine_status status;
    vetting_warn_at_start(&disk->vetting);
    engine_status(disk->engine, &status);
    /* The last server may have died just after it had retired them. */
    if (!status.has_cache)
        copies_drop_both(&disk->platform);
    if (!disk->platform.options.read_only && disk->platform.setup.cache)
        vetting_mark(&disk->vetting, status.cache_id);
    succession_note_start(&disk->platform.succession, &status);

    const struct engine_setup *setup = &disk->platform.setup;
    const struct device *const devices[ROLE_COUNT] = {setup->data, setup->cache, setup->mirror};
    for (enum role role = 0; role < ROLE_COUNT; role++) {
        disk->first_devices[role].exists = devices[role];
        disk->first_devices[role].needs_threads = devices[role] && devices[role]->needs_threads;
    }
}

int dcd_open(const struct dcd_options *options, struct dcd **disk, struct dcd_error *error)
{
    struct dcd *opened = calloc(1, sizeof *opened);
    *disk = NULL;
    if (!opened)
        return FAIL(error, -ENOMEM, "out of memory; free some and try again");

    int result = open_parts(opened, options, error);
    if (result) {
        control_close(opened->control);
        platform_close(&opened->platform);
        free(opened);
        return result;
    }
    platform_accept(&opened->platform);
    note_start(opened);
    platform_rest(&opened->platform);
    *disk = opened;
    return 0;
}

int dcd_start(struct dcd *disk, struct dcd_error *error)
{
    if (disk->started)
        return FAIL(error, -EALREADY, "dcd_start was called twice; call it once for each dcd_open");
    disk->started = true;

    int result = platform_wake(&disk->platform, error);
    if (!result)
        result = engine_start(disk->engine, error);
    const struct disk_jobs jobs = jobs_of(disk);
    if (!result && disk->control)
        control_start(disk->control, disk->platform.setup.env, disk->engine,
                      disk->platform.succession.folder, &jobs);
    return result;
}

static int close_disk(struct dcd *disk, bool may_drain, struct dcd_error *error)
{
    if (!disk)
        return 0;
    bool is_last = may_drain && disk->started;
    if (is_last)
        succession_note_stop(&disk->platform.succession, LAST_STOP_BEGUN);
    struct engine_status status;
    engine_status(disk->engine, &status);
    if (status.read_only || !may_drain) {
        status.settings.on_exit = EXIT_KEEP;
        engine_reconfigure(disk->engine, &status.settings);
    }
    int result =
        control_close_with_engine(disk->control, disk->engine, &disk->platform.observer, error);
    bool drained = !result && disk->started && status.settings.on_exit == EXIT_DRAIN;
    if (!status.read_only && (drained || !holds_dirty_data(&status)))
        vetting_release(&disk->vetting, &status);
    if (is_last)
        succession_note_stop(&disk->platform.succession,
                             result ? LAST_STOP_FAILED : LAST_STOP_CLEAN);
    platform_close(&disk->platform);
    free(disk);
    return result;
}

int dcd_close(struct dcd *disk, struct dcd_error *error)
{
    return close_disk(disk, true, error);
}

int dcd_hand_over(struct dcd *disk, struct dcd_error *error)
{
    return close_disk(disk, false, error);
}

uint64_t dcd_size(const struct dcd *disk)
{
    return engine_size(disk->engine);
}

uint32_t dcd_sector_size(const struct dcd *disk)
{
    return disk->platform.setup.data->sector_bytes;
}

/* Without its workers the engine could wait for ever, and a later release may give flags a meaning.
 */
static bool is_valid(const struct dcd *disk, unsigned flags, unsigned known_flags)
{
    return disk->started && !(flags & ~known_flags);
}

int dcd_read(struct dcd *disk, void *buffer, size_t bytes, uint64_t offset)
{
    return disk->started ? engine_read(disk->engine, buffer, bytes, offset) : -EINVAL;
}

int dcd_write(struct dcd *disk, const void *buffer, size_t bytes, uint64_t offset, unsigned flags)
{
    if (!is_valid(disk, flags, DCD_FUA))
        return -EINVAL;
    return engine_write(disk->engine, buffer, bytes, offset, flags);
}

int dcd_zero(struct dcd *disk, uint64_t bytes, uint64_t offset, unsigned flags)
{
    if (!is_valid(disk, flags, DCD_FUA | DCD_MAY_TRIM | DCD_FAST_ZERO))
        return -EINVAL;
    return engine_zero(disk->engine, bytes, offset, flags);
}

int dcd_trim(struct dcd *disk, uint64_t bytes, uint64_t offset, unsigned flags)
{
    if (!is_valid(disk, flags, DCD_FUA))
        return -EINVAL;
    return engine_trim(disk->engine, bytes, offset, flags);
}

int dcd_flush(struct dcd *disk)
{
    return disk->started ? engine_flush(disk->engine) : -EINVAL;
}

int dcd_prefetch(struct dcd *disk, uint64_t bytes, uint64_t offset)
{
    return disk->started ? engine_prefetch(disk->engine, bytes, offset) : -EINVAL;
}

int dcd_extent(struct dcd *disk, uint64_t bytes, uint64_t offset, uint64_t *length, unsigned *kind)
{
    return disk->started ? engine_extent(disk->engine, bytes, offset, length, kind) : -EINVAL;
}

int dcd_set(struct dcd *disk, const char *name, const char *value, struct dcd_error *error)
{
    const struct option_change change = {name, value};
    return change_running_disk(disk->engine, disk->platform.succession.folder, &change, 1, error);
}

int dcd_drain(struct dcd *disk, struct dcd_error *error)
{
    if (!disk->started)
        return FAIL(error, -EINVAL, "the disk is not started; call dcd_start before dcd_drain");
    return engine_drain(disk->engine, &disk->platform.observer, error);
}

int dcd_status(struct dcd *disk, char **json)
{
    return status_text(disk->engine, json);
}
