/* A device's operations, packed up for a helper. */
#include "host/tasks/tasks.h"

struct plain_call {
    int (*call)(struct device *);
    struct device *device;
    int result;
};

static void make_plain_call(void *argument)
{
    struct plain_call *call = argument;
    call->result = call->call(call->device);
}

int aside_call(int (*call)(struct device *), struct device *device)
{
    struct plain_call packed = {call, device, 0};
    aside_run(device, LANE_USUAL, make_plain_call, &packed);
    return packed.result;
}

struct finish_call {
    finish_fn *finish;
    struct device *device;
    struct io_batch *batch;
};

static void make_finish_call(void *argument)
{
    const struct finish_call *call = argument;
    call->finish(call->device, call->batch);
}

void aside_finish(finish_fn *finish, struct device *device, struct io_batch *batch)
{
    aside_run(device, lane_of(batch), make_finish_call,
              &(struct finish_call){finish, device, batch});
}

struct extent_call {
    extent_fn *extent;
    struct device *device;
    uint64_t offset, bytes, length;
    unsigned kind;
    int result;
};

static void make_extent_call(void *argument)
{
    struct extent_call *call = argument;
    call->result =
        call->extent(call->device, call->offset, call->bytes, &call->length, &call->kind);
}

int aside_extent(extent_fn *extent, struct device *device, uint64_t offset, uint64_t bytes,
                 uint64_t *length, unsigned *kind)
{
    struct extent_call call = {extent, device, offset, bytes, 0, 0, 0};
    aside_run(device, LANE_USUAL, make_extent_call, &call);
    *length = call.length;
    *kind = call.kind;
    return call.result;
}
