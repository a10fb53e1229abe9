/* Whether the data disk is the one that the cache was last used with, and unchanged. */
#include "destage/home.h"

#include <errno.h>
#include <string.h>

#include "base/checksum.h"

#define LEADING_SECTORS 16U
#define SAMPLES 8U
/* Beyond the first 256th of the disk each watched sector is a long seek. A restart reads a few. */
#define NEAR_SHARE 256U
#define RESTART_STRIDE 8U

/*
 * From the start of a disk or partition: boot sectors, LUKS and XFS; LVM; ext4 and F2FS; md and
 * bcachefs; Btrfs.
 */
static const uint64_t header_sectors[] = {0, 1, 2, 3, 8, 128};
/* Where a partition made later is likely to start. */
static const uint64_t usual_starts[] = {0, 63, 2048};

/*
 * Goes straight to the device, since a disk that is away is checked before it is let back. A few
 * bad sectors must not keep dirty data from a disk, so it says only whether most could be read.
 */
static bool read_sample(struct home *home, struct sample *sample)
{
    struct context *context = home->context;
    struct io_request requests[MAX_WATCHED];
    uint32_t count = sample->count;
    memset(sample->readable, 0, sizeof sample->readable);
    for (uint32_t i = 0; i < count; i++)
        requests[i] = (struct io_request){IO_READ, sample->sectors[i].sector * SECTOR_BYTES,
                                          SECTOR_BYTES, home->sample_bytes + i * SECTOR_BYTES, 0};
    (void)context_run(context, &context->data,
                      &(struct io_batch){.requests = requests, .count = count});

    uint32_t unreadable = 0;
    for (uint32_t i = 0; i < count && unreadable * 2 <= count; i++) {
        for (int attempt = 1; requests[i].result && attempt < IO_ATTEMPTS; attempt++)
            (void)context_run(context, &context->data,
                              &(struct io_batch){.requests = &requests[i], .count = 1});
        if (requests[i].result == -ENOTCONN)
            return false;
        sample->readable[i] = requests[i].result == 0;
        sample->values[i] = checksum(requests[i].buffer, SECTOR_BYTES);
        unreadable += !sample->readable[i];
    }
    return unreadable * 2 <= count;
}

/* A cache that has failed is still destaged, but can no longer announce what it writes. */
static bool log_holds_value(struct home *home, uint64_t sector, uint32_t value)
{
    const struct ranges *ranges = &home->index->ranges;
    uint32_t i = ranges_search(ranges, sector);
    if (i < ranges->count && ranges->table[i].first <= sector)
        return value == home->zero_checksum;
    struct slot_cursor at = slots_in(&home->index->slots, sector, sector + 1);
    if (!slots_next(&at))
        return false;
    const struct slot *slot = index_slot(home->index, at.id);
    uint8_t block[BLOCK_BYTES];
    struct block_read read = {log_position(home->log, at.id), slot->checksum, 0, block};
    log_fetch(home->log, &read, 1, NULL);
    return slot->state == SLOT_READY && read.result == 0 &&
           checksum(block + (sector - slot->sector) * SECTOR_BYTES, SECTOR_BYTES) == value;
}

static bool is_taken_on_trust(const struct fingerprint *fingerprint, uint32_t i,
                              enum occasion occasion)
{
    const struct watched *watched = &fingerprint->sectors[i];
    return occasion == AT_RESTART && watched->count == 1 &&
           watched->sector >= fingerprint->disk_bytes / SECTOR_BYTES / NEAR_SHARE &&
           i % RESTART_STRIDE != 0;
}

/* Waits. */
static bool sample_fingerprint(struct home *home, enum occasion occasion)
{
    const struct fingerprint *fingerprint = &home->log->super.fingerprint;
    struct sample *sample = &home->sample;
    sample->count = 0;
    for (uint32_t i = 0; i < fingerprint->count; i++)
        if (!is_taken_on_trust(fingerprint, i, occasion))
            sample->sectors[sample->count++] = fingerprint->sectors[i];
    if (!read_sample(home, sample))
        return false;
    for (uint32_t i = 0; i < fingerprint->count; i++) {
        if (is_taken_on_trust(fingerprint, i, occasion)) {
            sample->sectors[sample->count] = fingerprint->sectors[i];
            sample->values[sample->count] = fingerprint->sectors[i].accepted[0];
            sample->readable[sample->count++] = true;
        }
    }
    return true;
}

