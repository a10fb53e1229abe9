/* Devices that answer when a model says so, on the clock of a simulated environment. */
#ifndef DCD_SIM_REPLAY_TIMED_H
#define DCD_SIM_REPLAY_TIMED_H

#include "base/device.h"
#include "base/env.h"
#include "sim/hp_disks.h"
#include "sim/replay/contents.h"

#define DISK_MODEL_NAMES "hdd, hdd5400, ssd, c2200a or hp97560"

/* Room for any model's description. */
union disk_model {
    struct model_spec spec;
    struct hp_disk hp;
};

/* Gives false for a name that is not among DISK_MODEL_NAMES. */
bool disk_model_find(const char *name, union disk_model *model);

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
