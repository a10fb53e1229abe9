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
    uint64_t size; /* when opened: a remote disk may come back larger */
    bool started;
};

#endif
