/* Reads, assembled from the log's buffer, the cache device, zero ranges and the data disk. */
#include "engine/internal.h"

#include <errno.h>
#include <string.h>

#define WINDOW_BLOCKS 256U
#define MAX_HITS 64U
#define MAX_PARTIAL_HITS 8U
#define MAX_MISSES 32U
/* A run or a request this long is a stream. */
#define STREAM_BYTES (256 * KIB)
#define PREFETCH_BLOCKS 16U

/* A part of a read, small enough to plan on the stack. */
struct window {
    struct engine *engine;
    enum read_purpose purpose;
    uint8_t *buffer;
    uint64_t first, end;
    bool prefers_home; /* for blocks that are on both devices */

    uint8_t covered[WINDOW_BLOCKS + 1]; /* a bit for each sector that the log supplies */
    struct block_read reads[MAX_HITS];
    struct {
        uint64_t sector;
        uint8_t mask;
    } hits[MAX_HITS];
    size_t hit_count, partial_count;
    uint64_t hit_sectors;
    /* A block must be read whole to be verified, even if only a part is wanted. */
    uint8_t partial[MAX_PARTIAL_HITS][BLOCK_BYTES];
};

static uint8_t *place_of(const struct window *window, uint64_t sector)
{
    return window->buffer + (sector - window->first) * SECTOR_BYTES;
}

static void cover(struct window *window, uint64_t base, uint8_t mask)
{
    uint64_t block = base < window->first ? 0 : (base - window->first) / BLOCK_SECTORS;
    uint64_t block_base = window->first + block * BLOCK_SECTORS;
    window->covered[block] |= mask_rebase(mask, base, block_base);
    window->covered[block + 1] |= mask_rebase(mask, base, block_base + BLOCK_SECTORS);
    window->hit_sectors += mask_sectors(mask);
}

/* Gives -E2BIG if the window has too many pieces. */
static int plan_hits(struct window *window)
{
    struct engine *engine = window->engine;
    memset(window->covered, 0, divide_up(window->end - window->first, BLOCK_SECTORS) + 1);
    window->hit_count = 0;
    window->partial_count = 0;
    window->hit_sectors = 0;
    struct slot_cursor at = slots_in(&engine->index.slots, window->first, window->end);
    while (slots_next(&at)) {
        const struct slot *slot = index_slot(&engine->index, at.id);
        if (slot->state == SLOT_LOST)
            return -EIO;
        if (slot->state == SLOT_HOME && window->prefers_home)
            continue;
        bool whole = at.overlap == UINT8_MAX;
        if (window->hit_count == MAX_HITS || (!whole && window->partial_count == MAX_PARTIAL_HITS))
            return -E2BIG;
        size_t i = window->hit_count++;
        window->hits[i].sector = slot->sector;
        window->hits[i].mask = at.overlap;
        window->reads[i] = (struct block_read){log_position(&engine->log, at.id), slot->checksum, 0,
                                               whole ? place_of(window, slot->sector)
                                                     : window->partial[window->partial_count++]};
        cover(window, slot->sector, at.overlap);
    }
    return 0;
}

static void fill_zero_ranges(struct window *window)
{
    const struct ranges *ranges = &window->engine->index.ranges;
    for (uint32_t i = ranges_search(ranges, window->first);
         i < ranges->count && ranges->table[i].first < window->end; i++) {
        uint64_t from = max_u64(ranges->table[i].first, window->first);
        uint64_t to = min_u64(ranges->table[i].end, window->end);
        memset(place_of(window, from), 0, (to - from) * SECTOR_BYTES);
        for (uint64_t base = from; base < to; base += BLOCK_SECTORS)
            cover(window, base, mask_of_range(base, from, to));
    }
}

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

