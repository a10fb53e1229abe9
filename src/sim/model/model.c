/* A modelled disk's queue, write cache and read-ahead. The mechanics say how long a move takes. */
#include "sim/model/model.h"

#include <assert.h>
#include <stdlib.h>

#include "base/units.h"

/* Acknowledged data that is not on the platter yet. */
struct extent {
    uint64_t start, end;
    uint64_t ticket; /* of its oldest write */
};

/* What the head does: a request, or else an extent. */
struct job {
    struct model_request *request;
    unsigned extent_index;
    struct model_move move;
    uint64_t ticket;
    uint64_t positioning;
    bool awaited;
};

struct model {
    const struct model_spec *spec;
    struct model_totals totals;
    uint64_t tickets; /* given out in the order of events, from 1 */

    struct model_request *done;    /* by done_at, which may lie ahead */
    struct model_request *queued;  /* for the head; this and the next two are by arrival */
    struct model_request *blocked; /* writes that wait for room in the cache */
    struct model_request *flushes;

    struct extent extents[MODEL_MAX_EXTENTS];
    unsigned extent_count;
    struct extent leaving; /* on its way to the platter, if its ticket is not 0 */
    uint64_t cached_bytes; /* with `leaving` */

    bool busy;
    uint64_t free_at; /* when the head, or the flash's bus, ends its transfer */
    uint64_t head;    /* just past the last byte that was transferred */

    /* The read buffer holds this range, and grows towards the limit while the head stays. */
    uint64_t buffer_start, buffer_end, buffer_limit;
    bool reading_ahead;
};

struct model *model_create(const struct model_spec *spec)
{
    assert(spec->cache_extents <= MODEL_MAX_EXTENTS);
    struct model *model = calloc(1, sizeof(*model));
    if (model != NULL)
        model->spec = spec;
    return model;
}

void model_destroy(struct model *model)
{
    free(model);
}

static void append(struct model_request **list, struct model_request *request)
{
    while (*list != NULL)
        list = &(*list)->next;
    request->next = NULL;
    *list = request;
}

static void take_out(struct model_request **list, const struct model_request *request)
{
    for (; *list != request; list = &(*list)->next)
        assert(*list != NULL);
    *list = request->next;
}

static void answer(struct model *model, struct model_request *request, uint64_t time)
{
    struct model_request **place = &model->done;
    while (*place != NULL && (*place)->done_at <= time)
        place = &(*place)->next;
    request->done_at = time;
    request->next = *place;
    *place = request;
}

static bool touches(const struct extent *a, const struct extent *b)
{
    return a->start <= b->end && b->start <= a->end;
}

static struct extent remove_extent(struct model *model, unsigned index)
{
    struct extent extent = model->extents[index];
    model->extents[index] = model->extents[--model->extent_count];
    return extent;
}

static bool cache_has_room(const struct model *model, const struct extent *extent)
{
    /* A write that is larger than the cache passes through it alone. */
    if (model->cached_bytes > 0 &&
        model->cached_bytes + (extent->end - extent->start) > model->spec->cache_bytes)
        return false;
    if (model->extent_count + (model->leaving.ticket != 0) < model->spec->cache_extents)
        return true;
    for (unsigned i = 0; i < model->extent_count; i++)
        if (touches(&model->extents[i], extent))
            return true;
    return false;
}

static void cache_add(struct model *model, struct extent extent)
{
    for (unsigned i = model->extent_count; i-- > 0;) {
        if (!touches(&model->extents[i], &extent))
            continue;
        struct extent other = remove_extent(model, i);
        model->cached_bytes -= other.end - other.start;
        extent = (struct extent){min_u64(extent.start, other.start), max_u64(extent.end, other.end),
                                 min_u64(extent.ticket, other.ticket)};
    }
    model->extents[model->extent_count++] = extent;
    model->cached_bytes += extent.end - extent.start;
}

static void admit_writes(struct model *model, uint64_t now)
{
    while (model->blocked != NULL) {
        struct model_request *write = model->blocked;
        struct extent extent = {write->offset, write->offset + write->bytes, ++model->tickets};
        if (!cache_has_room(model, &extent))
            return;
        cache_add(model, extent);
        model->blocked = write->next;
        answer(model, write, now);
    }
}

