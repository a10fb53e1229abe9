/* The long jobs on a disk that is being served, for dcd.h and for the control socket. */
#include <errno.h>

#include "api/data_disk.h"
#include "api/disk.h"
#include "base/error.h"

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

static int run_grow(void *argument, struct dcd_error *error)
{
    struct dcd *disk = argument;
    int result = engine_begin_job(disk->engine, JOB_GROW, error);
    if (result)
        return result;
    result = data_disk_measure(&disk->platform, error);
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
