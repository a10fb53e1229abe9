#include "destage/home.h"

#include <errno.h>
#include <string.h>

#include "base/checksum.h"

#define RECONNECT_INTERVAL (250 * MILLISECOND)
#define PING_INTERVAL (5 * SECOND)

int home_init(struct home *home, struct context *context, struct device *device, struct log *log,
              const struct index *index)
{
    home->context = context;
    home->device = device;
    home->bytes = device->size;
    home->log = log;
    home->index = index;
    home->answered_at = context_now(context);
    /* Anybody may have discarded a part of it. An NBD server's holes are taken to stay as they are.
     */
    home->reads_may_mislead = device->can_discard && !device->zeroes_fast && !home_is_remote(home);
    home->patch_block = context_allocate(context, device->block_bytes);
    home->sample_bytes = context_allocate(context, MAX_WATCHED * SECTOR_BYTES);
    home->watcher.bytes = context_allocate(context, ROUND_READS * BLOCK_BYTES);
    if (!home->patch_block || !home->sample_bytes || !home->watcher.bytes)
        return -ENOMEM;
    watcher_init(home);
    home->zero_checksum = checksum(home->patch_block, SECTOR_BYTES);
    return 0;
}

void home_destroy(struct home *home)
{
    if (!home->context)
        return;
    context_release(home->context, home->patch_block);
    context_release(home->context, home->sample_bytes);
    context_release(home->context, home->watcher.bytes);
}

static void note_result(struct home *home, int result)
{
    if (result != -ENOTCONN || !home_is_remote(home))
        return;
    home->away = true;
    context_wake(home->context, EVENT_DESTAGER);
}

static void leave(struct home *home)
{
    home->answered_at = context_now(home->context);
    if (--home->batches_running == 0 && home->away)
        context_wake(home->context, EVENT_HOME);
}

static int fail_requests(struct io_request *requests, size_t count, int code)
{
    for (size_t i = 0; i < count; i++)
        requests[i].result = code;
    return code;
}

int home_run(struct home *home, struct io_batch *batch, void (*meanwhile)(void *), void *argument)
{
    struct context *context = home->context;
    if (home->away) {
        if (meanwhile)
            meanwhile(argument);
        batch->flush_result = -ENOTCONN;
        return fail_requests(batch->requests, batch->count, -ENOTCONN);
    }
    home->batches_running++;
    watcher_note_access(home);
    if (meanwhile) {
        context_unlock(context);
        device_start(home->device, batch);
        context_lock(context);
        meanwhile(argument);
    }
    int result = context_run(context, &context->data, batch);
    note_result(home, result);
    for (size_t i = 0; i < batch->count; i++) {
        note_result(home, batch->requests[i].result);
        home->head_sector = (batch->requests[i].offset + batch->requests[i].bytes) / SECTOR_BYTES;
    }
    leave(home);
    return result;
}

/* Waits. A disk that answers with errors would fail a read in any case. */
static int await(struct home *home, bool to_read)
{
    struct patience patience = {0};
    for (;;) {
        uint64_t start = context_now(home->context);
        if (home_reconnect(home))
            return 0;
        uint64_t attempt = context_now(home->context) - start;
        patience.waited += min_u64(attempt, home->context->settings.stall_timeout / 2);
        if (home->context->stopping || (to_read && home->unreadable) ||
            context_wait_patiently(home->context, EVENT_HOME, &patience, 0))
            return -ENOTCONN;
    }
}

int home_read(struct home *home, struct io_batch *batch, void (*meanwhile)(void *), void *argument)
{
    home->last_read_at = context_now(home->context);
    int result = home_run(home, batch, meanwhile, argument);
    for (int attempt = 1; result && home->away && attempt < IO_ATTEMPTS; attempt++) {
        if (await(home, true))
            break;
        batch->state = NULL;
        result = home_run(home, batch, NULL, NULL);
    }
    return result;
}

