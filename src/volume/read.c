/* Reads, assembled from the cache, from what was read ahead, and from the data disk. */
#include "volume/internal.h"

#define MAX_MISSES 32U
/* A run or a request this long is a stream. */
#define STREAM_BYTES (256 * KIB)
#define PREFETCH_BLOCKS 16U

enum read_purpose {
    READ_RANDOM,
    READ_PREFETCH,
    READ_UNCACHED /* a stream's, or the volume's own */
};

struct read {
    struct volume *volume;
    enum read_purpose purpose;
    struct window window;
};

static uint64_t skip_while(const struct window *window, uint64_t sector, bool covered)
{
    while (sector < window->end) {
        uint64_t i = sector - window->first;
        uint8_t bits = window->covered[i / BLOCK_SECTORS];
        if (bits == (covered ? UINT8_MAX : 0))
            sector += BLOCK_SECTORS - i % BLOCK_SECTORS;
        else if ((bool)(bits >> i % BLOCK_SECTORS & 1) == covered)
            sector++;
        else
            return sector;
    }
    return window->end;
}

/* Makes requests for the next sectors that the cache lacks, and gives where it stopped. */
WAITS static uint64_t plan_misses(struct read *read, uint64_t from, struct io_batch *batch)
{
    const struct window *window = &read->window;
    while (batch->count < MAX_MISSES && (from = skip_while(window, from, true)) < window->end) {
        uint64_t to = skip_while(window, from, false);
        if (read->volume->cache)
            from = readcache_take(read->volume->readcache, window_place(window, from), from, to);
        if (from < to)
            batch->requests[batch->count++] =
                io_sectors(IO_READ, from, to - from, window_place(window, from));
        from = to;
    }
    return from;
}

WAITS static void fetch_hits(void *argument)
{
    struct read *read = argument;
    cache_fetch(read->volume->cache, read->window.reads, read->window.hit_count, NULL);
}

WAITS static void offer_misses(struct read *read, const struct io_batch *batch, uint64_t version)
{
    for (const struct io_request *miss = batch->requests; miss < batch->requests + batch->count;
         miss++) {
        struct read_copy copy = {miss->buffer, miss->offset / SECTOR_BYTES,
                                 (miss->offset + miss->bytes) / SECTOR_BYTES, version,
                                 &read->volume->locks};
        readcache_offer(read->volume->readcache, copy, read->purpose == READ_PREFETCH);
    }
}

/* Reads the hits while the first misses are on their way. */
WAITS static int read_planned(struct read *read)
{
    struct volume *volume = read->volume;
    struct window *window = &read->window;
    bool offers = volume->cache && read->purpose != READ_UNCACHED;
    uint64_t version = offers ? readcache_version(volume->readcache) : 0;
    bool hits_due = window->hit_count > 0;
    for (uint64_t from = window->first; from < window->end;) {
        struct io_request requests[MAX_MISSES];
        struct io_batch batch = {.requests = requests};
        from = plan_misses(read, from, &batch);
        if (batch.count == 0)
            break;
        if (backing_read(volume->backing, &batch, hits_due ? fetch_hits : NULL, read))
            return -EIO;
        hits_due = false;
        if (offers)
            offer_misses(read, &batch, version);
    }
    if (window->hit_count == 0)
        return 0;
    if (hits_due)
        fetch_hits(read);
    int result = cache_finish_read(volume->cache, window);
    if (window->healed)
        destager_note_revived(volume->destager);
    return result;
}

/* Adds the sectors that came from the cache to `*hits`. */
WAITS static int read_sectors(struct volume *volume, uint8_t *buffer, uint64_t first, uint64_t end,
                              enum read_purpose purpose, uint64_t *hits)
{
    struct read read; /* too large to clear */
    struct window *window = &read.window;
    read.volume = volume;
    read.purpose = purpose;
    window->warms = purpose == READ_RANDOM;
    window->prefers_backing = false;
    for (uint64_t at = first, size = WINDOW_BLOCKS * BLOCK_SECTORS; at < end;) {
        window_begin(window, buffer + (at - first) * SECTOR_BYTES, at, min_u64(at + size, end));
        int result = volume->cache ? cache_plan_read(volume->cache, window) : 0;
        if (result == -E2BIG) {
            size = round_up((window->end - at) / 2, BLOCK_SECTORS);
            continue;
        }
        if (result == 0)
            result = read_planned(&read);
        if (result == -EAGAIN)
            continue;
        if (result)
            return result;
        *hits += window->hit_sectors;
        at = window->end;
        if (window->hit_count < MAX_HITS / 2)
            size = min_u64(2 * size, WINDOW_BLOCKS * BLOCK_SECTORS);
    }
    return 0;
}