enum identity identity_check(struct home *home, enum occasion occasion)
{
    const struct fingerprint *fingerprint = &home->log->super.fingerprint;
    struct sample *sample = &home->sample;
    if (home->device->size < fingerprint->disk_bytes)
        return IDENTITY_SHRUNK;
    if (!sample_fingerprint(home, occasion))
        return IDENTITY_UNREADABLE;
    for (uint32_t i = 0; i < sample->count; i++)
        if (sample->readable[i] && !watched_accepts(&sample->sectors[i], sample->values[i]) &&
            !(occasion == AT_START &&
              log_holds_value(home, sample->sectors[i].sector, sample->values[i])))
            return IDENTITY_CHANGED;
    return IDENTITY_SAME;
}

bool identity_probe(struct home *home)
{
    const struct sample *sample = &home->sample;
    struct io_request request = {
        IO_READ, sample->sectors[home->probes++ % sample->count].sector * SECTOR_BYTES,
        SECTOR_BYTES, home->sample_bytes, 0};
    return context_run(home->context, &home->context->data,
                       &(struct io_batch){.requests = &request, .count = 1}) == 0;
}

static bool sample_is_blank(const struct home *home)
{
    const struct sample *sample = &home->sample;
    for (uint32_t i = 0; i < sample->count; i++)
        if (sample->readable[i] && sample->values[i] != home->zero_checksum)
            return false;
    return true;
}

/* Equal contents make a clone, which may stand in; equal hardware makes the same disk, changed. */
bool identity_is_other_disk(const struct home *home, enum identity identity)
{
    const struct disk_label *label = &home->log->super.label;
    const struct device *disk = home->device;
    bool knows_hardware = label->hardware_id && disk->hardware_id;
    bool knows_contents = label->contents_id && disk->survey.contents_id;
    if ((knows_hardware && label->hardware_id == disk->hardware_id) ||
        (knows_contents && label->contents_id == disk->survey.contents_id))
        return false;
    if (identity == IDENTITY_SAME)
        return knows_hardware && sample_is_blank(home);
    return knows_hardware || knows_contents;
}

static bool list_header(struct home *home, uint64_t sector)
{
    return sector >= home->bytes / SECTOR_BYTES || watch_add(home, sector, WATCH_HEADER);
}

static bool list_headers_from(struct home *home, uint64_t start)
{
    bool all = true;
    for (size_t i = 0; i < COUNT_OF(header_sectors); i++)
        all = list_header(home, start + header_sectors[i]) && all;
    return all;
}

bool identity_list_headers(struct home *home, const struct survey *survey)
{
    struct watchlist *list = &home->watches;
    for (struct watch *watch = list->table; watch < list->table + list->count; watch++)
        watch->rank = watch->rank == WATCH_HEADER ? WATCH_FORMER : watch->rank;

    bool all = true;
    for (uint64_t sector = 0; sector < LEADING_SECTORS; sector++)
        all = list_header(home, sector) && all;
    for (size_t i = 0; i < COUNT_OF(usual_starts); i++)
        all = list_headers_from(home, usual_starts[i]) && all;
    /* These tell apart disks that have no headers. The last is also GPT's second header. */
    uint64_t sectors = home->bytes / SECTOR_BYTES;
    for (uint64_t i = 1; i <= SAMPLES; i++)
        all = list_header(home, sectors * i / SAMPLES - 1) && all;
    for (unsigned i = 0; i < survey->partition_count; i++)
        all = list_headers_from(home, survey->partition_offsets[i] / SECTOR_BYTES) && all;
    return all;
}

/* What the last run had learned still guards the dirty data that it left. */
static void adopt_sample(struct home *home)
{
    const struct sample *sample = &home->sample;
    for (uint32_t i = 0; i < sample->count; i++) {
        struct watch *watch = watch_add(home, sample->sectors[i].sector, WATCH_FORMER);
        if (watch && sample->readable[i])
            watch_note_value(home, watch, sample->values[i], home->mishaps);
        else if (watch)
            watch->unreadable = true;
    }
}

int identity_take(struct home *home, enum identity identity)
{
    struct superblock *super = &home->log->super;
    struct watchlist *list = &home->watches;
    struct sample *sample = &home->sample;
    super->fingerprint.count = 0;
    super->fingerprint.disk_bytes = home->bytes;
    super->label = identity_label_of(home->device);
    (void)identity_list_headers(home, &home->device->survey);
    if (identity != IDENTITY_SHRUNK)
        adopt_sample(home);

    sample->count = 0;
    for (const struct watch *watch = list->table; watch < list->table + list->count; watch++)
        if (!watch->known && !watch->unreadable)
            sample->sectors[sample->count++] = watch->watched;
    bool knows_most = sample->count * 2 < list->count;
    if (sample->count > 0 && !read_sample(home, sample) && !knows_most)
        return -EIO;
    adopt_sample(home);
    watch_settle(home, true);
    list->unstored = false;
    return 0;
}
