/* How to destage: from the log to the staging buffer, and from there home in joined writes. */
#include "destage/destager.h"

#include <errno.h>
#include <string.h>

#include "base/sort.h"

#define GENTLE_REQUESTS 8U

static int by_position(const void *a, const void *b)
{
    return compare_u64(((const struct pick *)a)->position, ((const struct pick *)b)->position);
}

static int by_sector(const void *a, const void *b)
{
    return compare_u64(((const struct pick *)a)->sector, ((const struct pick *)b)->sector);
}

static int by_piece(const void *a, const void *b)
{
    return compare_u64(((const struct piece *)a)->sector, ((const struct piece *)b)->sector);
}

void transfer_begin(struct destager *destager)
{
    struct batch *batch = &destager->batch;
    struct log *log = destager->log;
    uint64_t end = 0;
    for (uint32_t i = 0; i < batch->count; i++)
        end = max_u64(end, batch->picks[i].position + 1);
    /* Invariant 1: only what is durable in the log goes home. */
    if (log_commit(log, end)) {
        for (uint32_t i = 0; i < batch->count; i++) {
            struct pick *pick = &batch->picks[i];
            if (pick->position >= log->durable &&
                !may_destage_uncommitted(destager, pick->position, pick->sector,
                                         pick->sector + BLOCK_SECTORS))
                pick->outcome = PICK_WITHHELD;
        }
    }
    context_unlock(destager->context);
    sort(batch->picks, batch->count, sizeof *batch->picks, log->rotates ? by_position : by_sector);
    context_lock(destager->context);
}

static uint32_t slot_of(const struct destager *destager, const struct pick *pick)
{
    return index_find(destager->index, pick->sector, pick->mask, SLOT_PICKED);
}

/* Once the log has failed, the superblock's fingerprint accepts only the log's current data. */
static bool is_worth_writing(const struct destager *destager, uint32_t id)
{
    return id != NO_SLOT || (destager->batch.owed && !destager->log->failed);
}

static void note_fetched(struct destager *destager, struct pick *pick, int result)
{
    pick->outcome = result == 0 ? PICK_STAGED : result == -ESTALE ? PICK_MOVED : PICK_UNREAD;
    uint32_t id = result == -EBADMSG ? slot_of(destager, pick) : NO_SLOT;
    if (id != NO_SLOT && log_position(destager->log, id) == pick->position)
        index_note_misread(destager->index, id);
}

/* Reads picks into the staging buffer, from its block `first_stage` on. */
static void stage(struct destager *destager, struct pick *picks, uint32_t count,
                  uint32_t first_stage)
{
    size_t reads = 0;
    for (uint32_t i = 0; i < count; i++) {
        struct pick *pick = &picks[i];
        uint32_t id = slot_of(destager, pick);
        if (!is_worth_writing(destager, id))
            pick->outcome = PICK_WITHHELD;
        if (pick->outcome != PICK_WAITING)
            continue;
        if (id != NO_SLOT)
            pick->position = log_position(destager->log, id);
        pick->stage = first_stage + i;
        destager->reads[reads++] = (struct block_read){
            pick->position, pick->checksum, 0, destager->staging + pick->stage * BLOCK_BYTES};
    }
    log_fetch(destager->log, destager->reads, reads,
              destager->log->rotates ? &destager->burst : NULL);
    const struct block_read *read = destager->reads;
    for (uint32_t i = 0; i < count; i++)
        if (picks[i].outcome == PICK_WAITING)
            note_fetched(destager, &picks[i], read++->result);
}

/* The next picks, up to so many separate places on the disk. */
static uint32_t burst_length(const struct destager *destager, unsigned places)
{
    const struct batch *batch = &destager->batch;
    const struct pick *picks = batch->picks + batch->written;
    uint32_t most = (uint32_t)min_u64(batch->count - batch->written, destager->burst.blocks);
    uint32_t count = 1;
    for (; count < most; count++)
        if (picks[count].sector > picks[count - 1].sector + BLOCK_SECTORS && --places == 0)
            break;
    return count;
}

static size_t cut_into_pieces(struct destager *destager, uint32_t from, uint32_t end)
{
    size_t count = 0;
    bool sorted = true;
    for (uint32_t i = from; i < end; i++) {
        const struct pick *pick = &destager->batch.picks[i];
        unsigned first = 0;
        unsigned length = 0;
        for (uint8_t mask = pick->mask;
             pick->outcome == PICK_STAGED && mask_take_run(&mask, &first, &length); count++) {
            destager->pieces[count] =
                (struct piece){pick->sector + first, i, (uint8_t)first, (uint8_t)length};
            sorted =
                sorted && (count == 0 || destager->pieces[count - 1].sector < pick->sector + first);
        }
    }
    if (!sorted)
        sort(destager->pieces, count, sizeof *destager->pieces, by_piece);
    return count;
}

