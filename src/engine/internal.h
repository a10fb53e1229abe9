/* The engine's parts, for its own files. base/context.h explains the mutex. */
#ifndef DCD_ENGINE_INTERNAL_H
#define DCD_ENGINE_INTERNAL_H

#include <inttypes.h>

#include "base/error.h"
#include "engine/engine.h"
#include "log/log.h"
#include "volume/volume.h"

#define WORKER_COUNT 6

/* What comes and goes with a cache. */
struct parts {
    struct log *log;
    struct cache *cache;
    struct destager *destager; /* these two are NULL with ENGINE_INSPECT */
    struct readcache *readcache;
};

/* Once it has started, only a job changes it, and holds the mutex for that. */
struct engine {
    struct context context;
    struct backing *backing;  /* NULL if only the cache is inspected */
    struct volume *volume;    /* NULL with ENGINE_INSPECT */
    struct parts parts;       /* all NULL if there is no cache */
    unsigned own_allocations; /* those of the parts come after these */
    struct thread *workers[WORKER_COUNT];

    enum engine_job job;
    uint64_t era;             /* counts the caches that have left */
    unsigned drain_polls;     /* that are waiting inside the destager */
    struct settings settings; /* as last given; the context's follow unless parts are being made */
    bool makes_parts;
    bool has_mirror; /* it should have one */
    bool gave_up;    /* an earlier server went on without its cache, which had failed */

    struct handover *handover;
    struct notebook *notebook;
    unsigned flags;
    _Atomic uint64_t size;
    struct log_damage damage;
    bool superblock_damaged, stopped_normally;
    enum standing standing[SIDES];
    struct membership member; /* as it was found */
    enum identity identity;
    bool other_disk, disk_known;
    enum note_kind note; /* of the last run */
};

static inline bool engine_is_read_only(const struct engine *engine)
{
    return engine->flags & (ENGINE_INSPECT | ENGINE_READ_ONLY);
}

/* While it is being opened: whether another server has answered this disk's clients before. */
static inline bool engine_is_successor(const struct engine *engine)
{
    return handover_has(engine->handover, HANDOVER_SERVED);
}

static inline const char *cache_name(const struct engine *engine)
{
    return engine->context.leader->device->name;
}

static inline const char *data_name(const struct engine *engine)
{
    return engine->context.data.device->name;
}

/* create.c */
int choose_geometry(const struct engine_setup *setup, struct geometry *geometry,
                    struct dcd_error *error);

/* Formats one side as unfinished. A copy of the log `own_id`, which may be NULL, is not spared. */
int format_unfinished(const struct engine_setup *setup, enum side side,
                      const struct geometry *geometry, const uint8_t *own_id, unsigned flags,
                      const struct observer *observer, struct dcd_error *error);

/* pairing.c */
/* Before the log is read: looks for a note of the cache's failure. */
int pairing_read_note(const struct engine_setup *setup, const struct superblock *super,
                      enum note_kind *kind, struct dcd_error *error);
/* Finds out which data disk this is. */
WAITS int pairing_examine(struct engine *engine, struct dcd_error *error);
/* The same before the log is read. Refuses any disk but the last server's. */
WAITS int pairing_examine_as_successor(struct engine *engine, struct dcd_error *error);
/* Refuses a data disk that does not match, unless nothing is dirty. */
int pairing_check(const struct engine *engine, struct dcd_error *error);
/* The new run is on record: gives the warnings that are due, and removes the note. */
WAITS void pairing_conclude(struct engine *engine);

/* remove.c: drops the parts, which hold nothing dirty. Their memory is the caller's to release. */
WAITS void go_on_alone(struct engine *engine);

/* All the rest is called without the mutex. */

/* choice.c */

/* The cache that may serve a disk, and the one that it replaced, by short_id. Either may be 0. */
struct choice {
    uint32_t cache, replaced;
};

#define NO_CHOICE ((struct choice){0, 0})

int choice_read(const struct engine_setup *setup, struct choice *choice, struct dcd_error *error);
/* Gives -ESTALE if that is not the one. `cache_id` is NULL for no cache. */
int choice_check(const struct engine_setup *setup, struct choice choice, const uint8_t *cache_id,
                 struct dcd_error *error);
int choice_write(struct notebook *notebook, const struct device *disk, struct choice choice);
/* The same for a replace. It does without notes, but fails if an old one stays in the way. */
int choice_change(const struct engine *engine, struct choice choice, struct dcd_error *error);

/* open.c */
void engine_free(struct engine *engine);
/* Gives up with the cause for -ENOMEM. */
int refuse_for_memory(const struct settings *settings, const struct geometry *geometry,
                      struct dcd_error *error);

/* parts.c: the steps of making them, in order. They give -ENOMEM, and may hold the mutex or not. */
int parts_create(struct engine *engine, struct parts *parts, const struct found_superblock *found);
int parts_activate(struct engine *engine, struct parts *parts);
int parts_equip(struct engine *engine, struct parts *parts);
/* With the mutex, while no request or worker runs. NULL is for no cache. */
void parts_install(struct engine *engine, const struct parts *parts);

/* lifecycle.c */
/* Starts those that are needed and do not run. */
int workers_start(struct engine *engine, struct dcd_error *error);
void workers_stop(struct engine *engine);
/* With the mutex: gives the parts the settings. */
void settings_apply(struct engine *engine);

#endif
