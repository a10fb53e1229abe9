/* When a hard disk finishes each request. Its platter turns with the clock. */
#include <linux/module.h>

#include "modeldisk.h"

#define CACHE_BYTES (32ULL << 20)
/* The drive puts off an extent that nobody waits for, but only for so long. */
#define LONGEST_DELAY (2000 * MS)
#define UNAWAITED_PENALTY (1000 * MS)

static unsigned rpm = 7200, track_kib = 1536, skew_us, command_us;
module_param(rpm, uint, 0444);
module_param(track_kib, uint, 0444);
module_param(skew_us, uint, 0444);    /* how much later each track begins than the one before */
module_param(command_us, uint, 0444); /* before the disk acts on a request */

static u64 turn, track_bytes;

/* How long after angle 0 the byte would pass the head in one endless read from the disk's start. */
static u64 passing(u64 offset)
{
    return offset / track_bytes * (turn + skew_us * US) + offset % track_bytes * turn / track_bytes;
}

/* When the head could start on the job, were it free at `time`. */
static u64 reach(const struct spindle *spindle, const struct job *job, u64 time)
{
    u64 tracks = abs((s64)(job->offset / track_bytes - spindle->head / track_bytes));

    if (job->offset == spindle->head && job->write == spindle->last_was_write) {
        if (!job->write)
            return max(spindle->free_at, time - turn); /* one track of read-ahead */
        if (job->arrived <= spindle->free_at)
            return time;
    }
    if (tracks)
        time += MS + 14 * US * int_sqrt(tracks * track_bytes / (spindle->size / 1000000));
    return time + (passing(job->offset) % turn + turn - time % turn) % turn;
}

static struct job *extent_continued_by(struct spindle *spindle, const struct job *write)
{
    struct job *extent;

    list_for_each_entry (extent, &spindle->media, link)
        if (extent->write && extent->offset + extent->bytes == write->offset &&
            extent->bytes < 2 * track_bytes)
            return extent;
    return NULL;
}

/* A write is answered as soon as the write cache takes it. */
static void admit_writes(struct spindle *spindle, u64 time)
{
    while (!list_empty(&spindle->waiting) && !list_empty(&spindle->spare) &&
           spindle->cached_bytes < CACHE_BYTES) {
        struct job *job = list_first_entry(&spindle->waiting, struct job, link);
        struct job *extent = extent_continued_by(spindle, job);

        list_del(&job->link);
        spindle->cached_bytes += job->bytes;
        if (extent) {
            extent->bytes += job->bytes;
        } else {
            extent = list_first_entry(&spindle->spare, struct job, link);
            list_del(&extent->link);
            *extent = *job;
            extent->request = NULL;
            list_add_tail(&extent->link, &spindle->media);
        }
        reply_at(spindle->replies, job, max(time, job->arrived));
    }
}

static bool owes_writes_to(const struct spindle *spindle, const struct job *flush)
{
    const struct job *job = spindle->active;

    if (job && job->write && job->order <= flush->order)
        return true;
    list_for_each_entry (job, &spindle->media, link)
        if (job->write && job->order <= flush->order)
            return true;
    return false;
}

static struct job *first_flush(struct spindle *spindle)
{
    return list_first_entry_or_null(&spindle->flushes, struct job, link);
}

/* Shortest positioning time, and awaited work first. */
static void start_next(struct spindle *spindle, u64 time)
{
    struct job *flush = first_flush(spindle), *job, *best = NULL;
    u64 best_at = 0, best_score = U64_MAX;

    list_for_each_entry (job, &spindle->media, link) {
        u64 at = reach(spindle, job, max(time, job->arrived));
        bool awaited = job->request || (flush && job->order <= flush->order) ||
                       time > job->arrived + LONGEST_DELAY;
        u64 score = at + (awaited ? 0 : UNAWAITED_PENALTY);

        if (score < best_score) {
            best = job;
            best_at = at;
            best_score = score;
        }
    }
    if (!best)
        return;
    list_del(&best->link);
    spindle->active = best;
    spindle->head = best->offset + best->bytes;
    spindle->free_at = best_at + passing(spindle->head) - passing(best->offset);
    spindle->last_was_write = best->write;
}

u64 spindle_advance(struct spindle *spindle, u64 time)
{
    struct job *job;

    admit_writes(spindle, time);
    if (!spindle->active)
        start_next(spindle, time);
    while ((job = spindle->active) && spindle->free_at <= time) {
        spindle->active = NULL;
        if (job->write) {
            spindle->cached_bytes -= job->bytes;
            list_add(&job->link, &spindle->spare);
        } else {
            reply_at(spindle->replies, job, time);
        }
        admit_writes(spindle, time);
        start_next(spindle, spindle->free_at);
    }
    while ((job = first_flush(spindle)) && !owes_writes_to(spindle, job)) {
        list_del(&job->link);
        reply_at(spindle->replies, job, max(time, job->arrived));
    }
    return spindle->active ? spindle->free_at : U64_MAX;
}

void spindle_submit(struct spindle *spindle, struct job *job, bool flush)
{
    spindle->order += job->write;
    job->order = spindle->order;
    job->arrived += command_us * US;
    if (!flush) {
        list_add_tail(&job->link, job->write ? &spindle->waiting : &spindle->media);
        return;
    }
    /* A flush covers only the writes that have been answered. */
    if (!list_empty(&spindle->waiting))
        job->order = list_first_entry(&spindle->waiting, struct job, link)->order - 1;
    list_add_tail(&job->link, &spindle->flushes);
}

int spindle_init(struct spindle *spindle, u64 size, struct list_head *replies)
{
    if (!rpm || !track_kib)
        return -EINVAL;
    turn = 60000 * MS / rpm;
    track_bytes = track_kib * 1024ULL;

    spindle->size = size;
    spindle->replies = replies;
    INIT_LIST_HEAD(&spindle->waiting);
    INIT_LIST_HEAD(&spindle->media);
    INIT_LIST_HEAD(&spindle->flushes);
    INIT_LIST_HEAD(&spindle->spare);
    for (int i = 0; i < CACHE_EXTENTS; i++)
        list_add(&spindle->extents[i].link, &spindle->spare);
    return 0;
}
