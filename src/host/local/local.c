#include "host/local/local.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/error.h"
#include "host/local/internal.h"
#include "host/probe/probe.h"
#include "os/resident.h"

/* 2 MiB a device. */
#define SMALL_BUFFERS 32
#define SMALL_BUFFER_BYTES (16 * KIB)
#define LARGE_BUFFERS 6
#define LARGE_BUFFER_BYTES (256 * KIB)
#define BOUNCE_BYTES (SMALL_BUFFERS * SMALL_BUFFER_BYTES + LARGE_BUFFERS * LARGE_BUFFER_BYTES)

static struct local *local_of(struct device *device)
{
    return (struct local *)device;
}

static int check_request(const struct device *device, const struct io_request *request)
{
    uint64_t unit = request->kind == IO_READ ? SECTOR_BYTES : device->block_bytes;
    uint64_t end = round_up(device->size, device->block_bytes);
    bool fits = request->offset <= end && request->bytes <= end - request->offset;
    return fits && (request->offset | request->bytes) % unit == 0 ? 0 : -EINVAL;
}

/* Nothing outside the region is touched, whatever a caller has been led to ask for. */
static void begin_batch(const struct local *local, struct io_batch *batch)
{
    batch->flush_result = batch->then_flush ? -ECANCELED : 0;
    for (size_t i = 0; i < batch->count; i++) {
        struct io_request *request = &batch->requests[i];
        uint64_t inside = bytes_inside(local, request);
        request->result = check_request(&local->device, request);
        if (!request->result && request->kind == IO_READ && inside < request->bytes)
            memset((char *)request->buffer + inside, 0, request->bytes - inside);
    }
}

static void local_start(struct device *device, struct io_batch *batch)
{
    struct local *local = local_of(device);
    bool worth_a_ring = local->ring_use != RING_NEVER && batch->count > 0 && !task_current();

    batch->state = worth_a_ring ? ring_take(local, batch, TAKE_SPARE) : NULL;
    if (!batch->state)
        return;
    begin_batch(local, batch);
    ring_start(batch->state);
}

static struct ring *ring_for(struct local *local, struct io_batch *batch)
{
    bool many = batch->count > 1;
    if (local->ring_use == RING_NEVER || (local->ring_use == RING_FOR_MANY && !many))
        return NULL;
    /* A lone request loses nothing by a plain call, so it need not wait for a ring. */
    return ring_take(local, batch,
                     many || local->ring_use == RING_ALWAYS ? TAKE_WAITING : TAKE_FREE);
}

/* A quota or a limit on file size is a full disk to everybody above. */
static void unify_lack_of_space(int *result)
{
    if (*result == -EDQUOT || *result == -EFBIG)
        *result = -ENOSPC;
}

static void finish_transfers(struct local *local, struct io_batch *batch, struct ring *ring)
{
    if (task_current()) {
        finish_on_task(local, batch);
        return;
    }
    if (!ring)
        ring = ring_for(local, batch);
    if (ring)
        ring_finish(ring);
    else
        finish_plainly(local, &(struct cursor){.batch = batch});
}

static bool only_reads(const struct io_batch *batch)
{
    for (size_t i = 0; i < batch->count; i++)
        if (batch->requests[i].kind != IO_READ)
            return false;
    return !batch->then_flush;
}

static void count_change(struct local *local, const struct io_batch *batch, uint64_t changes_before)
{
    if (batch->then_flush && io_batch_result(batch) == 0)
        local->changes_flushed = changes_before;
    else if (!only_reads(batch))
        local->changes++;
}

static void run_batch(struct device *device, struct io_batch *batch)
{
    struct local *local = local_of(device);
    struct ring *ring = batch->state;
    uint64_t changes = local->changes;

    batch->state = NULL;
    if (!ring)
        begin_batch(local, batch);
    for (size_t i = 0; i < batch->count; i++) {
        struct io_request *request = &batch->requests[i];
        if (!moves_data(request) && !request->result)
            request->result = local_clear(local, request);
    }
    finish_transfers(local, batch, ring);
    for (size_t i = 0; i < batch->count; i++)
        unify_lack_of_space(&batch->requests[i].result);
    unify_lack_of_space(&batch->flush_result);
    count_change(local, batch, changes);
}

static bool clears(const struct io_batch *batch)
{
    for (size_t i = 0; i < batch->count; i++)
        if (!moves_data(&batch->requests[i]))
            return true;
    return false;
}

