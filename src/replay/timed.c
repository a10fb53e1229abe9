#include "replay/timed.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/units.h"
#include "options/options.h"

#define BATCH_DEPTH 32 /* of one batch's requests at the disk, as in a drive's command queue */

/* A batch under way. */
struct errand {
    struct timed_device *device;
    struct io_batch *batch;
    size_t submitted, in_flight;
    bool flushing, done;
    uint64_t done_at;
    struct condition *finished;
    struct errand *next_spare;
    struct model_request requests[BATCH_DEPTH];
};

struct timed_disk {
    struct env *env;
    union disk_model description;
    struct model *model;
    struct thread *thread;

    struct mutex *mutex; /* guards the model, the errands and all below */
    struct condition *changed;
    uint64_t alarm; /* when the thread will wake by itself */
    struct errand *spares;
    bool stopping;
};

bool disk_model_find(const char *name, union disk_model *model)
{
    static const struct model_spec *const modern[] = {&model_hdd, &model_hdd5400, &model_ssd};
    static const struct hp_disk *const old[] = {&hp_c2200a, &hp_97560};

    for (size_t i = 0; i < COUNT_OF(modern); i++) {
        if (same_word(name, modern[i]->name)) {
            model->spec = *modern[i];
            return true;
        }
    }
    for (size_t i = 0; i < COUNT_OF(old); i++) {
        if (same_word(name, old[i]->spec.name)) {
            model->hp = *old[i];
            return true;
        }
    }
    return false;
}

static int move_data(const struct timed_device *timed, const struct io_request *request)
{
    const struct device *device = &timed->device;
    uint64_t unit = request->kind == IO_READ ? SECTOR_BYTES : device->block_bytes;

    if (request->offset % unit || request->bytes % unit ||
        request->offset + request->bytes > device->size)
        return -EINVAL;
    if (request->kind == IO_FAST_PUNCH && !device->zeroes_fast)
        return -ENOTSUP;
    if (request->kind != IO_READ) {
        const void *data = request->kind == IO_WRITE ? request->buffer : NULL;
        return timed->contents
                   ? contents_write(timed->contents, data, request->bytes, request->offset)
                   : 0;
    }
    if (timed->contents)
        contents_read(timed->contents, request->buffer, request->bytes, request->offset);
    else if (request->buffer)
        memset(request->buffer, 0, request->bytes);
    return 0;
}

static bool takes_time(const struct device *device, const struct io_request *request)
{
    bool punches = request->kind == IO_PUNCH || request->kind == IO_FAST_PUNCH;
    bool unmaps = request->kind == IO_DISCARD || (punches && device->zeroes_fast);
    return request->bytes && !request->result && !unmaps;
}

static void submit(struct errand *errand, struct model_request *slot, struct model_request request)
{
    struct timed_disk *disk = errand->device->disk;

    *slot = request;
    slot->context = errand;
    errand->in_flight++;
    model_submit(disk->model, slot, disk->env->now(disk->env));
}

/* Puts the batch's next piece of work in a free slot. Gives false if there is none for now. */
static bool submit_next(struct errand *errand, struct model_request *slot)
{
    struct io_batch *batch = errand->batch;

    while (errand->submitted < batch->count) {
        struct io_request *request = &batch->requests[errand->submitted++];
        request->result = move_data(errand->device, request);
        if (takes_time(&errand->device->device, request)) {
            submit(errand, slot,
                   (struct model_request){.operation =
                                              request->kind == IO_READ ? MODEL_READ : MODEL_WRITE,
                                          .offset = errand->device->base + request->offset,
                                          .bytes = request->bytes});
            return true;
        }
    }
    if (errand->in_flight)
        return false;
    if (batch->then_flush && !errand->flushing) {
        errand->flushing = true;
        if (io_batch_result(batch))
            batch->flush_result = -ECANCELED;
        else
            submit(errand, slot, (struct model_request){.operation = MODEL_FLUSH});
    }
    errand->done = !errand->in_flight;
    errand->done_at = errand->device->disk->env->now(errand->device->disk->env);
    return false;
}

static void answer_requests(void *argument)
{
    struct timed_disk *disk = argument;
    struct env *env = disk->env;

    env->lock(env, disk->mutex);
    while (!disk->stopping) {
        struct model_request *answered = model_collect(disk->model, env->now(env));
        if (answered) {
            struct errand *errand = answered->context;
            errand->in_flight--;
            (void)submit_next(errand, answered);
            if (errand->done)
                env->wake(env, errand->finished);
        } else {
            disk->alarm = model_next_event(disk->model);
            env->wait(env, disk->changed, disk->mutex, disk->alarm);
        }
    }
    env->unlock(env, disk->mutex);
}