static struct io_request request_for(const struct destager *destager, const struct piece *piece)
{
    uint8_t *block = destager->staging + destager->batch.picks[piece->pick].stage * BLOCK_BYTES;
    return (struct io_request){IO_WRITE, piece->sector * SECTOR_BYTES, piece->count * SECTOR_BYTES,
                               block + piece->first * SECTOR_BYTES, 0};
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
static void write_singly(struct destager *destager, size_t from, size_t end, unsigned flags)
{
    for (; from < end; from++) {
        const struct piece *piece = &destager->pieces[from];
        struct io_request request = request_for(destager, piece);
        int result = home_write(destager->home, &request, 1, flags);
        if (result)
            destager->batch.picks[piece->pick].outcome =
                result == -ECANCELED ? PICK_WITHHELD : PICK_FAILED;
        if (result && result != -ECANCELED)
            destager->last_error = result;
    }
}

static void write_picks(struct destager *destager, uint32_t from, uint32_t end)
{
    struct pick *picks = destager->batch.picks;
    /* Only what was still current when the log had failed is sure to be its last word. */
    bool unannounced = destager->log->failed;
    for (uint32_t i = from; i < end && (destager->log->rotates || unannounced); i++) {
        uint32_t id = slot_of(destager, &picks[i]);
        if (!is_worth_writing(destager, id))
            picks[i].outcome = PICK_WITHHELD;
        else if (unannounced)
            picks[i].mask &= index_slot(destager->index, id)->live;
    }

    unsigned flags = unannounced ? HOME_EVEN_UNRECORDED : 0;
    size_t count = cut_into_pieces(destager, from, end);
    for (size_t next = 0; next < count;) {
        struct burst burst;
        context_unlock(destager->context);
        next = build_burst(destager, &burst, next, count);
        context_lock(destager->context);
        (void)home_write(destager->home, burst.requests, burst.count, flags);
        for (size_t i = 0; i < burst.count; i++)
            if (burst.requests[i].result)
                write_singly(destager, burst.starts[i], burst.starts[i + 1], flags);
    }
    for (uint32_t i = from; i < end; i++)
        if (picks[i].outcome == PICK_STAGED)
            picks[i].outcome = PICK_WRITTEN;
}

static uint64_t next_watched(const struct destager *destager, const struct pick *pick,
                             uint64_t from)
{
    uint64_t end = pick->sector + BLOCK_SECTORS;
    uint64_t sector = watch_first_in(destager->home, from, end);
    while (sector < end && !(pick->mask >> (sector - pick->sector) & 1U))
        sector = watch_first_in(destager->home, sector + 1, end);
    return sector;
}

/* Waits. So that one store of the fingerprint announces the whole batch, rather than each burst. */
static void expect_watched_sectors(struct destager *destager)
{
    const struct batch *batch = &destager->batch;
    for (uint32_t i = 0; i < batch->count; i++) {
        struct pick pick = batch->picks[i];
        uint64_t end = pick.sector + BLOCK_SECTORS;
        uint64_t sector = next_watched(destager, &pick, pick.sector);
        if (sector < end && pick.outcome == PICK_WAITING)
            stage(destager, &pick, 1, 0);
        for (; sector < end && pick.outcome == PICK_STAGED;
             sector = next_watched(destager, &pick, sector + 1))
            watch_expect(destager->home, sector,
                         destager->staging + pick.stage * BLOCK_BYTES +
                             (sector - pick.sector) * SECTOR_BYTES);
    }
}

static void stage_in_log_order(struct destager *destager)
{
    struct batch *batch = &destager->batch;
    uint32_t count = (uint32_t)min_u64(batch->count - batch->staged, destager->burst.blocks);
    stage(destager, batch->picks + batch->staged, count, batch->staged);
    batch->staged += count;
    /* A large buffer can take longer to fill than a writer waits, though all is well. */
    destager->progress += destager->retry_delay == 0;
    if (batch->staged < batch->count)
        return;
    context_unlock(destager->context);
    sort(batch->picks, batch->count, sizeof *batch->picks, by_sector);
    context_lock(destager->context);
}

void transfer_step(struct destager *destager, bool gentle)
{
    struct batch *batch = &destager->batch;
    if (destager->log->rotates && batch->staged < batch->count) {
        stage_in_log_order(destager);
        return;
    }
    uint32_t count = burst_length(destager, gentle ? GENTLE_REQUESTS : BURST_REQUESTS);
    if (batch->written == 0 && count < batch->count && !destager->log->failed)
        expect_watched_sectors(destager);
    if (!destager->log->rotates)
        stage(destager, batch->picks + batch->written, count, 0);
    if (batch->settled == batch->written) {
        batch->mishaps = destager->home->mishaps;
        batch->first_write_at = context_now(destager->context);
    }
    write_picks(destager, batch->written, batch->written + count);
    batch->written += count;
}