static void answer_flushes(struct model *model, uint64_t now)
{
    uint64_t oldest = model->leaving.ticket != 0 ? model->leaving.ticket : UINT64_MAX;
    for (unsigned i = 0; i < model->extent_count; i++)
        oldest = min_u64(oldest, model->extents[i].ticket);
    while (model->flushes != NULL && model->flushes->ticket < oldest) {
        struct model_request *flush = model->flushes;
        model->flushes = flush->next;
        answer(model, flush, now);
    }
}

/* Counts in what an idle head has read since its last transfer. */
static void read_ahead(struct model *model, uint64_t now)
{
    const struct model_spec *spec = model->spec;
    if (!model->reading_ahead || model->busy)
        return;
    double passed =
        (double)(now - model->free_at) * (double)spec->track_bytes / (double)spec->rotation;
    model->buffer_end = min_u64(model->head + (uint64_t)passed, model->buffer_limit);
    model->reading_ahead = model->buffer_end < model->buffer_limit;
}

static bool read_from_memory(struct model *model, const struct model_request *read)
{
    uint64_t end = read->offset + read->bytes;
    if (read->offset >= model->buffer_start && end <= model->buffer_end) {
        model->buffer_limit = max_u64(model->buffer_limit, end + model->spec->read_ahead_bytes);
        model->buffer_start = read->offset;
        return true;
    }
    for (unsigned i = 0; i < model->extent_count; i++)
        if (read->offset >= model->extents[i].start && end <= model->extents[i].end)
            return true;
    return false;
}

/* Works out the positioning, and keeps the better job. `rolling`: a transfer has just ended. */
static void consider(const struct model *model, struct job job, struct job *best, bool rolling,
                     uint64_t now)
{
    const struct model_spec *spec = model->spec;
    struct model_move *move = &job.move;
    uint64_t end = move->offset + move->bytes;

    if (best->awaited && !job.awaited)
        return;
    move->from = model->head - (model->head > 0);
    if (!move->writing && model->reading_ahead && move->offset >= model->buffer_start &&
        move->offset <= model->buffer_limit && end > model->buffer_end) {
        struct model_move skipped = {.offset = model->buffer_end};
        move->offset = max_u64(move->offset, model->buffer_end);
        move->bytes = end - move->offset;
        skipped.bytes = move->offset - skipped.offset;
        job.positioning = skipped.bytes > 0 ? spec->mechanics->transfer(spec, &skipped) : 0;
    } else if (!(spec->streams && rolling && move->offset == model->head)) {
        job.positioning = spec->mechanics->position(spec, move, now);
    }
    bool sooner = spec->in_order ? job.ticket < best->ticket : job.positioning < best->positioning;
    if (best->ticket == 0 || job.awaited != best->awaited || sooner)
        *best = job;
}

/* The ticket is 0 if there is nothing to do. */
static struct job choose_job(const struct model *model, bool rolling, uint64_t now)
{
    struct job best = {0};
    uint64_t last_flush = 0;

    for (const struct model_request *flush = model->flushes; flush != NULL; flush = flush->next)
        last_flush = flush->ticket;
    for (struct model_request *request = model->queued; request != NULL; request = request->next) {
        struct job job = {.request = request, .ticket = request->ticket, .awaited = true};
        job.move = (struct model_move){.offset = request->offset,
                                       .bytes = request->bytes,
                                       .writing = request->operation != MODEL_READ};
        consider(model, job, &best, rolling, now);
    }
    for (unsigned i = 0; i < model->extent_count; i++) {
        const struct extent *extent = &model->extents[i];
        struct job job = {
            .extent_index = i, .ticket = extent->ticket, .awaited = extent->ticket < last_flush};
        job.move = (struct model_move){
            .offset = extent->start, .bytes = extent->end - extent->start, .writing = true};
        consider(model, job, &best, rolling, now);
    }
    return best;
}