static void local_finish(struct device *device, struct io_batch *batch)
{
    if (device->needs_threads || clears(batch))
        aside_finish(run_batch, device, batch);
    else
        run_batch(device, batch);
}

static void local_rest(struct device *device)
{
    rings_free(local_of(device));
}

static void local_close(struct device *device)
{
    struct local *local = local_of(device);
    rings_free(local);
    flushes_leave(local);
    pool_destroy(&local->rings);
    pool_destroy(&local->small.pool);
    pool_destroy(&local->large.pool);
    pages_give_back(local->bounce_memory, BOUNCE_BYTES);
    close(local->fd);
    free(local);
}

static const struct device_ops local_ops = {
    .start = local_start,
    .finish = local_finish,
    .extent = local_extent,
    .survey = probe_survey,
    .rest = local_rest,
    .close = local_close,
};

static char *stock(struct bounce *bounce, char *memory, unsigned count, uint64_t buffer_bytes)
{
    bounce->buffer_bytes = buffer_bytes;
    for (unsigned i = 0; i < count; i++, memory += buffer_bytes)
        pool_add(&bounce->pool, memory);
    return memory;
}

static struct local *local_create(const struct region *region)
{
    struct local *local = calloc(1, sizeof *local);
    char *memory = pages_take(BOUNCE_BYTES);
    if (!local || !memory || !flushes_init(local)) {
        free(local);
        pages_give_back(memory, BOUNCE_BYTES);
        return NULL;
    }
    memcpy(local->name, region->name, sizeof local->name);
    local->device = (struct device){
        .ops = &local_ops,
        .name = local->name,
        .role = region->role,
        .size = region->size,
        .sector_bytes = region->sector_bytes,
        .is_file = region_is_file(region),
    };
    local->fd = region->fd;
    local->base = region->offset;
    struct place place = place_of_region(region);
    local->bottom = place_at_bottom(&place);
    local->bounce_memory = memory;
    pool_init(&local->rings);
    pool_init(&local->small.pool);
    pool_init(&local->large.pool);
    memory = stock(&local->small, memory, SMALL_BUFFERS, SMALL_BUFFER_BYTES);
    stock(&local->large, memory, LARGE_BUFFERS, LARGE_BUFFER_BYTES);
    return local;
}

/*
 * After a failed sync, Linux keeps the pages and calls them clean. Recovery would read there what
 * the device never got.
 */
static int forget_cached_pages(const struct local *local)
{
    int result = local_sync(local);
    posix_fadvise(local->fd, 0, 0, POSIX_FADV_DONTNEED);
    return result;
}

int local_open(struct region *region, enum io_method method, struct device **device,
               struct dcd_error *error)
{
    struct local *local = local_create(region);
    if (!local) {
        region_close(region);
        return FAIL(error, -ENOMEM, "out of memory for I/O buffers; free some and try again");
    }
    int result = forget_cached_pages(local);
    if (result && region->writable) {
        local_close(&local->device);
        region->fd = -1;
        return FAIL(error, result, "cannot flush %s: %s; check the device and try again",
                    region->name, strerror(-result));
    }
    if (!region->is_known)
        probe_contents(local->fd, local->base, &local->device);
    local_learn_traits(local, region, method);
    region->fd = -1;
    *device = &local->device;
    return 0;
}

bool local_prepare(struct device *device)
{
    struct local *local = local_of(device);
    make_resident(local, sizeof *local);
    /* While the probes' pages are cached, each direct write has to search among them. */
    if (local->memory_alignment > 1)
        posix_fadvise(local->fd, 0, 0, POSIX_FADV_DONTNEED);
    if (local->memory_alignment > 1 ||
        device->block_bytes > SECTOR_BYTES) /* else nothing bounces */
        make_resident(local->bounce_memory, BOUNCE_BYTES);
    rings_make(local, POOL_MAX_ITEMS);
    return local->ring_use == RING_NEVER || local->rings.count > 0;
}

void local_grow(struct device *device, uint64_t bytes)
{
    /* Direct I/O cannot reach an unaligned end. */
    device->size = max_u64(device->size, round_down(bytes, device->block_bytes));
}

bool local_is_in_memory(const struct device *device)
{
    return ((const struct local *)device)->in_memory;
}

bool local_is_misaligned(const struct device *device)
{
    return ((const struct local *)device)->misaligned;
}
