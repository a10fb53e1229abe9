#include "base/device.h"

int io_batch_result(const struct io_batch *batch)
{
    for (size_t i = 0; i < batch->count; i++)
        if (batch->requests[i].result)
            return batch->requests[i].result;
    return batch->then_flush ? batch->flush_result : 0;
}

int io_requests_fail(struct io_request *requests, size_t count, int code)
{
    for (size_t i = 0; i < count; i++)
        requests[i].result = code;
    return code;
}

int device_run(struct device *device, struct io_batch *batch)
{
    device->ops->finish(device, batch);
    return io_batch_result(batch);
}

void device_start(struct device *device, struct io_batch *batch)
{
    if (device->ops->start)
        device->ops->start(device, batch);
}

static int run_one(struct device *device, struct io_request request)
{
    struct io_batch batch = {.requests = &request, .count = 1};
    return device_run(device, &batch);
}

int device_read(struct device *device, void *buffer, uint64_t bytes, uint64_t offset)
{
    return run_one(device, (struct io_request){IO_READ, offset, bytes, buffer, 0});
}

int device_write(struct device *device, const void *buffer, uint64_t bytes, uint64_t offset)
{
    return run_one(device, (struct io_request){IO_WRITE, offset, bytes, (void *)buffer, 0});
}

int device_flush(struct device *device)
{
    struct io_batch batch = {.then_flush = true};
    return device_run(device, &batch);
}
