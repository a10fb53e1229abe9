/* The long jobs on a disk that is being served, for dcd.h and for the control socket. */
#include <errno.h>
#include <inttypes.h>

#include "api/disk.h"
#include "base/error.h"
#include "host/nbd/nbd.h"

static int run_replace(void *argument, const struct dcd_options *newcomer, unsigned flags,
                       const struct observer *observer, struct dcd_error *error)
{
    struct dcd *disk = argument;
    if (flags & ~(DCD_FORCE | DCD_DISCARD_DIRTY))
        return FAIL(error, -EINVAL, "flags 0x%x do not apply here; see dcd.h",
                    flags & ~(DCD_FORCE | DCD_DISCARD_DIRTY));
    int result = engine_begin_job(disk->engine, JOB_REPLACE, error);
    if (result)
        return result;
    result = replace(disk, newcomer, flags, observer, error ? error : &(struct dcd_error){0});
    engine_end_job(disk->engine);
    return result;
}

static int take_up_region(struct platform *platform, const struct region *region,
                          struct dcd_error *error)
{
    struct device *device = platform->setup.data;
    if (!claim_is_at(platform->data_claim, region))
        return FAIL(error, -EXDEV,
                    "%s no longer leads to the disk that is being served, or its partition has "
                    "moved; put that right, or stop the disk",
                    region->name);
    if (region->size < device->size)
        return FAIL(error, -ERANGE,
                    "%s has shrunk from %" PRIu64 " to %" PRIu64
                    " bytes, and a disk can only grow; give it its size back at once",
                    region->name, device->size, region->size);
    int result = claim_check_apart(platform->cache.claim, region, error);
    if (!result)
        result = claim_check_apart(platform->mirror.claim, region, error);
    if (!result)
        result = claim_extend(platform->data_claim, region, error);
    if (!result)
        local_grow(device, region->size);
    return result;
}

static int measure_data_disk(struct platform *platform, struct dcd_error *error)
{
    const struct region_options *options = &platform->options.data;
    bool is_remote = is_nbd_uri(options->path);
    if (options->size != SETTING_AUTO || (is_remote && options->partition))
        return FAIL(error, -EINVAL,
                    "the data disk's size is fixed by %s while it is served; stop the disk, and "
                    "start it with the new size",
                    options->partition ? "data-partition of a remote disk" : "data-size");
    if (is_remote)
        return 0;
    struct region region;
    int result = region_open(&region, ROLE_DATA, options, true, error);
    if (!result)
        result = take_up_region(platform, &region, error);
    region_close(&region);
    return result;
}

static int run_grow(void *argument, struct dcd_error *error)
{
    struct dcd *disk = argument;
    int result = engine_begin_job(disk->engine, JOB_GROW, error);
    if (result)
        return result;
    result = measure_data_disk(&disk->platform, error);
    if (!result)
        result = engine_grow(disk->engine, error);
    engine_end_job(disk->engine);
    return result;
}

static int run_scrub(void *argument, const struct observer *observer, struct scrub_totals *totals,
                     struct dcd_error *error)
{
    struct dcd *disk = argument;
    int result = engine_begin_job(disk->engine, JOB_SCRUB, error);
    if (result)
        return result;
    result = engine_scrub(disk->engine, observer, totals, error);
    engine_end_job(disk->engine);
    return result;
}

struct disk_jobs jobs_of(struct dcd *disk)
{
    return (struct disk_jobs){disk, run_replace, run_grow, run_scrub};
}

int dcd_replace(struct dcd *disk, const struct dcd_options *newcomer, unsigned flags,
                struct dcd_error *error)
{
    return run_replace(disk, newcomer, flags, &disk->platform.observer, error);
}

int dcd_grow(struct dcd *disk, struct dcd_error *error)
{
    return run_grow(disk, error);
}

int dcd_scrub(struct dcd *disk, struct dcd_error *error)
{
    return run_scrub(disk, &disk->platform.observer, &(struct scrub_totals){0}, error);
}
