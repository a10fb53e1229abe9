/* How to destage: from the log to the staging buffer, and from there in joined writes. */
#include "destage/internal.h"

#include "base/sort.h"

#define GENTLE_REQUESTS 8U

WAITS static void sort_picks(struct destager *destager, size_t key_offset)
{
    struct picks *picks = &destager->batch.picks;
    unsigned turns = context_step_out(destager->context);
    sort(picks->items, picks->count, sizeof *picks->items, key_offset);
    context_step_in(destager->context, turns);
}

WAITS bool transfer_begin(struct destager *destager)
{
    struct picks *picks = &destager->batch.picks;
    if (picks->count == 0)
        return false;
    backing_note_access(destager->backing);
    uint64_t end = 0;
    for (uint32_t i = 0; i < picks->count; i++)
        end = max_u64(end, picks->items[i].position + 1);
    /* Invariant 1: only what is durable in the log is destaged. */
    if (cache_commit(destager->cache, end))
        rescue_withhold_picks(destager);
    sort_picks(destager,
               destager->rotates ? offsetof(struct pick, position) : offsetof(struct pick, sector));
    return true;
}

/* Brings its position up to date too. */
static void skip_if_replaced(const struct destager *destager, struct pick *pick)
{
    if (!cache_locate_pick(destager->cache, pick) && !destager->batch.owed)
        pick->outcome = PICK_SKIPPED;
}

static void note_fetched(struct destager *destager, struct pick *pick, int result)
{
    pick->outcome = result == 0 ? PICK_STAGED : result == -ESTALE ? PICK_MOVED : PICK_UNREAD;
    if (result == -EBADMSG)
        cache_note_misread_pick(destager->cache, pick);
}

/* Reads picks into the staging buffer, from its block `first_stage` on. */
WAITS static void stage(struct destager *destager, struct pick *picks, uint32_t count,
                        uint32_t first_stage)
{
    size_t reads = 0;
    for (uint32_t i = 0; i < count; i++) {
        struct pick *pick = &picks[i];
        skip_if_replaced(destager, pick);
        if (pick->outcome != PICK_WAITING)
            continue;
        pick->stage = first_stage + i;
        destager->reads[reads++] = (struct block_read){
            pick->position, pick->checksum, 0, destager->staging + pick->stage * BLOCK_BYTES};
    }
    cache_fetch(destager->cache, destager->reads, reads,
                destager->rotates ? &destager->burst : NULL);
    const struct block_read *read = destager->reads;
    for (uint32_t i = 0; i < count; i++)
        if (picks[i].outcome == PICK_WAITING)
            note_fetched(destager, &picks[i], read++->result);
}

/* The next picks, up to so many separate places on the disk. */
static uint32_t burst_length(const struct destager *destager, unsigned places)
{
    const struct batch *batch = &destager->batch;
    const struct pick *picks = batch->picks.items + batch->written;
    uint32_t most = (uint32_t)min_u64(batch->picks.count - batch->written, destager->burst.blocks);
    uint32_t count = 1;
    for (; count < most; count++)
        if (picks[count].sector > picks[count - 1].sector + BLOCK_SECTORS && --places == 0)
            break;
    return count;
}

static size_t cut_into_pieces(struct destager *destager, uint32_t from, uint32_t end)
{
    size_t count = 0;
    for (uint32_t i = from; i < end; i++) {
        const struct pick *pick = &destager->batch.picks.items[i];
        for (struct mask_run run = {.rest = pick->mask};
             pick->outcome == PICK_STAGED && mask_next(&run);)
            destager->pieces[count++] =
                (struct piece){pick->sector + run.first, i, (uint8_t)run.first, (uint8_t)run.count};
    }
    sort(destager->pieces, count, sizeof *destager->pieces, offsetof(struct piece, sector));
    return count;
}

static struct io_request request_for(const struct destager *destager, const struct piece *piece)
{
    uint8_t *block =
        destager->staging + destager->batch.picks.items[piece->pick].stage * BLOCK_BYTES;
    return io_sectors(IO_WRITE, piece->sector, piece->count, block + piece->first * SECTOR_BYTES);
}

/* Some pieces as requests: request i has the pieces from `starts[i]` up to `starts[i + 1]`. */
struct burst {
    struct io_request requests[BURST_REQUESTS];
    size_t starts[BURST_REQUESTS + 1];
    size_t count;
    uint8_t *spare;   /* in the burst buffer, where pieces are joined */
    bool last_copied; /* the last request lies there */
};

/* Pieces that are neighbours in the staging buffer too need no copying. */
static void join(struct burst *burst, const struct io_request *next)
{
    struct io_request *last = &burst->requests[burst->count - 1];
    if (!burst->last_copied && (uint8_t *)last->buffer + last->bytes != next->buffer) {
        last->buffer = memcpy(burst->spare, last->buffer, last->bytes);
        burst->spare += last->bytes;
        burst->last_copied = true;
    }
    if (burst->last_copied) {
        memcpy(burst->spare, next->buffer, next->bytes);
        burst->spare += next->bytes;
    }
    last->bytes += next->bytes;
}

