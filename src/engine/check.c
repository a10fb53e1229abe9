/* Reading all that a cache holds, and giving up what is damaged. */
#include "engine/internal.h"

#include <errno.h>
#include <inttypes.h>

#include "base/error.h"

struct check {
    struct engine *engine;
    const struct observer *observer;
    struct block_read *reads;
    uint8_t *blocks;
    uint64_t findings;
};

static void report(struct check *check, uint64_t offset, uint64_t bytes, const char *cause)
{
    const struct observer *observer = check->observer;
    check->findings++;
    observe_damage(&check->engine->context, observer, offset, bytes, cause);
}

static void report_structure(struct check *check)
{
    const struct engine *engine = check->engine;
    if (engine->superblock_damaged)
        report(check, 0, 0, "one superblock copy is bad; the other serves, and nothing is lost");
    if (engine->damage.bad_summaries > 0)
        report(check, 0, 0, "a summary is bad, and had to be rebuilt from its records");
    if (engine->damage.lost_records > 0)
        report(check, 0, 0, "a record's header is lost, and nobody can tell which data it held");
}

static void note_bad_block(struct check *check, uint32_t id)
{
    struct index *index = &check->engine->index;
    const struct slot *slot = index_slot(index, id);
    if (slot_is_held(slot)) {
        index_set_state(index, id, SLOT_LOST);
        return;
    }
    unsigned first = 0;
    unsigned count = 0;
    for (uint8_t mask = slot->live; mask_take_run(&mask, &first, &count);)
        report(check, (slot->sector + (uint64_t)first) * SECTOR_BYTES, count * SECTOR_BYTES,
               "a cached copy is damaged; the data disk has the data");
    index_drop(index, id);
}

static void check_segment(struct check *check, uint64_t start)
{
    struct log *log = &check->engine->log;
    size_t count = 0;
    for (uint64_t i = 0; i < log->geometry.segment_blocks; i++) {
        const struct slot *slot = index_slot(&check->engine->index, log_slot(log, start + i));
        if (slot->live && slot->state != SLOT_LOST)
            check->reads[count++] =
                (struct block_read){start + i, slot->checksum, 0, check->blocks + i * BLOCK_BYTES};
    }
    log_fetch(log, check->reads, count, NULL);
    for (size_t i = 0; i < count; i++)
        if (check->reads[i].result)
            note_bad_block(check, log_slot(log, check->reads[i].position));
}

static int check_blocks(struct check *check, struct dcd_error *error)
{
    struct log *log = &check->engine->log;
    uint64_t blocks = log->geometry.segment_blocks;
    for (uint64_t at = log->tail; at < log->head; at += blocks) {
        check_segment(check, at);
        context_unlock(log->context);
        int stop = observe_progress(check->observer, (at + blocks - log->tail) * BLOCK_BYTES,
                                    (log->head - log->tail) * BLOCK_BYTES);
        context_lock(log->context);
        if (stop)
            return FAIL(error, -EINTR, "the check was interrupted. Run it again to finish");
    }
    check->findings +=
        observe_slots(check->engine, check->observer, 1U << SLOT_LOST, "dirty data is damaged");
    return 0;
}

/* Marked clean, the lost sectors read as whatever the data disk has. */
static int give_up_lost(struct engine *engine, struct dcd_error *error)
{
    struct index *index = &engine->index;
    for (uint32_t id = 0; index->blocks_in[SLOT_LOST] > 0; id++)
        if (slot_is(index_slot(index, id), SLOT_LOST))
            index_set_state(index, id, SLOT_HOME);
    /* So that they are dropped, not kept as clean copies. */
    engine->context.settings.read_cache = READ_CACHE_OFF;
    settle_marks(&engine->destager);
    for (uint32_t i = 0; i < index->segment_count && index->blocks_in[SLOT_HOME] > 0; i++)
        if (reclaim_step(&engine->reclaimer))
            settle_marks(&engine->destager);
    if (index->blocks_in[SLOT_HOME] > 0 || engine->log.failed)
        return FAIL(error, -EIO,
                    "the loss could not be recorded in %s. Check the device, run dcdctl drain, and "
                    "try again",
                    engine->log.device->name);
    return 0;
}

static int conclude(struct check *check, struct dcd_error *error)
{
    struct engine *engine = check->engine;
    if (engine->flags & DCD_ACCEPT_LOSS)
        return engine->index.blocks_in[SLOT_LOST] > 0 ? give_up_lost(engine, error) : 0;
    if (check->findings > 0)
        return FAIL(error, -EUCLEAN,
                    "%s is damaged in %" PRIu64
                    " place%s. dcdctl check --accept-loss gives up what "
                    "is damaged and keeps the rest",
                    engine->log.device->name, check->findings, check->findings == 1 ? "" : "s");
    return pairing_check(engine, error);
}

int engine_check(struct engine *engine, const struct observer *observer, struct dcd_error *error)
{
    struct context *context = &engine->context;
    uint64_t blocks = engine->log.geometry.segment_blocks;
    struct check check = {.engine = engine,
                          .observer = observer,
                          .reads = context_allocate(context, blocks * sizeof(struct block_read)),
                          .blocks = context_allocate(context, blocks * BLOCK_BYTES)};
    int result = 0;
    if (!check.reads || !check.blocks) {
        result = FAIL(error, -ENOMEM, "out of memory. Free some and try again");
    } else {
        context_lock(context);
        report_structure(&check);
        result = check_blocks(&check, error);
        if (result == 0)
            result = conclude(&check, error);
        context_unlock(context);
    }
    context_release(context, check.reads);
    context_release(context, check.blocks);
    return result;
}