static void start_job(struct model *model, bool rolling, uint64_t now)
{
    const struct model_spec *spec = model->spec;
    struct job job = choose_job(model, rolling, now);
    if (job.ticket == 0)
        return;

    uint64_t duration = job.positioning + spec->mechanics->transfer(spec, &job.move);
    model->busy = true;
    model->free_at = now + duration;
    model->head = job.move.offset + job.move.bytes;
    model->totals.busy_time += duration;
    model->reading_ahead = !job.move.writing && spec->read_ahead_bytes > 0;
    if (job.request == NULL) {
        model->leaving = remove_extent(model, job.extent_index);
        return;
    }
    if (model->reading_ahead) {
        /* Only what follows is buffered: the request's own data is not there until it ends. */
        model->buffer_start = model->buffer_end = model->head;
        model->buffer_limit = model->head + spec->read_ahead_bytes;
    }
    take_out(&model->queued, job.request);
    answer(model, job.request, model->free_at);
}

/* Plays out all that the head finishes by `now`, each step at its own time. */
static void advance(struct model *model, uint64_t now)
{
    while (model->busy && model->free_at <= now) {
        uint64_t then = model->free_at;
        model->busy = false;
        model->cached_bytes -= model->leaving.end - model->leaving.start;
        model->leaving = (struct extent){0};
        answer_flushes(model, then);
        admit_writes(model, then);
        start_job(model, true, then);
    }
}

static void submit_to_rotating(struct model *model, struct model_request *request, uint64_t now)
{
    advance(model, now);
    read_ahead(model, now);
    request->ticket = ++model->tickets;
    if (request->operation == MODEL_FLUSH) {
        append(&model->flushes, request);
        answer_flushes(model, now);
    } else if (request->operation == MODEL_WRITE && model->spec->cache_extents > 0) {
        append(&model->blocked, request);
        admit_writes(model, now);
    } else if (request->operation == MODEL_READ && read_from_memory(model, request)) {
        answer(model, request, now);
    } else {
        append(&model->queued, request);
    }
    if (!model->busy)
        start_job(model, false, now);
}

static void submit_to_flash(struct model *model, struct model_request *request, uint64_t now)
{
    const struct model_spec *spec = model->spec;
    if (request->operation == MODEL_FLUSH) {
        answer(model, request, now + spec->flush_latency);
        return;
    }
    uint64_t transfer = request->bytes * SECOND / spec->bytes_per_second;
    model->free_at = max_u64(model->free_at, now) + transfer;
    model->totals.busy_time += transfer;

    uint64_t latency = 0;
    if (request->operation == MODEL_READ)
        latency = spec->read_latency;
    else if (request->operation == MODEL_WRITE_FUA)
        latency = spec->flush_latency;
    answer(model, request, model->free_at + latency);
}

void model_count(struct model_totals *totals, const struct model_request *request)
{
    if (request->operation == MODEL_READ) {
        totals->reads++;
        totals->read_bytes += request->bytes;
    } else if (request->operation != MODEL_FLUSH) {
        totals->writes++;
        totals->written_bytes += request->bytes;
    }
    totals->flushes += request->operation == MODEL_FLUSH || request->operation == MODEL_WRITE_FUA;
}

void model_submit(struct model *model, struct model_request *request, uint64_t now)
{
    model_count(&model->totals, request);
    if (model->spec->mechanics != NULL)
        submit_to_rotating(model, request, now);
    else
        submit_to_flash(model, request, now);
}

uint64_t model_next_event(const struct model *model)
{
    uint64_t next = model->done != NULL ? model->done->done_at : NEVER;
    if (model->queued != NULL || model->blocked != NULL || model->flushes != NULL)
        next = min_u64(next, model->free_at);
    return next;
}

struct model_request *model_collect(struct model *model, uint64_t now)
{
    advance(model, now);
    struct model_request *request = model->done;
    if (request == NULL || request->done_at > now)
        return NULL;
    model->done = request->next;
    return request;
}

uint64_t model_serve(struct model *model, enum model_operation operation, uint64_t offset,
                     uint64_t bytes, uint64_t now)
{
    struct model_request request = {.operation = operation, .offset = offset, .bytes = bytes};

    assert(model_next_event(model) == NEVER);
    model_submit(model, &request, now);
    while (model_collect(model, now) == NULL)
        now = model_next_event(model);
    return request.done_at;
}

struct model_totals model_totals(const struct model *model)
{
    return model->totals;
}