/* Waits. Makes requests for the next sectors that the log lacks, and gives where it stopped. */
static uint64_t plan_misses(struct window *window, uint64_t from, struct io_batch *batch)
{
    while (batch->count < MAX_MISSES) {
        from = skip_while(window, from, true);
        if (from == window->end)
            break;
        uint64_t to = skip_while(window, from, false);
        from = readahead_take(&window->engine->readahead, place_of(window, from), from, to);
        if (from < to)
            batch->requests[batch->count++] =
                (struct io_request){IO_READ, from * SECTOR_BYTES, (to - from) * SECTOR_BYTES,
                                    place_of(window, from), 0};
        from = to;
    }
    return from;
}

static void fetch_hits(void *argument)
{
    struct window *window = argument;
    log_fetch(&window->engine->log, window->reads, window->hit_count, NULL);
}

/* Gives -EAGAIN if another look at the index may help. */
static int judge_hit(struct window *window, const struct block_read *read)
{
    struct index *index = &window->engine->index;
    uint32_t id = log_slot(&window->engine->log, read->position);
    const struct slot *slot = index_slot(index, id);
    /* The lock has been away since the fetch judged this. */
    if (read->position < window->engine->log.tail)
        return read->result ? -EAGAIN : 0;
    if (read->result == 0) {
        if (slot_is(slot, SLOT_DAMAGED))
            sweep_take_back(&window->engine->destager, id);
        if (window->purpose == READ_RANDOM && slot->live)
            admit_note_hit(window->engine, id);
        return 0;
    }
    if (slot_is(slot, SLOT_HOME))
        window->prefers_home = true;
    else if (read->result == -EIO && slot_is_held(slot))
        return -EIO;
    index_note_misread(index, id);
    return slot_is(slot, SLOT_DAMAGED) ? -EIO : -EAGAIN;
}

static int finish_hits(struct window *window)
{
    for (size_t i = 0; i < window->hit_count; i++) {
        int result = judge_hit(window, &window->reads[i]);
        if (result)
            return result;
        unsigned first = 0;
        unsigned count = 0;
        uint8_t mask = window->hits[i].mask == UINT8_MAX ? 0 : window->hits[i].mask;
        while (mask_take_run(&mask, &first, &count))
            memcpy(place_of(window, window->hits[i].sector + first),
                   window->reads[i].buffer + first * SECTOR_BYTES, count * SECTOR_BYTES);
    }
    return 0;
}

/* Waits. Reads the hits while the first misses are on their way. */
static int read_planned(struct window *window)
{
    struct engine *engine = window->engine;
    uint64_t home_writes = engine->home_writes;
    bool hits_due = window->hit_count > 0;
    for (uint64_t from = window->first; from < window->end;) {
        struct io_request requests[MAX_MISSES];
        struct io_batch batch = {.requests = requests};
        from = plan_misses(window, from, &batch);
        if (batch.count == 0)
            break;
        int result = home_read(&engine->home, &batch, hits_due ? fetch_hits : NULL, window);
        if (result)
            return -EIO;
        hits_due = false;
        for (size_t i = 0; i < batch.count; i++)
            admit_sectors(engine, requests[i].buffer, requests[i].offset / SECTOR_BYTES,
                          (requests[i].offset + requests[i].bytes) / SECTOR_BYTES, home_writes,
                          window->purpose);
    }
    if (hits_due)
        fetch_hits(window);
    return finish_hits(window);
}

int read_sectors(struct engine *engine, uint8_t *buffer, uint64_t first, uint64_t end,
                 enum read_purpose purpose, uint64_t *hits)
{
    struct window window;
    window.engine = engine;
    window.purpose = purpose;
    window.prefers_home = false;
    uint64_t size = WINDOW_BLOCKS * BLOCK_SECTORS;
    for (window.first = first; window.first < end;) {
        window.buffer = buffer + (window.first - first) * SECTOR_BYTES;
        window.end = min_u64(window.first + size, end);
        int result = plan_hits(&window);
        if (result == -E2BIG) {
            size = round_up((window.end - window.first) / 2, BLOCK_SECTORS);
            continue;
        }
        if (result == 0) {
            fill_zero_ranges(&window);
            result = read_planned(&window);
        }
        if (result == -EAGAIN)
            continue;
        if (result)
            return result;
        *hits += window.hit_sectors;
        window.first = window.end;
        if (window.hit_count < MAX_HITS / 2)
            size = min_u64(2 * size, WINDOW_BLOCKS * BLOCK_SECTORS);
    }
    return 0;
}

