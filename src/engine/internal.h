/* The engine's parts, for its own files. base/context.h explains the mutex. */
#ifndef DCD_ENGINE_INTERNAL_H
#define DCD_ENGINE_INTERNAL_H

#include <inttypes.h>

#include "base/error.h"
#include "engine/engine.h"
#include "log/log.h"
#include "volume/volume.h"

#define WORKER_COUNT 4

/* All but the context is fixed once the engine has started. */
struct engine {
    struct context context;
    struct log *log;
    struct cache *cache;
    struct backing *backing;   /* NULL if only the cache is inspected */
    struct destager *destager; /* these three are NULL with ENGINE_INSPECT */
    struct readcache *readcache;
    struct volume *volume;
    struct thread *workers[WORKER_COUNT];

    struct handover *handover;
    struct notebook *notebook;
    unsigned flags;
    uint64_t size;
    struct log_damage damage;
    bool superblock_damaged, stopped_normally;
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
    return engine->context.cache.device->name;
}

static inline const char *data_name(const struct engine *engine)
{
    return engine->context.data.device->name;
}

/* create.c */
int choose_geometry(const struct engine_setup *setup, struct geometry *geometry,
                    struct dcd_error *error);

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

/* open.c: called without the mutex. */
void engine_free(struct engine *engine);

#endif
