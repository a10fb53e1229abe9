#include "api/data_disk.h"

#include <errno.h>
#include <inttypes.h>

#include "base/error.h"
#include "host/nbd/nbd.h"

int open_vital_region(struct platform *platform, struct region *region, struct device **device,
                      struct dcd_error *error)
{
    int result = local_open(region, platform->options.io, device, error);
    if (result && result != -ENOMEM)
        handover_add(platform->setup.handover, HANDOVER_FLUSH_FAILED);
    return result;
}

int data_disk_open_local(struct platform *platform, struct dcd_error *error)
{
    struct region *region = &platform->data_region;
    struct place place = place_of_region(region);
    place = place_at_bottom(&place);
    platform->image = image_file_open(region);
    region->is_known = platform_is_successor(platform);
    int result = open_vital_region(platform, region, &platform->setup.data, error);
    if (result)
        return result;
    struct device *device = platform->setup.data;
    device->hardware_id = hardware_id_of(&place);
    (void)probe_survey(device, &device->survey);
    return 0;
}

static int find_remote_partition(struct remote_setup *setup, uint64_t number,
                                 struct dcd_error *error)
{
    struct device *whole;
    int result = remote_open(setup, &whole, error);
    if (result)
        return result;
    result = probe_remote_partition(whole, number, &setup->offset, &setup->size, error);
    whole->ops->close(whole);
    return result;
}

int data_disk_open_remote(struct platform *platform, struct dcd_error *error)
{
    const struct region_options *data = &platform->options.data;
    struct remote_setup setup = {
        .env = platform->setup.env,
        .uri = data->path,
        .offset = data->offset,
        .size = data->size == SETTING_AUTO ? 0 : data->size,
        .stall_timeout = platform->options.settings.stall_timeout,
        .handover = platform_writes(platform) ? platform->succession.folder : NULL,
        .read_only = !platform_writes(platform),
    };
    int result = data->partition ? find_remote_partition(&setup, data->partition, error) : 0;
    if (!result)
        result = remote_open(&setup, &platform->setup.data, error);
    if (!result)
        probe_remote_contents(platform->setup.data);
    return result;
}

static int take_up_region(struct platform *platform, const struct region *region,
                          struct dcd_error *error)
{
    struct device *device = platform->setup.data;
    if (!claim_is_at(platform->data_claim, region))
        return FAIL(error, -EXDEV,
                    "%s no longer leads to the disk that is being served, or its partition has "
                    "moved; put that right, or stop the disk",
                    region->name);
    if (region->size < device->size)
        return FAIL(error, -ERANGE,
                    "%s has shrunk from %" PRIu64 " to %" PRIu64
                    " bytes, and a disk can only grow; give it its size back at once",
                    region->name, device->size, region->size);
    int result = claim_check_apart(platform->cache.claim, region, error);
    if (!result)
        result = claim_check_apart(platform->mirror.claim, region, error);
    if (!result)
        result = claim_extend(platform->data_claim, region, error);
    if (!result)
        local_grow(device, region->size);
    return result;
}

int data_disk_measure(struct platform *platform, struct dcd_error *error)
{
    const struct region_options *options = &platform->options.data;
    bool is_remote = is_nbd_uri(options->path);
    if (options->size != SETTING_AUTO || (is_remote && options->partition))
        return FAIL(error, -EINVAL,
                    "the data disk's size is fixed by %s while it is served; stop the disk, and "
                    "start it with the new size",
                    options->partition ? "data-partition of a remote disk" : "data-size");
    if (is_remote)
        return 0;
    struct region region;
    int result = region_open(&region, ROLE_DATA, options, true, error);
    if (!result)
        result = take_up_region(platform, &region, error);
    region_close(&region);
    return result;
}