/* These two surround a question to the device, which counts as a batch. The lock is away between.
 */
static void begin_query(struct home *home, struct flight *flight)
{
    home->batches_running++;
    monitor_begin(&home->context->data, flight);
    context_unlock(home->context);
}

static int end_query(struct home *home, struct flight *flight, int result)
{
    context_lock(home->context);
    monitor_end(&home->context->data, flight, &(struct io_batch){0});
    note_result(home, result);
    leave(home);
    return result;
}

int home_extent(struct home *home, uint64_t offset, uint64_t bytes, uint64_t *length,
                unsigned *kind)
{
    struct device *device = home->device;
    struct flight flight;
    if (!device->ops->extent || home->away)
        return -ENOTSUP;
    begin_query(home, &flight);
    return end_query(home, &flight, device->ops->extent(device, offset, bytes, length, kind));
}

int home_survey(struct home *home, struct survey *survey)
{
    struct device *device = home->device;
    struct flight flight;
    if (!device->ops->survey || home->away)
        return -ENOTSUP;
    begin_query(home, &flight);
    return end_query(home, &flight, device->ops->survey(device, survey));
}

uint64_t home_ping_at(const struct home *home)
{
    bool can_ping = home_is_remote(home) && home->device->ops->extent && !home->away;
    return can_ping ? home->answered_at + PING_INTERVAL : NEVER;
}

/* NBD has no empty request. This one does not wake a disk that sleeps. */
void home_ping(struct home *home)
{
    uint64_t length;
    unsigned kind;
    (void)home_extent(home, 0, SECTOR_BYTES, &length, &kind);
}

static int run_one(struct home *home, struct io_request request)
{
    return home_run(home, &(struct io_batch){.requests = &request, .count = 1}, NULL, NULL);
}

void home_take_turn(struct home *home, bool *busy)
{
    while (*busy)
        context_wait(home->context, EVENT_HOME, NEVER);
    *busy = true;
}

void home_end_turn(struct home *home, bool *busy)
{
    *busy = false;
    context_wake(home->context, EVENT_HOME);
}

/* Writes part of one block. Its other sectors get what they had, so a tear cannot harm them. */
static int patch(struct home *home, const struct io_request *part)
{
    uint64_t block = home->device->block_bytes;
    uint64_t start = round_down(part->offset, block);
    uint64_t readable = min_u64(block, home_sectors(home) * SECTOR_BYTES - start);
    home_take_turn(home, &home->patching);
    int result = run_one(home, (struct io_request){IO_READ, start, readable, home->patch_block, 0});
    if (result == 0) {
        uint8_t *at = home->patch_block + (part->offset - start);
        if (part->kind == IO_WRITE)
            memcpy(at, part->buffer, part->bytes);
        else
            memset(at, 0, part->bytes);
        result = run_one(home, (struct io_request){IO_WRITE, start, block, home->patch_block, 0});
    }
    home_end_turn(home, &home->patching);
    return result;
}

static int write_in_parts(struct home *home, const struct io_request *request)
{
    uint64_t block = home->device->block_bytes;
    int result = 0;
    for (uint64_t done = 0; done < request->bytes && result == 0;) {
        struct io_request part = *request;
        part.offset += done;
        if (part.kind == IO_WRITE)
            part.buffer = (uint8_t *)part.buffer + done;
        uint64_t left = request->bytes - done;
        bool whole = part.offset % block == 0 && left >= block;
        part.bytes = whole ? round_down(left, block) : min_u64(left, block - part.offset % block);
        result = whole ? run_one(home, part) : patch(home, &part);
        done += part.bytes;
    }
    return result;
}

struct span {
    uint64_t first, end; /* sectors */
};

/* A patch rewrites its whole block, and so could put back a watched sector's old value. */
static struct span span_of(const struct home *home, const struct io_request *request)
{
    uint64_t block = home->device->block_bytes;
    return (struct span){round_down(request->offset, block) / SECTOR_BYTES,
                         round_up(request->offset + request->bytes, block) / SECTOR_BYTES};
}

