/* Devices that answer when a model says so, on the clock of a simulated environment. */
#ifndef DCD_REPLAY_TIMED_H
#define DCD_REPLAY_TIMED_H

#include "base/device.h"
#include "base/env.h"
#include "replay/contents.h"
#include "replay/replay.h"

struct timed_disk;

/* The disk grows to `bytes` if the model is smaller. It has a thread. Gives NULL without memory. */
struct timed_disk *timed_disk_create(struct env *env, const union disk_model *model,
                                     uint64_t bytes);
/* Takes NULL. No batch may be running. */
void timed_disk_destroy(struct timed_disk *disk);
struct model_totals timed_disk_totals(const struct timed_disk *disk);

/* A region of a disk. Several may share one, and so its head. */
struct timed_device {
    struct device device;
    struct timed_disk *disk;
    uint64_t base;
    struct contents *contents; /* with NULL, it reads as zeroes whatever was written */
    uint64_t round_trip;       /* through the kernel and the bus, for each batch; 0 at first */
};

struct timed_device timed_device_on(struct timed_disk *disk, uint64_t base, uint64_t bytes,
                                    struct contents *contents);

#endif
