#include "replay/replay.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/error.h"
#include "engine/engine.h"
#include "replay/player.h"
#include "replay/timed.h"
#include "sim/sim.h"

#define SEED 1
#define SETTLING_TIME (2 * SECOND) /* without a read, after which the work of a start is over */
#define LONGEST_SETTLING (60 * SECOND)
#define REQUESTS_PER_SAMPLE 32
#define ENTRIES_PER_REQUEST 128
#define REQUESTS_PER_REPORT 1024
#define SAMPLES_PER_STEP 2
/* A written block's share of the headers that the modelled cache keeps. */
#define STORED_BYTES_PER_BLOCK 128

struct replay {
    const struct rig *rig;
    struct run *run;
    dcd_progress_fn *progress;
    void *progress_context;
    struct dcd_error *error;
    int result;

    struct env *env;
    struct timed_disk *data_disk, *cache_disk;
    struct timed_device data, cache;
    struct contents contents;
    struct engine *engine; /* NULL on the bare disk */
    void *zeroes, *sink;   /* all the clients write the one and read into the other */

    uint64_t start;
    uint64_t next_sample; /* a position in the trace */
    struct model_totals data_before;
    struct counters counters_before;
    struct engine_status status;

    struct mutex *mutex; /* guards `status`, the timeline and `finished` */
    struct condition *finishing;
    bool finished;
};

static int serve_bare(struct replay *replay, const struct trace_request *request)
{
    uint64_t start = round_down(request->offset, SECTOR_BYTES);
    struct io_request io = {
        .offset = start, .bytes = round_up(request->offset + request->bytes, SECTOR_BYTES) - start};
    struct io_batch batch = {&io, 1, (request->flags & TRACE_FUA) != 0, 0, NULL};

    if (request->kind == TRACE_FLUSH)
        return device_flush(&replay->data.device);
    if (request->kind == TRACE_READ)
        io.kind = IO_READ;
    else if (request->kind == TRACE_TRIM)
        io.kind = IO_DISCARD;
    else
        io.kind = request->flags & TRACE_MAY_TRIM ? IO_PUNCH : IO_ZERO;
    return device_run(&replay->data.device, &batch);
}

static int serve_cached(struct replay *replay, const struct trace_request *request)
{
    struct engine *engine = replay->engine;
    unsigned flags = (request->flags & TRACE_FUA ? DCD_FUA : 0) |
                     (request->flags & TRACE_MAY_TRIM ? DCD_MAY_TRIM : 0);
    int result = 0;

    if (request->kind == TRACE_FLUSH)
        return engine_flush(engine);
    if (request->kind == TRACE_ZERO)
        return engine_zero(engine, request->bytes, request->offset, flags);
    if (request->kind == TRACE_TRIM)
        return engine_trim(engine, request->bytes, request->offset, flags);
    for (uint64_t done = 0; done < request->bytes && !result; done += DCD_MAX_REQUEST_BYTES) {
        uint64_t bytes = min_u64(request->bytes - done, DCD_MAX_REQUEST_BYTES);
        uint64_t offset = request->offset + done;
        result = request->kind == TRACE_READ
                     ? engine_read(engine, replay->sink, bytes, offset)
                     : engine_write(engine, replay->zeroes, bytes, offset, flags);
    }
    return result;
}

static int serve(void *context, const struct trace_request *request)
{
    struct replay *replay = context;
    return replay->engine ? serve_cached(replay, request) : serve_bare(replay, request);
}

/* The caller holds the mutex. */
static void sample(struct replay *replay)
{
    engine_status(replay->engine, &replay->status);
    timeline_add(&replay->run->dirty, replay->env->now(replay->env) - replay->start,
                 replay->status.dirty_bytes);
}

/* Catches the bursts, while sample_by_clock follows the quiet times between them. */
static int watch(void *context, uint64_t position)
{
    struct replay *replay = context;
    struct env *env = replay->env;

    if (replay->engine && position >= replay->next_sample) {
        env->lock(env, replay->mutex);
        sample(replay);
        /* A status costs time in proportion to what the engine holds. */
        uint64_t entries =
            replay->status.dirty_space_bytes / BLOCK_BYTES + replay->status.segment_count;
        replay->next_sample =
            position + max_u64(REQUESTS_PER_SAMPLE, entries / ENTRIES_PER_REQUEST);
        env->unlock(env, replay->mutex);
    }
    if (replay->progress && position % REQUESTS_PER_REPORT == 0 &&
        replay->progress(replay->progress_context, position, replay->rig->trace->spooled))
        return -EINTR;
    return 0;
}

static void sample_by_clock(void *argument)
{
    struct replay *replay = argument;
    struct env *env = replay->env;

    env->lock(env, replay->mutex);
    for (sample(replay); !replay->finished; sample(replay))
        env->wait(env, replay->finishing, replay->mutex,
                  env->now(env) + replay->run->dirty.step / SAMPLES_PER_STEP);
    env->unlock(env, replay->mutex);
}

static uint64_t mean(uint64_t sum, uint64_t count)
{
    return count ? sum / count : 0;
}

