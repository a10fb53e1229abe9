#include "host/nbd/nbd.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/error.h"
#include "base/units.h"
#include "host/nbd/fence.h"
#include "host/nbd/queue.h"
#include "host/probe/probe.h"
#include "host/tasks/tasks.h"

#define SHORTEST_TIMEOUT (250 * MILLISECOND)
#define LONGEST_TIMEOUT (600 * SECOND)

struct remote {
    struct device device;
    struct remote_setup setup; /* its `uri` is `name` */
    char *name;
    char *resolved_uri;
    uint64_t timeout;
    struct remote_queue *queue;
    /* What the present connection offers, which may be less than the first did. */
    bool has_extents, can_trim, can_fast_zero;
    uint64_t largest_bytes;
    struct dcd_error last_refusal; /* so that a long outage is logged once */
};

/* Zeroes what a read asks for beyond an unaligned end. Gives false if there is nothing to send. */
static bool admit(const struct device *device, struct io_request *request)
{
    uint64_t end = round_up(device->size, device->block_bytes);
    if (request->offset > end || request->bytes > end - request->offset) {
        request->result = -EINVAL;
        return false;
    }
    uint64_t inside =
        min_u64(request->bytes, device->size - min_u64(request->offset, device->size));
    if (request->kind == IO_READ && inside < request->bytes)
        memset((uint8_t *)request->buffer + inside, 0, request->bytes - inside);
    request->result = 0;
    return inside > 0;
}

/*
 * A refusal must leave the range as it was. So only the first command may be refused, and once the
 * server has done that one quickly, it gets the rest without the condition.
 */
static int punch_fast(struct remote *remote, const struct io_request *request)
{
    struct io_request first = *request;
    first.bytes = min_u64(request->bytes, remote->largest_bytes);
    struct io_request rest = {.kind = IO_PUNCH,
                              .offset = first.offset + first.bytes,
                              .bytes = request->bytes - first.bytes};

    if (!remote->can_fast_zero)
        return -ENOTSUP;
    remote_queue_run(remote->queue, REMOTE_TRANSFER, &first, 1);
    if (!first.result && admit(&remote->device, &rest))
        remote_queue_run(remote->queue, REMOTE_TRANSFER, &rest, 1);
    return first.result ? first.result : rest.result;
}

/* Gives false if the request is over, and so needs no place in the queue. */
static bool prepare(struct remote *remote, struct io_request *request)
{
    if (!admit(&remote->device, request))
        return false;
    if (request->kind != IO_FAST_PUNCH)
        return request->kind != IO_DISCARD || remote->can_trim;
    request->result = punch_fast(remote, request);
    return false;
}

static void run_batch(struct device *device, struct io_batch *batch)
{
    struct remote *remote = (struct remote *)device;

    /* All at once, unless one that needs no sending splits the batch. */
    for (size_t first = 0; first < batch->count;) {
        size_t end = first;
        while (end < batch->count && prepare(remote, &batch->requests[end]))
            end++;
        remote_queue_run(remote->queue, REMOTE_TRANSFER, batch->requests + first, end - first);
        first = end + 1;
    }

    batch->flush_result = 0;
    if (!batch->then_flush)
        return;
    struct io_request flush = {.result = io_batch_result(batch) ? -ECANCELED : 0};
    if (!flush.result && !remote->setup.read_only)
        remote_queue_run(remote->queue, REMOTE_FLUSH, &flush, 1);
    batch->flush_result = flush.result;
}

static void remote_finish(struct device *device, struct io_batch *batch)
{
    aside_finish(run_batch, device, batch);
}

static int ask_extent(struct device *device, uint64_t offset, uint64_t bytes, uint64_t *length,
                      unsigned *kind)
{
    struct remote *remote = (struct remote *)device;
    struct remote_extent extent = {.length = bytes};
    struct io_request query = {.offset = offset, .bytes = bytes, .buffer = &extent};

    if (remote->has_extents && bytes > 0 && offset < device->size)
        remote_queue_run(remote->queue, REMOTE_EXTENT, &query, 1);
    *length = extent.length;
    *kind = extent.kind;
    return query.result;
}

static int remote_extent(struct device *device, uint64_t offset, uint64_t bytes, uint64_t *length,
                         unsigned *kind)
{
    return aside_extent(ask_extent, device, offset, bytes, length, kind);
}

/* Can this export stand in for a disk? Gives the cause and the remedy if not. */
static int check_export(const struct remote *remote, const struct remote_link *link,
                        struct dcd_error *error)
{
    const struct remote_setup *setup = &remote->setup;
    uint64_t block_bytes = max_u64(link->alignment_bytes, SECTOR_BYTES);

    if (!setup->read_only && link->read_only)
        return FAIL(error, -EROFS,
                    "%s is read-only; export it for writing, or serve it with read-only=true",
                    remote->name);
    if (!setup->read_only && !link->can_flush)
        return FAIL(error, -ENOTSUP,
                    "%s offers no flush, so nothing written to it is known to be safe; use a "
                    "server that does",
                    remote->name);
    if (remote->device.block_bytes && block_bytes > remote->device.block_bytes)
        return FAIL(error, -EINVAL,
                    "%s now demands blocks of %" PRIu64 " bytes; export it as before, or restart "
                    "dcd",
                    remote->name, block_bytes);
    if (setup->offset % block_bytes || setup->size % link->alignment_bytes)
        return FAIL(error, -EINVAL,
                    "%s has blocks of %" PRIu64 " bytes; make data-offset and data-size multiples "
                    "of that",
                    remote->name, block_bytes);
    uint64_t end = round_down(link->export_bytes, link->alignment_bytes);
    if (setup->offset >= end || setup->size > end - setup->offset)
        return FAIL(error, -EINVAL,
                    "%s holds only %" PRIu64 " bytes; check the export, data-offset and data-size",
                    remote->name, end);
    return 0;
}

