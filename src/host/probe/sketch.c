#include "host/probe/sketch.h"

#include <endian.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/units.h"

/* Enough for ZFS's first label, and for md's oldest superblock. */
#define HEAD_BYTES (256 * KIB)
#define TAIL_BYTES (128 * KIB)

#define MAX_LOGICAL_PARTITIONS 64
#define MBR_ENTRIES 4
#define MBR_ENTRIES_AT 446
#define MBR_ENTRY_BYTES 16
#define MBR_MAGIC_AT 510
#define ENTRY_TYPE_AT 4
#define ENTRY_START_AT 8

struct sketch {
    struct device *device;
    int fd;
    uint8_t *buffer; /* holds what was copied last */
};

static int copy(const struct sketch *sketch, uint64_t offset, uint64_t bytes)
{
    bytes = min_u64(bytes, sketch->device->size - offset);
    int result = device_read(sketch->device, sketch->buffer, round_up(bytes, SECTOR_BYTES), offset);
    if (!result && (lseek(sketch->fd, (off_t)offset, SEEK_SET) < 0 ||
                    write(sketch->fd, sketch->buffer, bytes) != (ssize_t)bytes))
        result = -ENOMEM;
    return result;
}

/* Where an MBR or an extended partition's table says that the next table is, in sectors; or 0. */
static uint64_t next_table(const uint8_t *table)
{
    if (table[MBR_MAGIC_AT] != 0x55 || table[MBR_MAGIC_AT + 1] != 0xaa)
        return 0;
    for (size_t i = 0; i < MBR_ENTRIES; i++) {
        const uint8_t *entry = table + MBR_ENTRIES_AT + i * MBR_ENTRY_BYTES;
        uint8_t type = entry[ENTRY_TYPE_AT];
        uint32_t start;
        memcpy(&start, entry + ENTRY_START_AT, sizeof start);
        if (type == 0x05 || type == 0x0f || type == 0x85)
            return le32toh(start);
    }
    return 0;
}

/* libblkid cannot say which sectors it wants, so the chain is followed here. */
static int copy_logical_tables(const struct sketch *sketch)
{
    uint64_t first = next_table(sketch->buffer);
    uint64_t link = 0;
    for (int i = 0; first && i < MAX_LOGICAL_PARTITIONS; i++) {
        uint64_t offset = (first + link) * sketch->device->sector_bytes;
        if (offset + SECTOR_BYTES > sketch->device->size)
            break;
        int result = copy(sketch, offset, SECTOR_BYTES);
        if (result)
            return result;
        link = next_table(sketch->buffer);
        if (!link)
            break;
    }
    return 0;
}

static int fill(const struct sketch *sketch)
{
    uint64_t size = sketch->device->size;
    int result = copy(sketch, 0, HEAD_BYTES);
    if (!result)
        result = copy_logical_tables(sketch);
    if (!result && size > HEAD_BYTES)
        result = copy(sketch, round_down(size - TAIL_BYTES, BLOCK_BYTES), HEAD_BYTES);
    return result;
}

int sketch_make(struct device *device)
{
    /* Going past the limit would raise a signal. */
    struct rlimit limit;
    if (!getrlimit(RLIMIT_FSIZE, &limit) && limit.rlim_cur < device->size)
        return -EFBIG;

    struct sketch sketch = {.device = device, .fd = memfd_create("dcd-probe", MFD_CLOEXEC)};
    if (sketch.fd < 0)
        return -errno;
    sketch.buffer = aligned_alloc(BLOCK_BYTES, HEAD_BYTES);
    int result = sketch.buffer ? fill(&sketch) : -ENOMEM;
    free(sketch.buffer);
    if (result)
        close(sketch.fd);
    return result ? result : sketch.fd;
}