/* Adds the bytes that came from the cache to `*hit_bytes`. */
static int read_within_sector(struct engine *engine, uint8_t *buffer, uint64_t bytes,
                              uint64_t offset, uint64_t *hit_bytes)
{
    if (bytes == 0)
        return 0;
    uint8_t contents[SECTOR_BYTES];
    uint64_t sector = offset / SECTOR_BYTES;
    uint64_t hits = 0;
    int result = read_sectors(engine, contents, sector, sector + 1, READ_INTERNAL, &hits);
    if (result == 0)
        memcpy(buffer, contents + offset % SECTOR_BYTES, bytes);
    *hit_bytes += hits * bytes;
    return result;
}

static enum read_purpose note_read(struct engine *engine, uint64_t bytes, uint64_t offset)
{
    uint64_t run = streams_note(&engine->read_streams, offset, bytes);
    if (run + bytes < STREAM_BYTES)
        return READ_RANDOM;
    if (run >= STREAM_BYTES && log_caches_reads(&engine->log))
        readahead_follow(&engine->readahead, offset / SECTOR_BYTES,
                         (offset + bytes) / SECTOR_BYTES);
    return READ_STREAM;
}

int engine_read(struct engine *engine, void *buffer, uint64_t bytes, uint64_t offset)
{
    int result = request_check(engine, bytes, offset, DCD_MAX_REQUEST_BYTES);
    if (result || bytes == 0)
        return result;
    uint8_t *data = buffer;
    struct split split = split_range(bytes, offset);
    uint64_t hits = 0;
    uint64_t hit_bytes = 0;
    uint64_t start = request_begin(engine);

    enum read_purpose purpose = note_read(engine, bytes, offset);
    result = read_within_sector(engine, data, split.head_bytes, offset, &hit_bytes);
    if (result == 0)
        result =
            read_sectors(engine, data + split.head_bytes, split.first, split.end, purpose, &hits);
    if (result == 0)
        result = read_within_sector(engine, data + bytes - split.tail_bytes, split.tail_bytes,
                                    offset + bytes - split.tail_bytes, &hit_bytes);

    struct counters *counters = &engine->context.counters;
    if (result == 0) {
        hit_bytes += hits * SECTOR_BYTES;
        counters->read_bytes += bytes;
        counters->read_hit_bytes += hit_bytes;
        counters->read_hits += hit_bytes == bytes;
    }
    return request_end(engine, start, &counters->read_latency, result);
}

int engine_prefetch(struct engine *engine, uint64_t bytes, uint64_t offset)
{
    int result = request_check(engine, bytes, offset, UINT64_MAX);
    if (result)
        return result;
    uint64_t first = offset / SECTOR_BYTES;
    /* Any more would push out its own beginning. */
    uint64_t end = min_u64(divide_up(offset + bytes, SECTOR_BYTES),
                           first + engine->log.live_limit_blocks * 7 / 8 * BLOCK_SECTORS);
    uint8_t buffer[PREFETCH_BLOCKS * BLOCK_BYTES];
    uint64_t start = request_begin(engine);
    while (first < end && result == 0 && log_caches_reads(&engine->log) && !engine->log.failed) {
        uint64_t to = min_u64(first + PREFETCH_BLOCKS * BLOCK_SECTORS, end);
        uint64_t hits = 0;
        result = read_sectors(engine, buffer, first, to, READ_PREFETCH, &hits);
        first = to;
    }
    return request_end(engine, start, NULL, result);
}
