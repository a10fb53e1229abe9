#include "host/probe/probe.h"

#include <blkid.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/error.h"
#include "base/id_hash.h"
#include "host/probe/sketch.h"

#define LARGE_SECTOR_BYTES 4096
#define NUMBER_LIST_BYTES 128

static blkid_probe probe_open(int fd, uint64_t offset, uint64_t size, uint32_t sector_bytes)
{
    blkid_probe probe = blkid_new_probe();
    if (probe && (blkid_probe_set_device(probe, fd, (blkid_loff_t)offset, (blkid_loff_t)size) ||
                  blkid_probe_set_sectorsize(probe, sector_bytes))) {
        blkid_free_probe(probe);
        return NULL;
    }
    return probe;
}

static void probe_close(blkid_probe probe)
{
    /* libblkid turns read-ahead off for the descriptor. */
    posix_fadvise(blkid_probe_get_fd(probe), 0, 0, POSIX_FADV_NORMAL);
    blkid_free_probe(probe);
}

static blkid_partlist nonempty_partitions(blkid_probe probe)
{
    blkid_partlist list = blkid_probe_get_partitions(probe);
    return list && blkid_partlist_numof_partitions(list) > 0 ? list : NULL;
}

/* A file or an export may hold a disk of either sector size. A GPT header's place tells which. */
static blkid_partlist partitions_at_either_size(blkid_probe probe)
{
    blkid_partlist list = nonempty_partitions(probe);
    bool was_small = blkid_probe_get_sectorsize(probe) == SECTOR_BYTES;
    if (list || blkid_probe_set_sectorsize(probe, was_small ? LARGE_SECTOR_BYTES : SECTOR_BYTES))
        return list;
    return nonempty_partitions(probe);
}

/* libblkid counts in units of 512 bytes, whatever the sector size. */
static uint64_t partition_offset(blkid_partition partition)
{
    return (uint64_t)blkid_partition_get_start(partition) * SECTOR_BYTES;
}

static int no_such_partition(const struct region *region, blkid_partlist list, uint64_t number,
                             struct dcd_error *error)
{
    if (!list)
        return FAIL(error, -ENXIO,
                    "%s has no MBR or GPT partition table, so no partition %" PRIu64
                    "; partition it, or use %s-offset and %s-size",
                    region->path, number, role_word(region->role), region_size_word(region));

    char numbers[NUMBER_LIST_BYTES] = "";
    for (int i = 0; i < blkid_partlist_numof_partitions(list); i++) {
        size_t used = strlen(numbers);
        (void)snprintf(numbers + used, sizeof numbers - used, "%s%d", i ? ", " : "",
                       blkid_partition_get_partno(blkid_partlist_get_partition(list, i)));
    }
    return FAIL(error, -ENXIO, "%s has no partition %" PRIu64 "; set %s-partition to one of %s",
                region->path, number, role_word(region->role), numbers);
}

static int select_from(struct region *region, blkid_partlist list, uint64_t number,
                       struct dcd_error *error)
{
    blkid_partition partition = NULL;
    if (list && number <= INT32_MAX)
        partition = blkid_partlist_get_partition_by_partno(list, (int)number);
    if (!partition)
        return no_such_partition(region, list, number, error);
    if (blkid_partition_is_extended(partition))
        return FAIL(error, -EINVAL,
                    "%s is an extended partition, which only holds others; set %s-partition to "
                    "one of those, from 5 up",
                    region->name, role_word(region->role));

    region->offset = partition_offset(partition);
    region->size = (uint64_t)blkid_partition_get_size(partition) * SECTOR_BYTES;
    if (region->offset + region->size > region->whole_size)
        return FAIL(error, -EINVAL,
                    "%s runs past the end of the disk; restore the disk's size, or repair its "
                    "partition table",
                    region->name);
    return 0;
}

int probe_select_partition(struct region *region, uint64_t number, struct dcd_error *error)
{
    (void)snprintf(region->name, sizeof region->name, "partition %" PRIu64 " of %s", number,
                   region->path);
    blkid_probe probe = probe_open(region->fd, 0, region->whole_size, region->sector_bytes);
    if (!probe)
        return FAIL(error, -EIO, "cannot read the partition table of %s; check the device",
                    region->path);

    blkid_partlist list =
        region_is_file(region) ? partitions_at_either_size(probe) : nonempty_partitions(probe);
    int result = select_from(region, list, number, error);
    probe_close(probe);
    return result;
}

static void note_partitions(blkid_partlist list, uint64_t size, struct survey *survey)
{
    int count = blkid_partlist_numof_partitions(list);

    for (int i = 0; i < count && survey->partition_count < DEVICE_MAX_PARTITIONS; i++) {
        blkid_partition partition = blkid_partlist_get_partition(list, i);
        if (!blkid_partition_is_extended(partition) && partition_offset(partition) < size)
            survey->partition_offsets[survey->partition_count++] = partition_offset(partition);
    }
}

