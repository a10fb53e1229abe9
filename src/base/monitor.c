#include "base/monitor.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

/* Long enough for a monitoring system to see a lone failure. */
#define TROUBLE_MEMORY (60 * SECOND)
#define FIRST_RECHECK_DELAY SECOND
#define LONGEST_RECHECK_DELAY (3600 * SECOND)

void monitor_watch(struct monitor *monitor, struct device *device)
{
    *monitor = (struct monitor){monitor->env, monitor->role, device, .traffic = monitor->traffic};
    TAILQ_INIT(&monitor->flights);
}

void monitor_begin(struct monitor *monitor, struct flight *flight)
{
    flight->since = monitor->env->now(monitor->env);
    TAILQ_INSERT_TAIL(&monitor->flights, flight, entry);
}

static bool touches(const struct trouble *trouble, const struct io_request *request)
{
    return request->offset < trouble->offset + trouble->bytes &&
           trouble->offset < request->offset + request->bytes;
}

static void note_failure(struct trouble *trouble, const struct io_request *request, uint64_t now)
{
    trouble->failures += trouble->failures == 0 || !touches(trouble, request);
    trouble->present = true;
    trouble->is_outage = trouble->failures >= OUTAGE_FAILURES;
    trouble->at = now;
    trouble->offset = request->offset;
    trouble->bytes = request->bytes;
    trouble->successes = 0;
}

/* An outage is over when the device answers again. Success elsewhere mends no bad sector. */
static void note_success(struct trouble *trouble, const struct io_request *request, uint64_t now)
{
    trouble->failures = 0;
    if (trouble->present && (touches(trouble, request) || now >= trouble->at + TROUBLE_MEMORY ||
                             (trouble->is_outage && ++trouble->successes >= OUTAGE_FAILURES)))
        trouble->present = false;
}

/* A lost connection is reported as that. */
static bool says_nothing_of_device(const struct monitor *monitor, int result)
{
    return result == -ENOTCONN && monitor->device->ops->reconnect;
}

/* Says whether the device has failed it. */
static bool note_request(struct monitor *monitor, const struct io_request *request, uint64_t now)
{
    struct traffic *traffic = monitor->traffic;
    if (request->kind == IO_FAST_PUNCH && request->result == -ENOTSUP)
        return false;
    traffic->errors += request->result != 0;
    if (request->kind == IO_READ) {
        traffic->reads++;
        traffic->read_bytes += request->bytes;
    } else {
        traffic->writes++;
        traffic->written_bytes += request->kind == IO_WRITE ? request->bytes : 0;
    }
    if (request->kind == IO_DISCARD || says_nothing_of_device(monitor, request->result))
        return false;

    struct trouble *trouble = request->kind == IO_READ ? &monitor->reads : &monitor->writes;
    if (request->result) {
        if (request->kind == IO_READ && !trouble->present)
            monitor->recheck_delay = FIRST_RECHECK_DELAY;
        note_failure(trouble, request, now);
        return true;
    }
    note_success(trouble, request, now);
    /* A drive replaces a bad sector when it is written. */
    if (touches(&monitor->reads, request) && !monitor->reads.is_outage)
        monitor->reads.present = false;
    return false;
}

static void note_flush(struct monitor *monitor, int result)
{
    monitor->traffic->flushes++;
    monitor->traffic->errors += result != 0;
    if (says_nothing_of_device(monitor, result))
        return;
    monitor->flushes.present = result != 0;
    if (result)
        env_log(monitor->env, DCD_LOG_ERROR, "%s %s failed a flush: %s", monitor->role,
                monitor->device->name, strerror(-result));
}

void monitor_end(struct monitor *monitor, struct flight *flight, const struct io_batch *batch)
{
    TAILQ_REMOVE(&monitor->flights, flight, entry);
    uint64_t now = monitor->env->now(monitor->env);
    const struct io_request *failed = NULL;
    for (size_t i = 0; i < batch->count; i++)
        if (note_request(monitor, &batch->requests[i], now) && !failed)
            failed = &batch->requests[i];
    if (failed)
        env_log(monitor->env, DCD_LOG_ERROR,
                "%s %s failed a %s of %" PRIu64 " bytes at %" PRIu64 ": %s", monitor->role,
                monitor->device->name, failed->kind == IO_READ ? "read" : "write", failed->bytes,
                failed->offset, strerror(-failed->result));
    if (batch->then_flush && batch->flush_result != -ECANCELED)
        note_flush(monitor, batch->flush_result);
}

/* Reading the place again would succeed, and prove nothing. */
void monitor_note_misread(struct monitor *monitor)
{
    if (!monitor->reads.present)
        monitor->reads = (struct trouble){.present = true};
    monitor->reads.at = monitor->env->now(monitor->env);
}

uint64_t monitor_recheck_at(const struct monitor *monitor)
{
    const struct trouble *reads = &monitor->reads;
    return reads->present && reads->bytes > 0 ? reads->at + monitor->recheck_delay : NEVER;
}

struct io_request monitor_recheck(struct monitor *monitor, const struct run_buffer *buffer)
{
    struct trouble *reads = &monitor->reads;
    /* A dead device fails at once, but a drive may toil for seconds over a bad sector. */
    uint64_t longest = reads->is_outage ? TROUBLE_MEMORY : LONGEST_RECHECK_DELAY;
    monitor->recheck_delay = clamp_u64(2 * monitor->recheck_delay, FIRST_RECHECK_DELAY, longest);
    reads->at = monitor->env->now(monitor->env);
    uint64_t bytes = min_u64(reads->bytes, buffer->blocks * BLOCK_BYTES);
    return (struct io_request){IO_READ, reads->offset, bytes, buffer->bytes, 0};
}

uint64_t monitor_longest_wait(const struct monitor *monitor)
{
    const struct flight *oldest = TAILQ_FIRST(&monitor->flights);
    return oldest ? monitor->env->now(monitor->env) - oldest->since : 0;
}
