/* Whether the data disk is the one that the cache was last used with, and unchanged. */
#include "backing/internal.h"

#include "base/checksum.h"

#define LEADING_SECTORS 16U
#define SAMPLES 8U
/* Beyond the first 256th of the disk each watched sector is a long seek. A handover reads a few. */
#define NEAR_SHARE 256U
#define HANDOVER_STRIDE 8U

/*
 * From the start of a disk or partition: boot sectors, LUKS and XFS; LVM; ext4 and F2FS; md and
 * bcachefs; Btrfs.
 */
static const uint64_t header_sectors[] = {0, 1, 2, 3, 8, 128};
/* Where a partition made later is likely to start. */
static const uint64_t usual_starts[] = {0, 63, 2048};

void backing_recall(struct backing *backing, const struct superblock *super)
{
    backing->fingerprint = super->fingerprint;
    backing->label = super->label;
}

struct disk_label backing_known_label(const struct backing *backing)
{
    return backing->label;
}

/* Goes straight to the device, since a disk that is away is checked before it is let back. */
WAITS static int read_directly(struct context *context, struct io_request *requests, size_t count)
{
    struct io_batch batch = {.requests = requests, .count = count};
    return context_run(context, &context->data, &batch);
}

/* A few bad sectors must not keep dirty data from a disk, so this says whether most were read. */
WAITS static bool read_sample(struct backing *backing, struct sample *sample)
{
    struct io_request requests[MAX_WATCHED];
    uint32_t count = sample->count;
    memset(sample->readable, 0, sizeof sample->readable);
    for (uint32_t i = 0; i < count; i++)
        requests[i] =
            io_sectors(IO_READ, sample->sectors[i].sector, 1, sample->bytes + i * SECTOR_BYTES);
    (void)read_directly(backing->context, requests, count);

    uint32_t unreadable = 0;
    for (uint32_t i = 0; i < count && unreadable * 2 <= count; i++) {
        for (int attempt = 1; requests[i].result && attempt < IO_ATTEMPTS; attempt++)
            (void)read_directly(backing->context, &requests[i], 1);
        if (requests[i].result == -ENOTCONN)
            return false;
        sample->readable[i] = requests[i].result == 0;
        sample->values[i] = checksum(requests[i].buffer, SECTOR_BYTES);
        unreadable += !sample->readable[i];
    }
    return unreadable * 2 <= count;
}

static bool is_taken_on_trust(const struct fingerprint *fingerprint, uint32_t i,
                              enum occasion occasion)
{
    const struct watched *watched = &fingerprint->sectors[i];
    return occasion == AT_HANDOVER && watched->count == 1 &&
           watched->sector >= fingerprint->disk_bytes / SECTOR_BYTES / NEAR_SHARE &&
           i % HANDOVER_STRIDE != 0;
}