static uint64_t hash_of_value(blkid_probe probe, const char *name)
{
    const char *value = NULL;
    return blkid_probe_lookup_value(probe, name, &value, NULL) ? 0 : id_hash_text(0, value);
}

/* Keeps the signature nearest the start, where a cache never holds clients' data. */
static void note_signature(blkid_probe probe, struct device *device)
{
    const char *type = NULL;
    const char *magic_at = NULL;
    bool is_table = blkid_probe_lookup_value(probe, "TYPE", &type, NULL) != 0;
    if (is_table && blkid_probe_lookup_value(probe, "PTTYPE", &type, NULL))
        return;
    blkid_probe_lookup_value(probe, is_table ? "PTMAGIC_OFFSET" : "SBMAGIC_OFFSET", &magic_at,
                             NULL);
    uint64_t offset = magic_at ? strtoull(magic_at, NULL, 10) : UINT64_MAX;
    if (device->signature[0] && offset >= device->signature_offset)
        return;
    (void)snprintf(device->signature, sizeof device->signature, "%s%s", type,
                   is_table ? " partition table" : "");
    device->signature_offset = offset;
}

/* Fills in the signature and the survey of `found`, which needs only its sizes. */
static int examine(int fd, uint64_t offset, struct device *found)
{
    blkid_probe probe = probe_open(fd, offset, found->size, found->sector_bytes);
    if (!probe)
        return -ENOMEM;
    blkid_probe_enable_partitions(probe, 1);
    blkid_probe_set_partitions_flags(probe, BLKID_PARTS_MAGIC);
    /* A file system with a bad checksum is still somebody's data. */
    blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_MAGIC |
                                                 BLKID_SUBLKS_UUID | BLKID_SUBLKS_BADCSUM);
    uint64_t table_id = 0;
    uint64_t volume_id = 0;
    int result;
    while ((result = blkid_do_probe(probe)) == 0) {
        note_signature(probe, found);
        table_id = table_id ? table_id : hash_of_value(probe, "PTUUID");
        /* The members of an array, or of one Btrfs, differ only in the second. */
        if (!volume_id)
            volume_id = hash_of_value(probe, "UUID") + hash_of_value(probe, "UUID_SUB");
    }
    blkid_partlist list =
        found->signature[0] || result < 0 ? partitions_at_either_size(probe) : NULL;
    if (list) {
        const char *id = blkid_parttable_get_id(blkid_partlist_get_table(list));
        table_id = id ? id_hash_text(0, id) : 0;
        note_partitions(list, found->size, &found->survey);
    }
    found->survey.contents_id = table_id + volume_id;
    probe_close(probe);
    return 0;
}

static int examine_sketch(struct device *device, struct device *found)
{
    int fd = sketch_make(device);
    if (fd < 0)
        return fd;
    int result = examine(fd, 0, found);
    close(fd);
    return result;
}

void probe_contents(int fd, uint64_t offset, struct device *device)
{
    (void)examine(fd, offset, device);
    /* A sketch may show fewer UUIDs than the whole disk, and only like can be compared. */
    device->survey.contents_id = 0;
}

void probe_remote_contents(struct device *device)
{
    (void)examine_sketch(device, device);
}

int probe_survey(struct device *device, struct survey *survey)
{
    struct device found = {.size = device->size, .sector_bytes = device->sector_bytes};
    int result = examine_sketch(device, &found);
    if (!result)
        *survey = found.survey;
    return result;
}

int probe_remote_partition(struct device *device, uint64_t number, uint64_t *offset, uint64_t *size,
                           struct dcd_error *error)
{
    struct region copy = {.role = ROLE_DATA,
                          .path = device->name,
                          .fd = sketch_make(device),
                          .status.st_mode = S_IFREG,
                          .whole_size = device->size,
                          .sector_bytes = device->sector_bytes};
    if (copy.fd < 0)
        return FAIL(error, copy.fd, "cannot read %s: %s; check its server", device->name,
                    strerror(-copy.fd));
    int result = probe_select_partition(&copy, number, error);
    close(copy.fd);
    *offset = copy.offset;
    *size = copy.size;
    return result;
}

uint64_t probe_partition_id(const char *disk, uint64_t offset)
{
    blkid_probe probe = blkid_new_probe_from_filename(disk);
    blkid_partlist list = probe ? nonempty_partitions(probe) : NULL;
    uint64_t id = 0;

    for (int i = 0; list && i < blkid_partlist_numof_partitions(list); i++) {
        blkid_partition partition = blkid_partlist_get_partition(list, i);
        const char *uuid = blkid_partition_get_uuid(partition);
        if (uuid && partition_offset(partition) == offset)
            id = id_hash_text(0, uuid);
    }
    blkid_free_probe(probe);
    return id;
}
