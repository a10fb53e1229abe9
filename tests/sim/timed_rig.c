#include "timed_rig.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "audit.h"
#include "base/units.h"

static struct engine_setup setup_of(struct timed_rig *rig)
{
    return (struct engine_setup){.env = scheduler_env(rig->scheduler),
                                 .data = &rig->data.device,
                                 .cache = &rig->cache.device,
                                 .settings = rig->settings};
}

static void start(struct timed_rig *rig)
{
    struct engine_setup setup = setup_of(rig);
    struct dcd_error error;

    if (engine_open(&setup, rig->open_flags, &rig->engine, &error) ||
        engine_start(rig->engine, &error))
        fail_msg("%s", error.message);
}

static void stop_engine(struct timed_rig *rig)
{
    const char *broken = engine_audit(rig->engine);

    if (broken)
        fail_msg("%s", broken);
    assert_int_equal(engine_close(rig->engine, NULL, NULL), 0);
}

static struct timed_device make_device(struct timed_rig *rig, const union disk_model *model,
                                       uint64_t bytes, struct contents *contents)
{
    uint64_t spare = rig->one_disk ? rig->cache_bytes : 0;
    struct timed_disk *disk =
        timed_disk_create(scheduler_env(rig->scheduler), model, bytes + spare);

    assert_non_null(disk);
    assert_int_equal(contents_init(contents, bytes), 0);
    return timed_device_on(disk, 0, bytes, contents);
}

static void simulate(void *argument)
{
    struct timed_rig *rig = argument;
    union disk_model hdd = {.spec = model_hdd};
    union disk_model cache = {.spec = rig->cache_model ? *rig->cache_model : model_ssd};

    if (rig->cache_flush_time)
        cache.spec.flush_latency = rig->cache_flush_time;
    rig->data = make_device(rig, &hdd, TIMED_DATA_BYTES, &rig->data_contents);
    rig->cache = make_device(rig, &cache, rig->cache_bytes, &rig->cache_contents);
    struct timed_disk *cache_disk = rig->cache.disk;
    if (rig->one_disk)
        rig->cache = timed_device_on(rig->data.disk, TIMED_DATA_BYTES, rig->cache_bytes,
                                     &rig->cache_contents);
    rig->cache.device.shares_disk = rig->data.device.shares_disk = rig->one_disk;

    struct engine_setup setup = setup_of(rig);

    assert_int_equal(engine_format(&setup, 0, NULL, NULL), 0);
    start(rig);
    rig->story(rig);
    stop_engine(rig);
    timed_disk_destroy(cache_disk);
    timed_disk_destroy(rig->data.disk);
    contents_free(&rig->cache_contents);
    contents_free(&rig->data_contents);
}

void timed_rig_run(struct timed_rig *rig)
{
    rig->scheduler = scheduler_create(&(struct scheduler_config){.time_limit = 36000 * SECOND});
    assert_non_null(rig->scheduler);
    if (scheduler_run(rig->scheduler, simulate, rig) != RUN_FINISHED)
        fail_msg("%s", scheduler_diagnosis(rig->scheduler));
    scheduler_destroy(rig->scheduler);
}

void timed_rig_restart(struct timed_rig *rig)
{
    stop_engine(rig);
    start(rig);
}

void timed_rig_sleep(struct timed_rig *rig, uint64_t time)
{
    scheduler_sleep_until(rig->scheduler, scheduler_now(rig->scheduler) + time);
}

const struct engine_status *timed_rig_status(struct timed_rig *rig)
{
    engine_status(rig->engine, &rig->status);
    return &rig->status;
}
