/* Running batches on the data disk, and reading it. */
#include "backing/internal.h"

#include "base/checksum.h"

struct backing *backing_create(struct context *context, struct handover *handover, bool learns)
{
    struct device *device = context->data.device;
    struct backing *backing = context_allocate(context, sizeof *backing);
    if (!backing)
        return NULL;
    backing->context = context;
    backing->device = device;
    backing->handover = handover;
    backing->bytes = device->size;
    backing->state.sectors = divide_up(device->size, SECTOR_BYTES);
    backing->state.block_sectors = device->block_bytes / SECTOR_BYTES;
    backing->writing_watched = (struct turn){TURN_WATCHED_WRITE, EVENT_BACKING, false};
    backing->patching = (struct turn){TURN_PATCH, EVENT_BACKING, false};
    backing->flushing = (struct turn){TURN_BACKING_FLUSH, EVENT_BACKING, false};
    backing->reconnecting = (struct turn){TURN_RECONNECTION, EVENT_BACKING, false};
    TAILQ_INIT(&backing->writings);
    backing->answered_at = context_now(context);
    /* Anybody may have discarded a part of it. An NBD server's holes are taken to stay. */
    backing->reads_may_mislead = device->can_discard && !device->zeroes_fast && !is_remote(backing);
    backing->patch_block = context_allocate(context, device->block_bytes);
    backing->sample.bytes = context_allocate(context, MAX_WATCHED * SECTOR_BYTES);
    watcher_init(backing, learns);
    if (context->out_of_memory)
        return NULL;
    backing->zero_checksum = checksum(backing->patch_block, SECTOR_BYTES);
    return backing;
}

void backing_set_cache(struct backing *backing, struct cache *cache)
{
    backing->cache = cache;
    if (cache)
        cache_note_backing_away(cache, backing->state.away);
}

void backing_after_each_write(struct backing *backing,
                              void (*listener)(void *, uint64_t first, uint64_t end),
                              void *argument)
{
    backing->listener = listener;
    backing->listener_argument = argument;
}

struct backing_state backing_state(const struct backing *backing)
{
    return backing->state;
}

static void leave(struct backing *backing)
{
    backing->answered_at = context_now(backing->context);
    if (--backing->batches_running == 0 && backing->state.away)
        context_wake(backing->context, EVENT_BACKING);
}

WAITS static int run(struct backing *backing, struct io_batch *batch, void (*meanwhile)(void *),
                     void *argument)
{
    struct context *context = backing->context;
    if (backing->state.away) {
        if (meanwhile)
            meanwhile(argument);
        batch->flush_result = -ENOTCONN;
        return io_requests_fail(batch->requests, batch->count, -ENOTCONN);
    }
    backing->batches_running++;
    backing_note_access(backing);
    if (meanwhile) {
        unsigned turns = context_step_out(context);
        device_start(backing->device, batch);
        context_step_in(context, turns);
        meanwhile(argument);
    }
    int result = context_run(context, &context->data, batch);
    reconnect_note_result(backing, result);
    for (size_t i = 0; i < batch->count; i++) {
        reconnect_note_result(backing, batch->requests[i].result);
        backing->state.head_sector =
            (batch->requests[i].offset + batch->requests[i].bytes) / SECTOR_BYTES;
    }
    leave(backing);
    return result;
}

WAITS int backing_run(struct backing *backing, struct io_batch *batch)
{
    return run(backing, batch, NULL, NULL);
}

WAITS int backing_run_one(struct backing *backing, struct io_request request)
{
    return backing_run(backing, &(struct io_batch){.requests = &request, .count = 1});
}

WAITS int backing_read(struct backing *backing, struct io_batch *batch, void (*meanwhile)(void *),
                       void *argument)
{
    backing->state.last_read_at = context_now(backing->context);
    int result = run(backing, batch, meanwhile, argument);
    for (int attempt = 1; result && backing->state.away && attempt < IO_ATTEMPTS; attempt++) {
        if (reconnect_await(backing, true))
            break;
        batch->state = NULL;
        result = backing_run(backing, batch);
    }
    return result;
}

/* A question to the device counts as a batch. These two surround it, and release the mutex. */
WAITS static unsigned begin_query(struct backing *backing, struct flight *flight)
{
    backing->batches_running++;
    monitor_begin(&backing->context->data, flight);
    return context_step_out(backing->context);
}

WAITS static int end_query(struct backing *backing, struct flight *flight, unsigned turns,
                           int result)
{
    context_step_in(backing->context, turns);
    monitor_end(&backing->context->data, flight, &(struct io_batch){0});
    reconnect_note_result(backing, result);
    leave(backing);
    return result;
}

WAITS int backing_extent(struct backing *backing, uint64_t offset, uint64_t bytes, uint64_t *length,
                         unsigned *kind)
{
    struct device *device = backing->device;
    if (!device->ops->extent || backing->state.away)
        return -ENOTSUP;
    struct flight flight;
    unsigned turns = begin_query(backing, &flight);
    int result = device->ops->extent(device, offset, bytes, length, kind);
    return end_query(backing, &flight, turns, result);
}

WAITS int backing_survey(struct backing *backing, struct survey *survey)
{
    if (!backing->device->ops->survey || backing->state.away)
        return -ENOTSUP;
    struct flight flight;
    unsigned turns = begin_query(backing, &flight);
    return end_query(backing, &flight, turns,
                     backing->device->ops->survey(backing->device, survey));
}

WAITS bool backing_recheck(struct backing *backing, struct alarm *alarm,
                           const struct run_buffer *buffer)
{
    struct monitor *monitor = &backing->context->data;
    if (backing->state.away || !alarm_is_due(alarm, monitor_recheck_at(monitor)))
        return false;
    (void)backing_run_one(backing, monitor_recheck(monitor, buffer));
    return true;
}

void backing_run_keeper(void *argument)
{
    struct backing *backing = argument;
    struct context *context = backing->context;
    const struct run_buffer buffer = {backing->watcher.bytes, ROUND_READS};
    context_lock(context);
    while (!context->stopping) {
        struct alarm alarm = {context_now(context), NEVER};
        if (!backing_recheck(backing, &alarm, &buffer) && !backing_keep_connected(backing, &alarm))
            context_wait(context, EVENT_DESTAGER, alarm.next);
    }
    context_unlock(context);
}

/* Invariant 42: the flush makes a file's new size durable, before the fingerprint demands it. */
WAITS int backing_grow(struct backing *backing, uint64_t bytes)
{
    int result = backing_flush(backing, backing->state.epoch);
    if (result)
        return result;
    backing->bytes = backing->fingerprint.disk_bytes = bytes;
    backing->state.sectors = divide_up(bytes, SECTOR_BYTES);
    watcher_note_size(backing);
    backing_store_fingerprint(backing);
    return 0;
}