static void note_written(struct home *home, const struct io_request *request)
{
    struct span span = span_of(home, request);
    watcher_spoil(home, span.first, span.end);
    home->reads_may_mislead = home->reads_may_mislead || request->kind == IO_DISCARD;
    if (home->on_write)
        home->on_write(home->on_write_argument, request->offset / SECTOR_BYTES,
                       (request->offset + request->bytes) / SECTOR_BYTES);
}

static int write_requests(struct home *home, struct io_request *requests, size_t count)
{
    struct io_batch batch = {.requests = requests, .count = count};
    uint64_t edges = 0;
    for (size_t i = 0; i < count; i++)
        edges |= requests[i].offset | requests[i].bytes;
    if (edges % home->device->block_bytes == 0) {
        (void)home_run(home, &batch, NULL, NULL);
    } else {
        /* One at a time, since two of them may share a block. */
        for (size_t i = 0; i < count; i++)
            requests[i].result = write_in_parts(home, &requests[i]);
    }
    home->writes++;
    for (size_t i = 0; i < count; i++)
        note_written(home, &requests[i]);
    return io_batch_result(&batch);
}

static bool touches_watched(const struct home *home, const struct io_request *requests,
                            size_t count)
{
    for (size_t i = 0; i < count; i++) {
        struct span span = span_of(home, &requests[i]);
        if (watch_first_in(home, span.first, span.end) < span.end)
            return true;
    }
    return false;
}

bool home_is_writing(const struct home *home, uint64_t first, uint64_t end)
{
    for (const struct writing *writing = home->writings; writing; writing = writing->next) {
        for (size_t i = 0; i < writing->count; i++) {
            struct span span = span_of(home, &writing->requests[i]);
            if (span.first < end && first < span.end)
                return true;
        }
    }
    return false;
}

static void begin_writing(struct home *home, struct writing *writing)
{
    writing->next = home->writings;
    home->writings = writing;
}

static void end_writing(struct home *home, const struct writing *writing)
{
    struct writing **link = &home->writings;
    while (*link != writing)
        link = &(*link)->next;
    *link = writing->next;
}

/* Waits. Sets `*confirm` if the old values should be forgotten at once. */
static int write_watched(struct home *home, struct io_request *requests, size_t count,
                         unsigned flags, bool *confirm)
{
    if (home->away)
        return fail_requests(requests, count, -ENOTCONN);
    /* Invariant 8: a watched sector's new value is durable in the cache before it is written. */
    watch_announce(home, requests, count);
    if (home->log->failed && !(flags & HOME_EVEN_UNRECORDED) && !home->watches.void_on_record)
        return fail_requests(requests, count, -ECANCELED);
    uint64_t mishaps = home->mishaps;
    int result = write_requests(home, requests, count);
    *confirm = watch_note_written(home, requests, count, mishaps, flags & HOME_FOR_CLIENT);
    return result;
}

int home_write(struct home *home, struct io_request *requests, size_t count, unsigned flags)
{
    struct writing writing = {requests, count, NULL};
    begin_writing(home, &writing);
    if (!touches_watched(home, requests, count)) {
        int result = write_requests(home, requests, count);
        end_writing(home, &writing);
        return result;
    }

    home_take_turn(home, &home->guarding);
    bool confirm = false;
    int result = write_watched(home, requests, count, flags, &confirm);
    end_writing(home, &writing);
    /* Else a disk that still has the old values, such as a blank one, would pass for this one. */
    if (confirm && !home->log->failed && home_flush(home, home->mishaps) == 0) {
        watch_settle(home, true);
        watch_store_in_turn(home);
    }
    home_end_turn(home, &home->guarding);
    return result;
}