static size_t build_burst(struct destager *destager, struct burst *burst, size_t from, size_t end)
{
    burst->count = 0;
    burst->spare = destager->burst.bytes;
    uint64_t last_end = 0;
    for (; from < end; from++) {
        struct io_request next = request_for(destager, &destager->pieces[from]);
        if (burst->count > 0 && next.offset == last_end) {
            join(burst, &next);
        } else if (burst->count < BURST_REQUESTS) {
            burst->last_copied = false;
            burst->starts[burst->count] = from;
            burst->requests[burst->count++] = next;
        } else {
            break;
        }
        last_end = next.offset + next.bytes;
    }
    burst->starts[burst->count] = from;
    return from;
}

/* One bad sector must not hold back its neighbours. */
WAITS static void write_singly(struct destager *destager, size_t from, size_t end,
                               bool even_unrecorded)
{
    for (; from < end; from++) {
        const struct piece *piece = &destager->pieces[from];
        struct io_request request = request_for(destager, piece);
        int result = backing_write(destager->backing, &request, 1, even_unrecorded);
        if (result)
            destager->batch.picks.items[piece->pick].outcome =
                result == -ECANCELED ? PICK_WITHHELD : PICK_FAILED;
        if (result && result != -ECANCELED)
            destager->refusals.last_error = result;
    }
}

WAITS static void write_picks(struct destager *destager, uint32_t from, uint32_t end)
{
    struct pick *picks = destager->batch.picks.items;
    /* Decided once: if the cache halts later, these picks are not trimmed, and must wait. */
    bool even_unrecorded = cache_health(destager->cache).halted;
    if (even_unrecorded)
        rescue_trim_picks(destager, from, end);
    size_t count = cut_into_pieces(destager, from, end);
    for (size_t next = 0; next < count;) {
        struct burst burst;
        unsigned turns = context_step_out(destager->context);
        next = build_burst(destager, &burst, next, count);
        context_step_in(destager->context, turns);
        (void)backing_write(destager->backing, burst.requests, burst.count, even_unrecorded);
        for (size_t i = 0; i < burst.count; i++)
            if (burst.requests[i].result)
                write_singly(destager, burst.starts[i], burst.starts[i + 1], even_unrecorded);
    }
    for (uint32_t i = from; i < end; i++)
        if (picks[i].outcome == PICK_STAGED)
            picks[i].outcome = PICK_WRITTEN;
}

static uint64_t next_watched(const struct destager *destager, const struct pick *pick,
                             uint64_t from)
{
    uint64_t end = pick->sector + BLOCK_SECTORS;
    uint64_t sector = backing_first_watched(destager->backing, from, end);
    while (sector < end && !(pick->mask >> (sector - pick->sector) & 1U))
        sector = backing_first_watched(destager->backing, sector + 1, end);
    return sector;
}

/* So that one store of the fingerprint announces the whole batch, rather than each burst. */
WAITS static void expect_watched_sectors(struct destager *destager)
{
    const struct batch *batch = &destager->batch;
    for (uint32_t i = 0; i < batch->picks.count; i++) {
        struct pick pick = batch->picks.items[i];
        uint64_t end = pick.sector + BLOCK_SECTORS;
        uint64_t sector = next_watched(destager, &pick, pick.sector);
        if (sector < end && pick.outcome == PICK_WAITING)
            stage(destager, &pick, 1, 0);
        for (; sector < end && pick.outcome == PICK_STAGED;
             sector = next_watched(destager, &pick, sector + 1))
            backing_expect(destager->backing, sector,
                           destager->staging + pick.stage * BLOCK_BYTES +
                               (sector - pick.sector) * SECTOR_BYTES);
    }
}

WAITS static void stage_in_log_order(struct destager *destager)
{
    struct batch *batch = &destager->batch;
    uint32_t count = (uint32_t)min_u64(batch->picks.count - batch->staged, destager->burst.blocks);
    stage(destager, batch->picks.items + batch->staged, count, batch->staged);
    batch->staged += count;
    /* A large buffer can take longer to fill than a writer waits, though all is well. */
    destager->progress += destager->refusals.retry_delay == 0;
    if (batch->staged == batch->picks.count)
        sort_picks(destager, offsetof(struct pick, sector));
}

WAITS void transfer_step(struct destager *destager, bool gentle)
{
    struct batch *batch = &destager->batch;
    if (destager->rotates && batch->staged < batch->picks.count) {
        stage_in_log_order(destager);
        return;
    }
    uint32_t count = burst_length(destager, gentle ? GENTLE_REQUESTS : BURST_REQUESTS);
    if (batch->written == 0 && count < batch->picks.count && !cache_health(destager->cache).halted)
        expect_watched_sectors(destager);
    if (destager->rotates)
        for (uint32_t i = 0; i < count; i++)
            skip_if_replaced(destager, batch->picks.items + batch->written + i);
    else
        stage(destager, batch->picks.items + batch->written, count, 0);
    if (batch->confirmed == batch->written) {
        batch->epoch = backing_state(destager->backing).epoch;
        batch->first_write_at = context_now(destager->context);
        batch->steps = 0;
    }
    batch->steps++;
    write_picks(destager, batch->written, batch->written + count);
    batch->written += count;
}
