/* Flushes, barriers, and the committer, which does in time what no client has asked for. */
#include "engine/internal.h"

#include <errno.h>

int flush_durably(struct engine *engine, uint64_t log_end, uint64_t bypassed)
{
    int result = log_commit_for_client(&engine->log, log_end);
    /* What the log could not commit is as durable on the data disk. */
    if (result)
        result = engine_await_rescue(engine);
    /* Invariant 13: a flush covers bypassed writes too. */
    int home_result = bypassed > 0 ? home_flush_bypassed(&engine->home, bypassed) : 0;
    return result ? result : home_result;
}

static int set_barrier(struct engine *engine)
{
    struct barrier *barrier = &engine->barrier;
    barrier->log_end = engine->log.client_end;
    barrier->bypassed = engine->home.bypassed;
    if (barrier->bypassed > engine->home.bypassed_flushed && barrier->since == NEVER) {
        barrier->since = context_now(&engine->context);
        context_wake(&engine->context, EVENT_COMMITTER);
    }
    bool hopeless = engine->log.failed && engine->log.durable < barrier->log_end &&
                    rescue_is_hopeless(&engine->destager);
    return hopeless || engine->home.bypassed_lost ? -EIO : 0;
}

int flush_as_asked(struct engine *engine, uint64_t log_end, uint64_t bypassed)
{
    if (engine->context.settings.flush == FLUSH_ORDERED)
        return set_barrier(engine);
    return flush_durably(engine, log_end, bypassed);
}

void flush_note_request(struct engine *engine, bool is_flush, uint64_t start)
{
    uint64_t pause = start - min_u64(engine->destager.last_request_at, start);
    forecast_request_came(&engine->forecast, is_flush, pause, &engine->log);
}

void flush_anticipate(struct engine *engine, uint64_t log_end)
{
    if (engine->context.settings.flush == FLUSH_ORDERED || log_end <= engine->log.durable ||
        !forecast_write_ended(&engine->forecast))
        return;
    engine->early_end = log_end;
    context_wake(&engine->context, EVENT_COMMITTER);
}

int engine_flush(struct engine *engine)
{
    if (!engine->started)
        return -EINVAL;
    uint64_t start = request_begin(engine);
    flush_note_request(engine, true, start);
    streams_interrupt(&engine->write_streams);
    int result = flush_as_asked(engine, engine->log.client_end, engine->home.bypassed);
    return request_end(engine, start, &engine->context.counters.flush_latency, result);
}

/* Invariant 11: what came before the last barrier is durable before later records can be. */
int flush_before_log_write(void *argument)
{
    struct engine *engine = argument;
    if (engine->barrier.bypassed <= engine->home.bypassed_flushed)
        return 0;
    return home_flush_bypassed(&engine->home, engine->barrier.bypassed);
}

static uint64_t due_at(const struct engine *engine, uint64_t since)
{
    return since == NEVER ? NEVER : since + engine->context.settings.commit_interval;
}

/* Failures are kept by the log and by the data disk, for the next flush to report. */
void committer_run(void *argument)
{
    struct engine *engine = argument;
    struct context *context = &engine->context;
    struct log *log = &engine->log;
    context_lock(context);
    while (!context->stopping) {
        uint64_t commit_at = log->failed ? NEVER : due_at(engine, log->unflushed_since);
        uint64_t barrier_at = due_at(engine, engine->barrier.since);
        uint64_t now = context_now(context);
        if (now >= commit_at) {
            (void)log_commit(log, log->client_end);
        } else if (engine->early_end > log->durable && !log->failed) {
            (void)log_commit_for_client(log, engine->early_end);
        } else if (log_wants_writing(log) && !log->writing) {
            (void)log_write_out(log);
        } else if (now >= barrier_at) {
            engine->barrier.since = NEVER;
            (void)flush_before_log_write(engine);
        } else {
            log->committer_asleep = commit_at == NEVER && barrier_at == NEVER;
            context_wait_for_work(context, EVENT_COMMITTER, min_u64(commit_at, barrier_at));
            log->committer_asleep = false;
        }
    }
    context_unlock(context);
}
