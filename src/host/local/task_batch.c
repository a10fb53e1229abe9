/*
 * A batch on a task. Reads and writes go into the ring of the task's thread, and a helper does
 * whatever would block it. While it is parked, the task holds nothing that a helper could wait for:
 * its bounce buffers are spare ones, and the turn to flush is taken by whoever makes the call.
 */
#include "host/local/internal.h"

/* Pieces that are in the ring together. */
struct round {
    struct local *local;
    struct cursor cursor;
    unsigned count;
    struct piece pieces[MOST_TRANSFERS];
    struct transfer transfers[MOST_TRANSFERS];
};

/* Gives false if it has none: the batch is done, or needs a bounce buffer that is not spare. */
static bool cut_round(struct round *round)
{
    for (round->count = 0; round->count < MOST_TRANSFERS; round->count++) {
        struct piece *piece = &round->pieces[round->count];
        if (!cursor_has_more(round->local, &round->cursor) ||
            !piece_cut(round->local, &round->cursor, TAKE_SPARE, piece))
            break;
        round->transfers[round->count] =
            (struct transfer){.buffer = piece->buffer,
                              .offset = piece->offset,
                              .bytes = (unsigned)piece->bytes,
                              .writes = piece->request->kind == IO_WRITE};
    }
    return round->count > 0;
}

static bool is_whole(const struct round *round)
{
    for (unsigned i = 0; i < round->count; i++)
        if (round->transfers[i].result != (int)round->transfers[i].bytes)
            return false;
    return true;
}

/*
 * Whether a durable write can stand for the whole batch, flush and all, which saves two hand-offs.
 * It vouches only for itself, so nothing else may be waiting for a flush. The device gets the same
 * two commands as otherwise.
 */
static bool is_one_durable_write(const struct round *round)
{
    const struct local *local = round->local;
    const struct io_batch *batch = round->cursor.batch;
    return local->lacks_fua && !flushes_are_shared(local) && batch->then_flush &&
           batch->count == 1 && round->transfers[0].writes &&
           round->pieces[0].wanted_bytes == batch->requests[0].bytes &&
           local->changes_flushed == local->changes;
}

/* Gives false if it is to end like any other write. */
static bool end_durable_write(const struct round *round)
{
    int result = round->transfers[0].result;
    bool may_be_failed_flush =
        result < 0 && !worth_repeating(result) && !round->local->flushes_at_once;
    if (!is_whole(round) && !may_be_failed_flush)
        return false;
    round->cursor.batch->flush_result = may_be_failed_flush ? result : 0;
    piece_end(&round->pieces[0], 0);
    return true;
}

static void complete_round(void *argument)
{
    const struct round *round = argument;
    for (unsigned i = 0; i < round->count; i++)
        piece_complete(round->local, &round->pieces[i], round->transfers[i].result);
}

static void finish_rest(void *argument)
{
    struct round *round = argument;
    finish_plainly(round->local, &round->cursor);
}

static bool rest_may_block(struct round *round)
{
    const struct local *local = round->local;
    return (local->task_way == TASK_BY_RING && cursor_has_more(local, &round->cursor)) ||
           (flush_is_due(round->cursor.batch) && !local->flushes_at_once);
}

static void run_step(struct round *round, void (*step)(void *), bool may_block)
{
    if (may_block)
        aside_run(&round->local->device, lane_of(round->cursor.batch), step, round);
    else
        step(round);
}

void finish_on_task(struct local *local, struct io_batch *batch)
{
    struct round round; /* too large to clear */
    round.local = local;
    round.cursor = (struct cursor){.batch = batch};
    while (local->task_way == TASK_BY_RING && cut_round(&round)) {
        round.transfers[0].is_durable = is_one_durable_write(&round);
        task_transfer(local->fd, round.transfers, round.count);
        if (round.transfers[0].is_durable && end_durable_write(&round))
            return;
        run_step(&round, complete_round, !is_whole(&round));
    }
    run_step(&round, finish_rest, rest_may_block(&round));
}
