/* The fingerprint: checksums of the sectors that change when the data disk is used without dcd. */
#include "destage/home.h"

#include <errno.h>

#include "base/checksum.h"

#define LEADING_SECTORS 16U
#define SAMPLES 8U

/*
 * From the start of a disk or partition: boot sectors, LUKS and XFS; LVM; ext4 and F2FS; md and
 * bcachefs; Btrfs.
 */
static const uint64_t header_sectors[] = {0, 1, 2, 3, 8, 128};
/* Where a partition made later is likely to start. */
static const uint64_t usual_starts[] = {0, 63, 2048};

static struct fingerprint *fingerprint_of(const struct home *home)
{
    return &home->log->super.fingerprint;
}

static uint32_t first_index(const struct fingerprint *fingerprint, uint64_t sector)
{
    uint32_t low = 0;
    for (uint32_t high = fingerprint->count; low < high;) {
        uint32_t middle = (low + high) / 2;
        if (fingerprint->sectors[middle].sector < sector)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

uint64_t identity_first_watched(const struct home *home, uint64_t first, uint64_t end)
{
    const struct fingerprint *fingerprint = fingerprint_of(home);
    uint32_t i = first_index(fingerprint, first);
    return i < fingerprint->count ? min_u64(fingerprint->sectors[i].sector, end) : end;
}

static bool accepts(const struct watched *watched, uint32_t value)
{
    for (uint32_t i = 0; i < watched->count; i++)
        if (watched->accepted[i] == value)
            return true;
    return false;
}

static void settle_on(struct watched *watched, uint32_t value)
{
    watched->count = 1;
    watched->accepted[0] = value;
}

/*
 * Goes straight to the device, since a disk that is away is checked before it is let back. A few
 * bad sectors must not keep dirty data from a disk, so it says only whether most could be read.
 */
static bool read_watched(struct home *home, struct io_request *requests)
{
    const struct fingerprint *fingerprint = fingerprint_of(home);
    struct traffic *traffic = &home->context->counters.data;
    for (uint32_t i = 0; i < fingerprint->count; i++)
        requests[i] = (struct io_request){IO_READ, fingerprint->sectors[i].sector * SECTOR_BYTES,
                                          SECTOR_BYTES, home->watch_bytes + i * SECTOR_BYTES, 0};
    struct io_batch batch = {.requests = requests, .count = fingerprint->count};
    (void)context_run(home->context, home->device, traffic, &batch);

    uint32_t unreadable = 0;
    for (uint32_t i = 0; i < fingerprint->count; i++) {
        for (int attempt = 1; requests[i].result && attempt < IO_ATTEMPTS; attempt++)
            (void)context_run(home->context, home->device, traffic,
                              &(struct io_batch){.requests = &requests[i], .count = 1});
        if (requests[i].result == -ENOTCONN)
            return false;
        unreadable += requests[i].result != 0;
    }
    return unreadable * 2 <= fingerprint->count;
}

/* A cache that has failed is still destaged, but can no longer announce what it writes. */
static bool log_holds_value(struct home *home, const struct index *index, uint64_t sector,
                            uint32_t value)
{
    struct slot_cursor at = slots_in(&index->slots, sector, sector + 1);
    if (!slots_next(&at))
        return index_knows(index, sector, sector + 1) && value == home->zero_checksum;
    const struct slot *slot = index_slot(index, at.id);
    uint8_t block[BLOCK_BYTES];
    struct block_read read = {log_position(home->log, at.id), slot->checksum, 0, block};
    log_fetch(home->log, &read, 1, NULL);
    return slot->state == SLOT_READY && read.result == 0 &&
           checksum(block + (sector - slot->sector) * SECTOR_BYTES, SECTOR_BYTES) == value;
}

enum identity identity_check(struct home *home, const struct index *index)
{
    const struct fingerprint *fingerprint = fingerprint_of(home);
    if (home->device->size < fingerprint->disk_bytes)
        return IDENTITY_SHRUNK;
    struct io_request requests[MAX_WATCHED];
    if (!read_watched(home, requests))
        return IDENTITY_UNREADABLE;
    for (uint32_t i = 0; i < fingerprint->count; i++) {
        const struct watched *watched = &fingerprint->sectors[i];
        if (requests[i].result)
            continue;
        uint32_t value = checksum(requests[i].buffer, SECTOR_BYTES);
        if (!accepts(watched, value) &&
            !(index && log_holds_value(home, index, watched->sector, value)))
            return IDENTITY_CHANGED;
    }
    return IDENTITY_SAME;
}

static void watch(struct fingerprint *fingerprint, uint64_t sector)
{
    uint32_t at = first_index(fingerprint, sector);
    if (sector >= fingerprint->disk_bytes / SECTOR_BYTES || fingerprint->count == MAX_WATCHED ||
        (at < fingerprint->count && fingerprint->sectors[at].sector == sector))
        return;
    for (uint32_t i = fingerprint->count++; i > at; i--)
        fingerprint->sectors[i] = fingerprint->sectors[i - 1];
    fingerprint->sectors[at] = (struct watched){.sector = sector};
}

static void watch_headers(struct fingerprint *fingerprint, uint64_t start)
{
    for (size_t i = 0; i < COUNT_OF(header_sectors); i++)
        watch(fingerprint, start + header_sectors[i]);
}

static void choose_sectors(struct home *home)
{
    struct fingerprint *fingerprint = fingerprint_of(home);
    fingerprint->count = 0;
    fingerprint->disk_bytes = home->bytes;
    for (uint64_t sector = 0; sector < LEADING_SECTORS; sector++)
        watch(fingerprint, sector);
    for (size_t i = 0; i < COUNT_OF(usual_starts); i++)
        watch_headers(fingerprint, usual_starts[i]);
    for (unsigned i = 0; i < home->device->survey.partition_count; i++)
        watch_headers(fingerprint, home->device->survey.partition_offsets[i] / SECTOR_BYTES);
    /* These tell apart disks that have no headers. The last is also GPT's second header. */
    uint64_t sectors = home->bytes / SECTOR_BYTES;
    for (uint64_t i = 1; i <= SAMPLES; i++)
        watch(fingerprint, sectors * i / SAMPLES - 1);
}

int identity_take(struct home *home)
{
    choose_sectors(home);
    struct io_request requests[MAX_WATCHED];
    if (!read_watched(home, requests))
        return -EIO;
    struct fingerprint *fingerprint = fingerprint_of(home);
    uint32_t kept = 0;
    for (uint32_t i = 0; i < fingerprint->count; i++) {
        if (requests[i].result)
            continue;
        fingerprint->sectors[kept] = fingerprint->sectors[i];
        settle_on(&fingerprint->sectors[kept++], checksum(requests[i].buffer, SECTOR_BYTES));
    }
    fingerprint->count = kept;
    return 0;
}

/* Walks the watched sectors that some requests write, with the values that they put there. */
struct touches {
    const struct home *home;
    const struct io_request *request, *end;
    uint64_t from;
    struct watched *watched;
    uint32_t value;
};

static bool next_touch(struct touches *touches)
{
    struct fingerprint *fingerprint = fingerprint_of(touches->home);
    for (; touches->request < touches->end; touches->request++, touches->from = 0) {
        const struct io_request *request = touches->request;
        uint32_t i =
            first_index(fingerprint, max_u64(touches->from, request->offset / SECTOR_BYTES));
        if (i == fingerprint->count)
            continue;
        touches->watched = &fingerprint->sectors[i];
        uint64_t at = touches->watched->sector * SECTOR_BYTES - request->offset;
        if (at >= request->bytes)
            continue;
        touches->from = touches->watched->sector + 1;
        touches->value = request->kind == IO_WRITE
                             ? checksum((const uint8_t *)request->buffer + at, SECTOR_BYTES)
                             : touches->home->zero_checksum;
        return true;
    }
    return false;
}

/* After several failed writes the list is full, and only the disk can say which one stuck. */
static int ask_the_disk(struct home *home, struct watched *watched)
{
    uint8_t sector[SECTOR_BYTES];
    int result = home_pin_sector(home, watched->sector, sector);
    if (result == 0)
        settle_on(watched, checksum(sector, SECTOR_BYTES));
    return result;
}

int identity_announce(struct home *home, const struct io_request *requests, size_t count)
{
    bool changed = false;
    int result = 0;
    struct touches touches = {.home = home, .request = requests, .end = requests + count};
    while (result == 0 && next_touch(&touches)) {
        struct watched *watched = touches.watched;
        if (accepts(watched, touches.value))
            continue;
        if (watched->count == MAX_ACCEPTED)
            result = ask_the_disk(home, watched);
        if (result == 0) {
            watched->accepted[watched->count++] = touches.value;
            changed = true;
        }
    }
    /* If this fails, so has the log, and the caller looks at that. */
    if (changed)
        (void)log_store_superblock(home->log);
    return result;
}

void identity_confirm(struct home *home, const struct io_request *requests, size_t count,
                      uint64_t mishaps)
{
    const struct touches all = {.home = home, .request = requests, .end = requests + count};
    bool in_doubt = false;
    for (struct touches touches = all; next_touch(&touches);)
        if (touches.request->result == 0 && touches.watched->count > 1)
            in_doubt = true;
    if (!in_doubt || home_flush(home, mishaps))
        return;
    for (struct touches touches = all; next_touch(&touches);)
        if (touches.request->result == 0)
            settle_on(touches.watched, touches.value);
    /* Else a disk that still has the old values, such as a blank one, would pass for this one. */
    (void)log_store_superblock(home->log);
}