static void adopt(struct remote *remote, const struct remote_link *link)
{
    struct device *device = &remote->device;
    const struct remote_setup *setup = &remote->setup;
    uint64_t end = round_down(link->export_bytes, link->alignment_bytes);

    device->size = setup->size ? setup->size : end - setup->offset;
    remote->has_extents = link->has_extents;
    remote->can_trim = link->can_trim;
    remote->can_fast_zero = link->can_fast_zero;
    remote->largest_bytes = link->largest_bytes;
    remote_queue_attach(remote->queue, link, setup->offset, device->size);
    if (device->block_bytes)
        return; /* The engine has built on what the first connection said. */
    device->block_bytes = (uint32_t)max_u64(link->alignment_bytes, SECTOR_BYTES);
    device->sector_bytes = (uint32_t)min_u64(device->block_bytes, BLOCK_BYTES);
    device->needs_threads = true;
    device->can_discard = link->can_trim;
    device->zeroes_fast = false; /* any server may zero by writing, even one that can trim */
}

static void disconnect(struct remote *remote)
{
    remote_queue_detach(remote->queue);
    remote_fence_lower(remote->setup.handover);
}

static int raise_fence(const struct remote *remote, const struct remote_link *link,
                       struct dcd_error *error)
{
    const char *folder = remote->setup.handover;
    int result = remote_fence_raise(folder, remote_link_interest(link).fd);
    if (result)
        return FAIL(error, result, "cannot note the connection to %s in %s: %s; make room there",
                    remote->name, folder, strerror(-result));
    return 0;
}

static int pass_fence(const struct remote *remote, struct dcd_error *error)
{
    int result = remote_fence_pass(remote->setup.handover, remote->timeout);
    if (result)
        return FAIL(error, result,
                    "%s may still carry out the last server's writes, on top of newer ones; "
                    "restart the server at that address",
                    remote->name);
    return 0;
}

static int connect_afresh(struct remote *remote, struct dcd_error *error)
{
    if (remote_queue_settle(remote->queue))
        return FAIL(error, -ETIMEDOUT,
                    "%s has still not answered earlier writes, which could land on top of newer "
                    "ones; if it is stuck, restart that server",
                    remote->name);
    disconnect(remote);

    struct remote_link link;
    struct dcd_error cause;
    int result = remote_link_connect(&link, remote->resolved_uri, remote->timeout, &cause);
    if (result)
        return FAIL(error, result, "cannot connect to %s: %s; check the URI and the server",
                    remote->name, cause.message);
    result = check_export(remote, &link, error);
    if (!result)
        result = raise_fence(remote, &link, error);
    if (result)
        remote_link_close(&link);
    else
        adopt(remote, &link);
    return result;
}

static int try_reconnecting(struct device *device)
{
    struct remote *remote = (struct remote *)device;
    struct dcd_error refusal = {{0}};

    int result = connect_afresh(remote, &refusal);
    if (result && strcmp(refusal.message, remote->last_refusal.message) != 0)
        env_log(remote->setup.env, DCD_LOG_WARNING, "%s", refusal.message);
    remote->last_refusal = refusal;
    return result;
}

static int remote_reconnect(struct device *device)
{
    return aside_call(try_reconnecting, device);
}

static void remote_rest(struct device *device)
{
    struct remote *remote = (struct remote *)device;
    if (remote_queue_is_settled(remote->queue))
        disconnect(remote);
}

static void remote_close(struct device *device)
{
    struct remote *remote = (struct remote *)device;

    /* Before the first connection, a fence is the last server's. */
    if (device->block_bytes)
        remote_rest(device);
    remote_queue_destroy(remote->queue);
    free(remote->resolved_uri);
    free(remote->name);
    free(remote);
}

static const struct device_ops remote_ops = {
    .finish = remote_finish,
    .extent = remote_extent,
    .survey = probe_survey,
    .reconnect = remote_reconnect,
    .rest = remote_rest,
    .close = remote_close,
};

static struct remote *create(const struct remote_setup *setup)
{
    struct remote *remote = calloc(1, sizeof *remote);
    if (!remote)
        return NULL;
    char *directory = getcwd(NULL, 0);
    remote->resolved_uri = remote_uri_resolve(setup->uri, directory ? directory : ".");
    free(directory);
    remote->name = strdup(setup->uri);
    remote->device = (struct device){.ops = &remote_ops, .name = remote->name};
    remote->setup = *setup;
    remote->setup.uri = remote->name;
    remote->timeout = clamp_u64(setup->stall_timeout / 2, SHORTEST_TIMEOUT, LONGEST_TIMEOUT);
    remote->queue = remote_queue_create(setup->env, remote->name, remote->timeout);
    if (remote->resolved_uri && remote->name && remote->queue)
        return remote;
    remote_close(&remote->device);
    return NULL;
}

int remote_open(const struct remote_setup *setup, struct device **device, struct dcd_error *error)
{
    struct remote *remote = create(setup);
    if (!remote)
        return FAIL(error, -ENOMEM, "too little memory or too many open files to connect to %s",
                    setup->uri);
    int result = pass_fence(remote, error);
    if (!result)
        result = connect_afresh(remote, error);
    if (result) {
        remote_close(&remote->device);
        return result;
    }
    *device = &remote->device;
    return 0;
}