static void record_responses(struct run *run)
{
    const struct histogram *reads = &run->responses.reads;
    const struct histogram *writes = &run->responses.writes;
    const struct histogram *flushes = &run->responses.flushes;
    uint64_t *figures = run->figures;

    figures[FIGURE_READ_MEAN] = mean(reads->sum, reads->count);
    figures[FIGURE_READ_P99] = histogram_quantile(reads, 0.99);
    figures[FIGURE_WRITE_MEAN] = mean(writes->sum, writes->count);
    figures[FIGURE_WRITE_P99] = histogram_quantile(writes, 0.99);
    figures[FIGURE_FLUSH_MEAN] = mean(flushes->sum, flushes->count);
    figures[FIGURE_FLUSH_P99] = histogram_quantile(flushes, 0.99);
    figures[FIGURE_RESPONSE_MEAN] = mean(reads->sum + writes->sum + flushes->sum,
                                         reads->count + writes->count + flushes->count);
    figures[FIGURE_DELAY] = run->responses.delay;
}

static void record_data_disk(const struct replay *replay)
{
    const struct model_totals *before = &replay->data_before;
    struct model_totals after = timed_disk_totals(replay->data_disk);
    uint64_t *figures = replay->run->figures;

    figures[FIGURE_DATA_READS] = after.reads - before->reads;
    figures[FIGURE_DATA_WRITES] = after.writes - before->writes;
    figures[FIGURE_DATA_WRITTEN] = after.written_bytes - before->written_bytes;
    figures[FIGURE_DATA_BUSY] = after.busy_time - before->busy_time;
    figures[FIGURE_DATA_SERVICE] =
        mean(figures[FIGURE_DATA_BUSY], figures[FIGURE_DATA_READS] + figures[FIGURE_DATA_WRITES]);
}

static void record_cache(const struct replay *replay)
{
    const struct counters *before = &replay->counters_before;
    const struct counters *after = &replay->status.counters;
    struct run *run = replay->run;

    run->figures[FIGURE_STALLED_WRITES] = after->stalled_writes;
    run->figures[FIGURE_ABSORBED_WRITES] = after->absorbed_writes;
    run->figures[FIGURE_ABSORBED_BYTES] = after->absorbed_bytes;
    run->figures[FIGURE_READ_HITS] = after->read_hits;
    run->figures[FIGURE_PEAK_DIRTY] = timeline_peak(&run->dirty);
    run->figures[FIGURE_CACHE_WRITTEN] = after->cache.written_bytes - before->cache.written_bytes;
    run->hit_curve = replay->status.hit_curve;
    run->hot_bytes = replay->status.hot_bytes;
    run->dirty_limit_bytes = replay->status.dirty_limit_bytes;
}

static int measure(struct replay *replay)
{
    const struct rig *rig = replay->rig;
    const struct playing playing = {.trace = rig->trace,
                                    .depth = rig->depth,
                                    .synchronous = rig->synchronous,
                                    .round_trip = replay->engine ? rig->nbd_round_trip : 0,
                                    .serve = serve,
                                    .watch = watch,
                                    .context = replay};
    struct env *env = replay->env;

    replay->data_before = timed_disk_totals(replay->data_disk);
    int result = play_trace(env, &playing, &replay->run->responses);
    if (result == -EINTR)
        return FAIL(replay->error, result, "interrupted");
    if (result)
        return FAIL(replay->error, result, "a request of the trace failed: %s", strerror(-result));

    uint64_t last_answer = env->now(env);
    result = replay->engine ? engine_drain(replay->engine, NULL, replay->error) : 0;
    if (result)
        return result;
    if (device_flush(&replay->data.device))
        return FAIL(replay->error, -ENOMEM, "out of memory");
    replay->run->figures[FIGURE_DRAIN] = env->now(env) - last_answer;
    record_responses(replay->run);
    record_data_disk(replay);
    return 0;
}

static void await_quiet(struct replay *replay)
{
    struct env *env = replay->env;
    uint64_t deadline = env->now(env) + LONGEST_SETTLING;
    uint64_t reads = 0;

    env->lock(env, replay->mutex);
    do {
        reads = timed_disk_totals(replay->data_disk).reads;
        replay->start = env->now(env) + SETTLING_TIME;
        while (env->now(env) < replay->start)
            env->wait(env, replay->finishing, replay->mutex, replay->start);
    } while (timed_disk_totals(replay->data_disk).reads > reads && replay->start < deadline);
    env->unlock(env, replay->mutex);
}

static int measure_cached(struct replay *replay)
{
    struct env *env = replay->env;
    uint64_t duration = replay->rig->trace->duration;

    await_quiet(replay);
    engine_status(replay->engine, &replay->status);
    replay->counters_before = replay->status.counters;

    /* The trace fills three quarters of the timeline, which leaves room for delays. */
    replay->run->dirty =
        (struct timeline){.step = max_u64(duration / (TIMELINE_POINTS * 3 / 4), MILLISECOND)};
    struct thread *sampler = env->thread_start(env, "sampler", sample_by_clock, replay);
    if (!sampler)
        return FAIL(replay->error, -ENOMEM, "out of memory");
    int result = measure(replay);

    env->lock(env, replay->mutex);
    replay->finished = true;
    env->wake(env, replay->finishing);
    env->unlock(env, replay->mutex);
    env->thread_join(env, sampler);
    record_cache(replay);
    return result;
}