static struct errand *take_errand(struct timed_disk *disk)
{
    struct errand *errand = disk->spares;
    if (errand) {
        disk->spares = errand->next_spare;
        return errand;
    }
    errand = calloc(1, sizeof *errand);
    if (errand)
        errand->finished = disk->env->condition_create(disk->env);
    if (errand && errand->finished)
        return errand;
    free(errand);
    return NULL;
}

/* Gives NULL, with the batch failed, if there is no memory. */
static struct errand *begin(struct timed_device *timed, struct io_batch *batch)
{
    struct timed_disk *disk = timed->disk;
    struct errand *errand = take_errand(disk);

    if (!errand) {
        batch->flush_result = io_requests_fail(batch->requests, batch->count, -ENOMEM);
        return NULL;
    }
    batch->flush_result = 0;
    errand->device = timed;
    errand->batch = batch;
    errand->submitted = 0;
    errand->flushing = errand->done = false;
    for (size_t slot = 0; slot < BATCH_DEPTH && submit_next(errand, &errand->requests[slot]);)
        slot++;
    if (model_next_event(disk->model) < disk->alarm)
        disk->env->wake(disk->env, disk->changed);
    return errand;
}

static void start(struct device *device, struct io_batch *batch)
{
    struct timed_device *timed = (struct timed_device *)device;
    struct env *env = timed->disk->env;

    env->lock(env, timed->disk->mutex);
    batch->state = begin(timed, batch);
    env->unlock(env, timed->disk->mutex);
}

static void finish(struct device *device, struct io_batch *batch)
{
    struct timed_device *timed = (struct timed_device *)device;
    struct timed_disk *disk = timed->disk;
    struct env *env = disk->env;

    env->lock(env, disk->mutex);
    struct errand *errand = batch->state ? batch->state : begin(timed, batch);
    batch->state = NULL;
    if (errand) {
        while (!errand->done)
            env->wait(env, errand->finished, disk->mutex, NEVER);
        uint64_t heard_at = errand->done_at + timed->round_trip;
        while (env->now(env) < heard_at)
            env->wait(env, errand->finished, disk->mutex, heard_at);
        errand->next_spare = disk->spares;
        disk->spares = errand;
    }
    env->unlock(env, disk->mutex);
}

static void close_nothing(struct device *device)
{
    (void)device;
}

struct timed_device timed_device_on(struct timed_disk *disk, uint64_t base, uint64_t bytes,
                                    struct contents *contents)
{
    static const struct device_ops ops = {.start = start, .finish = finish, .close = close_nothing};
    const struct model_spec *spec = &disk->description.spec;
    bool flash = !spec->mechanics;

    return (struct timed_device){
        .device = {.ops = &ops,
                   .name = spec->name,
                   .size = bytes,
                   .block_bytes = (uint32_t)(contents ? BLOCK_BYTES : SECTOR_BYTES),
                   .sector_bytes = SECTOR_BYTES,
                   .zeroes_fast = flash,
                   .can_discard = flash},
        .disk = disk,
        .base = base,
        .contents = contents};
}

struct timed_disk *timed_disk_create(struct env *env, const union disk_model *model, uint64_t bytes)
{
    struct timed_disk *disk = calloc(1, sizeof *disk);
    if (!disk)
        return NULL;

    disk->env = env;
    disk->description = *model;
    disk->description.spec.size = max_u64(model->spec.size, bytes);
    disk->model = model_create(&disk->description.spec);
    disk->mutex = env->mutex_create(env);
    disk->changed = env->condition_create(env);
    if (disk->model && disk->mutex && disk->changed)
        disk->thread = env->thread_start(env, "disk", answer_requests, disk);
    if (disk->thread)
        return disk;
    timed_disk_destroy(disk);
    return NULL;
}

void timed_disk_destroy(struct timed_disk *disk)
{
    if (!disk)
        return;
    struct env *env = disk->env;
    if (disk->thread) {
        env->lock(env, disk->mutex);
        disk->stopping = true;
        env->wake(env, disk->changed);
        env->unlock(env, disk->mutex);
        env->thread_join(env, disk->thread);
    }
    while (disk->spares) {
        struct errand *errand = disk->spares;
        disk->spares = errand->next_spare;
        env->condition_destroy(env, errand->finished);
        free(errand);
    }
    env->condition_destroy(env, disk->changed);
    env->mutex_destroy(env, disk->mutex);
    model_destroy(disk->model);
    free(disk);
}

struct model_totals timed_disk_totals(const struct timed_disk *disk)
{
    return model_totals(disk->model);
}
