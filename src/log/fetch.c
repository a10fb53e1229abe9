/* Reading blocks back. Readers pin nothing: they check afterwards that the slot was not reused. */
#include "log/internal.h"

#include "base/checksum.h"

#define MAX_REQUESTS 64U
#define PENDING 1

const uint8_t *log_in_memory(const struct log *log, uint64_t position)
{
    bool is_buffered = position >= log->buffered_from && position + log->buffer_blocks >= log->head;
    return is_buffered ? log_buffered(log, position) : salvage_block(log, position);
}

static bool was_reused(const struct log *log, uint64_t position)
{
    uint64_t reached = max_u64(round_up(log->head, log->geometry.align_blocks), log->discarded);
    return position + log->geometry.ring_blocks < max_u64(reached, log->parking.end);
}

static int verify(const struct block_read *read)
{
    return checksum(read->buffer, BLOCK_BYTES) == read->checksum ? 0 : -EBADMSG;
}

/* Invariant 26: a failed flush may have left an older block there, with the same checksum. */
static int verify_tag(const struct log *log, const struct block_read *read)
{
    uint64_t span = log_span_blocks(&log->geometry);
    uint64_t at = read->position;
    bool has_proof = at >= log->buffered_from && at < log->written && at + span >= log->head;
    return !has_proof || proof_fits(log->proofs[at % span], log->super.run, at, read->buffer)
               ? 0
               : -EBADMSG;
}

/* A group of reads, as the requests that bring them in. */
struct plan {
    struct io_request requests[MAX_REQUESTS];
    size_t count;
    size_t reads; /* how many of the reads it covers, those served from the buffer included */
};

/* Adds a block to the plan, if there is room. */
static bool plan_direct(struct plan *plan, uint64_t offset, uint8_t *buffer)
{
    if (plan->count > 0) {
        struct io_request *last = &plan->requests[plan->count - 1];
        if (offset == last->offset + last->bytes &&
            buffer == (uint8_t *)last->buffer + last->bytes) {
            last->bytes += BLOCK_BYTES;
            return true;
        }
    }
    if (plan->count == MAX_REQUESTS)
        return false;
    plan->requests[plan->count++] = (struct io_request){IO_READ, offset, BLOCK_BYTES, buffer, 0};
    return true;
}

static bool plan_run(struct log *log, struct plan *plan, uint64_t offset,
                     const struct run_buffer *runs)
{
    struct io_request *run = &plan->requests[0];
    if (plan->count == 0) {
        /* A short skip would cost a rotation, unless the drive has read ahead. */
        bool goes_on = offset - log->run_end < runs->blocks * BLOCK_BYTES;
        *run = (struct io_request){IO_READ, goes_on ? log->run_end : offset, 0, runs->bytes, 0};
        plan->count = 1;
    }
    if (offset < run->offset + run->bytes || offset >= run->offset + runs->blocks * BLOCK_BYTES)
        return false;
    log->run_end = offset + BLOCK_BYTES;
    run->bytes = log->run_end - run->offset;
    return true;
}

static void make_plan(struct log *log, struct plan *plan, struct block_read *reads, size_t count,
                      const struct run_buffer *runs)
{
    plan->count = 0;
    for (plan->reads = 0; plan->reads < count; plan->reads++) {
        struct block_read *read = &reads[plan->reads];
        const uint8_t *block = log_in_memory(log, read->position);
        if (block) {
            memcpy(read->buffer, block, BLOCK_BYTES);
            read->result = 0;
            continue;
        }
        uint64_t offset = geometry_block_offset(&log->geometry, read->position);
        if (!(runs ? plan_run(log, plan, offset, runs) : plan_direct(plan, offset, read->buffer)))
            break;
        read->result = PENDING;
    }
}

/* If any request fails, the blocks stay pending and are tried one by one. */
WAITS static void run_plan(struct log *log, struct plan *plan, struct block_read *reads,
                           bool in_run)
{
    struct io_batch batch = {.requests = plan->requests, .count = plan->count};
    const struct io_request *run = &plan->requests[0];
    struct monitor *monitor = log->context->leader;
    struct device *device = monitor->device;
    struct flight flight;
    log->batches_begun++;
    monitor_begin(monitor, &flight);
    unsigned turns = context_step_out(log->context);
    int result = device_run(device, &batch);
    for (size_t i = 0; i < plan->reads && result == 0; i++) {
        struct block_read *read = &reads[i];
        if (read->result != PENDING)
            continue;
        if (in_run) {
            uint64_t offset = geometry_block_offset(&log->geometry, read->position);
            memcpy(read->buffer, (uint8_t *)run->buffer + (offset - run->offset), BLOCK_BYTES);
        }
        read->result = verify(read);
    }
    context_step_in(log->context, turns);
    log->batches_ended++;
    monitor_end(monitor, &flight, &batch);
}

WAITS int copy_fetch(struct log *log, enum side side, const struct block_read *read)
{
    uint64_t offset = geometry_block_offset(&log->geometry, read->position);
    int result = copy_read(log, side, read->buffer, BLOCK_BYTES, offset) ? -EIO : verify(read);
    return result ? result : verify_tag(log, read);
}

/* A block is called damaged only after a second look, and one at the other copy. */
WAITS static void fetch_again(struct log *log, struct block_read *read)
{
    enum side side = leading_side(log);
    read->result = copy_fetch(log, side, read);
    if (read->result && !was_reused(log, read->position) && mend_fetch(log, side, read))
        read->result = 0;
}

WAITS void log_fetch(struct log *log, struct block_read *reads, size_t count,
                     const struct run_buffer *runs)
{
    while (count > 0) {
        struct plan plan;
        uint64_t durable = log->durable;
        make_plan(log, &plan, reads, count, runs);
        if (plan.count > 0)
            run_plan(log, &plan, reads, runs != NULL);
        for (size_t i = 0; i < plan.reads; i++) {
            struct block_read *read = &reads[i];
            if (read->result == 0 && read->position >= durable)
                read->result = verify_tag(log, read);
            if (read->result != 0 && !was_reused(log, read->position))
                fetch_again(log, read);
            if (was_reused(log, read->position))
                read->result = -ESTALE;
            log->context->counters.checksum_errors += read->result == -EBADMSG;
        }
        reads += plan.reads;
        count -= plan.reads;
    }
}