static int run_engine(struct replay *replay)
{
    struct engine_setup setup = {.env = replay->env,
                                 .data = &replay->data.device,
                                 .cache = &replay->cache.device,
                                 .settings = replay->run->settings};

    /* The drain is measured apart, and a run that is interrupted needs none. */
    setup.settings.on_exit = EXIT_KEEP;
    int result = engine_format(&setup, 0, NULL, replay->error);
    if (!result)
        result = engine_open(&setup, ENGINE_LEARN_NOTHING, &replay->engine, replay->error);
    if (result)
        return result;
    result = engine_start(replay->engine, replay->error);
    if (!result)
        result = measure_cached(replay);
    int closed = engine_close(replay->engine, NULL, result ? NULL : replay->error);
    return result ? result : closed;
}

static bool build_rig(struct replay *replay)
{
    const struct rig *rig = replay->rig;
    struct env *env = replay->env;
    uint64_t cache_bytes = round_down(replay->run->cache_bytes, BLOCK_BYTES);
    uint64_t data_base = rig->one_disk ? cache_bytes : 0;

    replay->data_disk = timed_disk_create(env, &rig->data_disk, data_base + rig->trace->disk_bytes);
    if (!replay->data_disk)
        return false;
    replay->data = timed_device_on(replay->data_disk, data_base, rig->trace->disk_bytes, NULL);
    replay->data.round_trip = rig->device_round_trip;
    if (!cache_bytes)
        return true;

    if (!rig->one_disk)
        replay->cache_disk = timed_disk_create(env, &rig->cache_disk, cache_bytes);
    struct timed_disk *holder = rig->one_disk ? replay->data_disk : replay->cache_disk;
    if (!holder)
        return false;
    replay->cache = timed_device_on(holder, 0, cache_bytes, &replay->contents);
    replay->cache.device.shares_disk = replay->data.device.shares_disk = rig->one_disk;
    replay->cache.round_trip = rig->device_round_trip;
    replay->zeroes = calloc(1, DCD_MAX_REQUEST_BYTES);
    replay->sink = malloc(DCD_MAX_REQUEST_BYTES);
    replay->mutex = env->mutex_create(env);
    replay->finishing = env->condition_create(env);
    return replay->zeroes && replay->sink && replay->mutex && replay->finishing &&
           contents_init(&replay->contents, cache_bytes) == 0;
}

static void simulate(void *argument)
{
    struct replay *replay = argument;
    struct env *env = replay->env;

    if (!build_rig(replay))
        replay->result = FAIL(replay->error, -ENOMEM, "out of memory");
    else
        replay->result = replay->run->cache_bytes ? run_engine(replay) : measure(replay);

    timed_disk_destroy(replay->cache_disk);
    timed_disk_destroy(replay->data_disk);
    contents_free(&replay->contents);
    env->condition_destroy(env, replay->finishing);
    env->mutex_destroy(env, replay->mutex);
    free(replay->sink);
    free(replay->zeroes);
}

int replay_run(const struct rig *rig, struct run *run, dcd_progress_fn *progress, void *context,
               struct dcd_error *error)
{
    struct replay replay = {
        .rig = rig, .run = run, .progress = progress, .progress_context = context, .error = error};
    struct scheduler *scheduler = scheduler_create(&(struct scheduler_config){.seed = SEED});
    if (!scheduler)
        return FAIL(error, -ENOMEM, "out of memory");

    replay.env = scheduler_env(scheduler);
    if (scheduler_run(scheduler, simulate, &replay) != RUN_FINISHED)
        replay.result =
            FAIL(error, -EDEADLK, "the simulation broke down, which is a bug in dcd: %s",
                 scheduler_diagnosis(scheduler));
    scheduler_destroy(scheduler);
    return replay.result;
}

uint64_t replay_memory_needed(const struct rig *rig, const struct run *run)
{
    struct device data = {.size = rig->trace->disk_bytes, .block_bytes = SECTOR_BYTES};
    struct device cache = {.size = run->cache_bytes, .block_bytes = BLOCK_BYTES};
    struct engine_setup setup = {.data = &data, .cache = &cache, .settings = run->settings};

    if (!run->cache_bytes)
        return 0;
    /* However the log is written, each request leaves no more than a record or two in it. */
    uint64_t blocks =
        min_u64(run->cache_bytes, rig->trace->bytes[TRACE_WRITE] + rig->trace->bytes[TRACE_READ] +
                                      rig->trace->spooled * 2 * BLOCK_BYTES) /
        BLOCK_BYTES;
    return engine_memory_needed(&setup, true) + blocks * STORED_BYTES_PER_BLOCK +
           run->cache_bytes / BLOCK_BYTES * sizeof(struct packed_block *);
}
