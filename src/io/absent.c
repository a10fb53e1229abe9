#include "io/absent.h"

#include <errno.h>

#include "base/units.h"

static void absent_finish(struct device *device, struct io_batch *batch)
{
    (void)device;
    for (size_t i = 0; i < batch->count; i++)
        batch->requests[i].result = -EIO;
    batch->flush_result = -EIO;
}

static void absent_close(struct device *device)
{
    (void)device;
}

struct device absent_device(const char *name, uint64_t size)
{
    static const struct device_ops ops = {.finish = absent_finish, .close = absent_close};
    return (struct device){.ops = &ops, .name = name, .size = size, .block_bytes = SECTOR_BYTES};
}
