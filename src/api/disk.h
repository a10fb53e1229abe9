/* What dcd.h hands out as a disk. */
#ifndef DCD_API_DISK_H
#define DCD_API_DISK_H

#include "api/vetting.h"
#include "control/control.h"

struct dcd {
    struct platform platform;
    struct vetting vetting;
    struct engine *engine;
    struct control *control;
    struct {
        bool exists, needs_threads;
    } first_devices[ROLE_COUNT]; /* for a queue, which must not look at what a replace may change */
    bool started;
};

/* online.c */
struct disk_jobs jobs_of(struct dcd *disk);
/* replace.c: for the holder of the job. */
int replace(struct dcd *disk, const struct dcd_options *newcomer, unsigned flags,
            const struct observer *observer, struct dcd_error *error);

#endif
