/* The real engine on modelled disks, for tests that follow one client's story. */
#ifndef DCD_TESTS_TIMED_RIG_H
#define DCD_TESTS_TIMED_RIG_H

#include "engine/engine.h"
#include "replay/timed.h"
#include "sim/sim.h"

#define TIMED_DATA_BYTES (4 * GIB)

struct timed_rig {
    /* The test's to fill in. */
    struct settings settings;
    uint64_t cache_bytes;
    const struct model_spec *cache_model; /* or NULL for the SSD */
    uint64_t cache_flush_time;            /* or 0 for the model's own */
    bool one_disk;                        /* the cache lies after the data, on its disk */
    unsigned open_flags;
    void (*story)(struct timed_rig *rig);

    struct scheduler *scheduler;
    struct engine *engine;
    struct contents data_contents, cache_contents;
    struct timed_device data, cache;
    struct engine_status status;
};

/* Formats, starts, tells the story, audits the engine and stops. */
void timed_rig_run(struct timed_rig *rig);
void timed_rig_restart(struct timed_rig *rig);
void timed_rig_sleep(struct timed_rig *rig, uint64_t time);
const struct engine_status *timed_rig_status(struct timed_rig *rig);

#endif