WAITS static bool sample_fingerprint(struct backing *backing, enum occasion occasion)
{
    const struct fingerprint *fingerprint = &backing->fingerprint;
    struct sample *sample = &backing->sample;
    sample->count = 0;
    for (uint32_t i = 0; i < fingerprint->count; i++)
        if (!is_taken_on_trust(fingerprint, i, occasion))
            sample->sectors[sample->count++] = fingerprint->sectors[i];
    if (!read_sample(backing, sample))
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

WAITS enum identity backing_identify(struct backing *backing, enum occasion occasion)
{
    const struct fingerprint *fingerprint = &backing->fingerprint;
    struct sample *sample = &backing->sample;
    if (backing->device->size < fingerprint->disk_bytes)
        return IDENTITY_SHRUNK;
    if (!sample_fingerprint(backing, occasion))
        return IDENTITY_UNREADABLE;
    /* A cache that has failed is still destaged, but can no longer announce what it writes. */
    for (uint32_t i = 0; i < sample->count; i++)
        if (sample->readable[i] && !watched_accepts(&sample->sectors[i], sample->values[i]) &&
            !(occasion == AT_START && backing->cache &&
              cache_has_value(backing->cache, sample->sectors[i].sector, sample->values[i])))
            return IDENTITY_CHANGED;
    return IDENTITY_SAME;
}

WAITS bool identity_probe(struct backing *backing)
{
    const struct sample *sample = &backing->sample;
    uint64_t sector = sample->sectors[backing->probes++ % sample->count].sector;
    struct io_request request = io_sectors(IO_READ, sector, 1, sample->bytes);
    return read_directly(backing->context, &request, 1) == 0;
}

static bool sample_is_blank(const struct backing *backing)
{
    const struct sample *sample = &backing->sample;
    for (uint32_t i = 0; i < sample->count; i++)
        if (sample->readable[i] && sample->values[i] != backing->zero_checksum)
            return false;
    return true;
}

/* Equal contents make a clone, which may stand in; equal hardware makes the same disk, changed. */
bool backing_is_other_disk(const struct backing *backing, enum identity identity)
{
    const struct disk_label *label = &backing->label;
    const struct device *disk = backing->device;
    bool knows_hardware = label->hardware_id && disk->hardware_id;
    bool knows_contents = label->contents_id && disk->survey.contents_id;
    if ((knows_hardware && label->hardware_id == disk->hardware_id) ||
        (knows_contents && label->contents_id == disk->survey.contents_id))
        return false;
    if (identity == IDENTITY_SAME)
        return knows_hardware && sample_is_blank(backing);
    return knows_hardware || knows_contents;
}

static bool list_header(struct backing *backing, uint64_t sector)
{
    return sector >= backing->bytes / SECTOR_BYTES || watch_add(backing, sector, WATCH_HEADER);
}

static bool list_headers_from(struct backing *backing, uint64_t start)
{
    bool all = true;
    for (size_t i = 0; i < COUNT_OF(header_sectors); i++)
        all = list_header(backing, start + header_sectors[i]) && all;
    return all;
}

bool identity_list_headers(struct backing *backing, const struct survey *survey)
{
    struct watchlist *list = &backing->watches;
    for (struct watch *watch = list->table; watch < list->table + list->count; watch++)
        watch->rank = watch->rank == WATCH_HEADER ? WATCH_FORMER : watch->rank;

    bool all = true;
    for (uint64_t sector = 0; sector < LEADING_SECTORS; sector++)
        all = list_header(backing, sector) && all;
    for (size_t i = 0; i < COUNT_OF(usual_starts); i++)
        all = list_headers_from(backing, usual_starts[i]) && all;
    /* These tell apart disks that have no headers. The last is also GPT's second header. */
    uint64_t sectors = backing->bytes / SECTOR_BYTES;
    for (uint64_t i = 1; i <= SAMPLES; i++)
        all = list_header(backing, sectors * i / SAMPLES - 1) && all;
    for (unsigned i = 0; i < survey->partition_count; i++)
        all = list_headers_from(backing, survey->partition_offsets[i] / SECTOR_BYTES) && all;
    return all;
}

/* What the last run had learned still guards the dirty data that it left. */
static void adopt_sample(struct backing *backing)
{
    const struct sample *sample = &backing->sample;
    for (uint32_t i = 0; i < sample->count; i++) {
        struct watch *watch = watch_add(backing, sample->sectors[i].sector, WATCH_FORMER);
        if (watch && sample->readable[i])
            watch_note_value(backing, watch, sample->values[i], backing->state.epoch);
        else if (watch)
            watch->unreadable = true;
    }
}

WAITS int backing_take_fingerprint(struct backing *backing, enum identity identity)
{
    struct watchlist *list = &backing->watches;
    struct sample *sample = &backing->sample;
    backing->fingerprint.count = 0;
    backing->fingerprint.disk_bytes = backing->bytes;
    backing->label = backing_label_of(backing->device);
    (void)identity_list_headers(backing, &backing->device->survey);
    if (identity != IDENTITY_SHRUNK)
        adopt_sample(backing);

    sample->count = 0;
    for (const struct watch *watch = list->table; watch < list->table + list->count; watch++)
        if (!watch->known && !watch->unreadable)
            sample->sectors[sample->count++] = watch->watched;
    bool knows_most = sample->count * 2 < list->count;
    if (sample->count > 0 && !read_sample(backing, sample) && !knows_most)
        return -EIO;
    adopt_sample(backing);
    watch_confirm(backing, true);
    watch_share(backing);
    list->unstored = false;
    return 0;
}