WAITS int read_sector(struct volume *volume, uint8_t *buffer, uint64_t sector, uint64_t *hits)
{
    return read_sectors(volume, buffer, sector, sector + 1, READ_UNCACHED, hits);
}

/* Adds the bytes that came from the cache to `*hit_bytes`. */
WAITS static int read_within_sector(struct volume *volume, uint8_t *buffer, uint64_t bytes,
                                    uint64_t offset, uint64_t *hit_bytes)
{
    if (bytes == 0)
        return 0;
    uint8_t contents[SECTOR_BYTES];
    uint64_t hits = 0;
    int result = read_sector(volume, contents, offset / SECTOR_BYTES, &hits);
    if (result == 0)
        memcpy(buffer, contents + offset % SECTOR_BYTES, bytes);
    *hit_bytes += hits * bytes;
    return result;
}

static enum read_purpose note_read(struct volume *volume, uint64_t bytes, uint64_t offset)
{
    uint64_t run = streams_note(&volume->read_streams, offset, bytes);
    if (run >= STREAM_BYTES && volume->cache && cache_health(volume->cache).caches_reads)
        readcache_follow(volume->readcache, offset / SECTOR_BYTES, (offset + bytes) / SECTOR_BYTES);
    return run + bytes < STREAM_BYTES ? READ_RANDOM : READ_UNCACHED;
}

int volume_read(struct volume *volume, uint8_t *buffer, uint64_t bytes, uint64_t offset)
{
    struct split split = split_range(bytes, offset);
    uint64_t hits = 0;
    uint64_t hit_bytes = 0;
    uint64_t start = request_begin(volume);

    enum read_purpose purpose = note_read(volume, bytes, offset);
    int result = read_within_sector(volume, buffer, split.head_bytes, offset, &hit_bytes);
    if (result == 0)
        result =
            read_sectors(volume, buffer + split.head_bytes, split.first, split.end, purpose, &hits);
    if (result == 0)
        result = read_within_sector(volume, buffer + bytes - split.tail_bytes, split.tail_bytes,
                                    offset + bytes - split.tail_bytes, &hit_bytes);

    struct counters *counters = &volume->context->counters;
    if (result == 0) {
        hit_bytes += hits * SECTOR_BYTES;
        counters->read_bytes += bytes;
        counters->read_hit_bytes += hit_bytes;
        counters->read_hits += hit_bytes == bytes;
    }
    return request_end(volume, start, &counters->read_latency, result);
}

int volume_prefetch(struct volume *volume, uint64_t bytes, uint64_t offset)
{
    uint8_t buffer[PREFETCH_BLOCKS * BLOCK_BYTES];
    uint64_t start = request_begin(volume);
    const struct cache *cache = volume->cache;
    uint64_t first = offset / SECTOR_BYTES;
    /* Any more would push out its own beginning. */
    uint64_t most = cache ? cache_usage(cache).live_limit_blocks * 7 / 8 * BLOCK_SECTORS : 0;
    uint64_t end = min_u64(divide_up(offset + bytes, SECTOR_BYTES), first + most);
    int result = 0;
    while (first < end && result == 0 && cache_health(cache).caches_reads &&
           !cache_health(cache).halted) {
        uint64_t to = min_u64(first + PREFETCH_BLOCKS * BLOCK_SECTORS, end);
        result = read_sectors(volume, buffer, first, to, READ_PREFETCH, &(uint64_t){0});
        first = to;
    }
    return request_end(volume, start, NULL, result);
}