/* Writes to the same block wait for the turn, since the sector is listed. */
int home_pin_sector(struct home *home, uint64_t sector, void *contents, const bool *spoiled)
{
    struct io_request request = {IO_WRITE, sector * SECTOR_BYTES, SECTOR_BYTES, contents, 0};
    bool confirm = false;
    int result = 0;
    home_take_turn(home, &home->guarding);
    if (!*spoiled)
        result = write_watched(home, &request, 1, 0, &confirm);
    home_end_turn(home, &home->guarding);
    return result;
}

/* Flushes take turns, so that a failure is on record before the next one can succeed. */
static int flush_in_turn(struct home *home)
{
    uint64_t covered = home->bypassed;
    uint64_t writes = home->writes;
    int result = home_run(home, &(struct io_batch){.then_flush = true}, NULL, NULL);
    if (result == 0) {
        home->writes_flushed = writes;
        /* No later flush brings back what a failed one may have dropped. */
        if (!home->bypassed_lost)
            home->bypassed_flushed = covered;
        return 0;
    }
    home->reads_may_mislead = home->reads_may_mislead || result != -ENOTCONN;
    home->mishaps++;
    if (home->bypassed > home->bypassed_flushed && !home->bypassed_lost) {
        home->bypassed_lost = true;
        handover_add(home->log->handover, HANDOVER_FLUSH_FAILED);
        env_log(home->context->env, DCD_LOG_ERROR,
                "%s: a flush failed: %s. Writes that went straight to it may be lost, so every "
                "flush fails from now on. Repair the disk, restart, and check the file system",
                home->device->name, strerror(-result));
    }
    return result;
}

int home_flush(struct home *home, uint64_t mishaps)
{
    home_take_turn(home, &home->flushing);
    int result = flush_in_turn(home);
    home_end_turn(home, &home->flushing);
    return result == 0 && home->mishaps != mishaps ? -EIO : result;
}

int home_flush_bypassed(struct home *home, uint64_t count)
{
    while (home->bypassed_flushed < count && !home->bypassed_lost) {
        if (home->flushing) {
            context_wait(home->context, EVENT_HOME, NEVER);
            continue;
        }
        home->flushing = true;
        (void)flush_in_turn(home);
        home_end_turn(home, &home->flushing);
    }
    return home->bypassed_lost ? -EIO : 0;
}

static bool is_same_disk(struct home *home)
{
    if (home->unreadable && !identity_probe(home))
        return false;
    enum identity identity = identity_check(home, AT_RECONNECTION);
    home->unreadable = identity == IDENTITY_UNREADABLE && home->context->data.reads.is_outage;
    bool stranger = identity == IDENTITY_SHRUNK || identity == IDENTITY_CHANGED;
    if (stranger && !home->warned_of_stranger)
        env_log(home->context->env, DCD_LOG_ERROR,
                "%s now serves another disk, or one that was changed without dcd, and is left "
                "alone. Export the right disk there",
                home->device->name);
    home->warned_of_stranger = stranger;
    return identity == IDENTITY_SAME;
}

bool home_reconnect(struct home *home)
{
    struct context *context = home->context;
    if (!home->away || home->reconnecting || home->batches_running > 0 ||
        context_now(context) < home->reconnect_at)
        return !home->away;

    home->reconnecting = true;
    context_unlock(context);
    int result = home->device->ops->reconnect(home->device);
    context_lock(context);
    home->unreadable = home->unreadable && result == 0;
    if (result == 0 && is_same_disk(home)) {
        /* A flush on the new connection does not vouch for writes on the old one. */
        home->mishaps++;
        home->away = false;
        context->counters.reconnects++;
        watcher_want_round(home);
        context_wake(context, EVENT_DESTAGER);
    } else {
        home->reconnect_at = context_now(context) + RECONNECT_INTERVAL;
    }
    home_end_turn(home, &home->reconnecting);
    return !home->away;
}

int home_await(struct home *home)
{
    return await(home, false);
}
