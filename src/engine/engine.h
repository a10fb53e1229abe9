/*
 * The engine puts the parts together as one cached disk, on any devices, in any environment.
 * dcd.h is this plus real devices; the simulator is this plus modelled ones. Flags and callbacks
 * are those of dcd.h.
 */
#ifndef DCD_ENGINE_ENGINE_H
#define DCD_ENGINE_ENGINE_H

#include "destage/destage.h"

struct engine;

/* The caller keeps the environment and the devices, which outlive the engine. */
struct engine_setup {
    struct env *env;
    struct device *data;   /* may be NULL with ENGINE_INSPECT */
    struct device *cache;  /* or NULL, to serve the data disk alone */
    struct device *mirror; /* or NULL. A copy that is missing is a device that fails */
    struct settings settings;
    struct notebook *notebook; /* without one, writes cannot go on once a dirty cache has failed */
    /* Opened, or NULL. A device that it calls given up or dropped is used only for its name. */
    struct handover *handover;
    uint64_t restarts; /* for the status */
};

enum cache_content {
    CONTENT_BLANK,  /* no signature, and zeroes in the first and last MiB */
    CONTENT_DCD,    /* a dcd cache, of any version, even a damaged one */
    CONTENT_FOREIGN /* anything else */
};

int engine_identify(struct env *env, struct device *device, enum cache_content *content);

/* Only because the cache is blank, as with create=true. Refused while the disk needs another. */
#define ENGINE_IN_PASSING 0x2000U

/*
 * Takes that, DCD_FORCE and DCD_DISCARD_DIRTY. The engine can work with as few as 16 segments,
 * which keeps simulations quick; the 16 MiB minimum is the caller's to enforce.
 */
int engine_format(const struct engine_setup *setup, unsigned flags, const struct observer *observer,
                  struct dcd_error *error);

/*
 * The memory that engine_open will allocate, near enough: for the cache that the device holds or,
 * if it holds none or `formatted_anew`, for the one that engine_format would make.
 */
uint64_t engine_memory_needed(const struct engine_setup *setup, bool formatted_anew);

/* Writes nothing, and tolerates damage and the wrong data disk. For status and check only. */
#define ENGINE_INSPECT 0x100U
/* Serves reads, and neither writes nor flushes a device. Changes give -EROFS. */
#define ENGINE_READ_ONLY 0x200U
/* Refuses what is plainly another data disk even if nothing is dirty, where it would warn. */
#define ENGINE_REFUSE_OTHER_DISK 0x400U
/* Watches only headers: for simulations whose data is blank, or that extra I/O would blur. */
#define ENGINE_LEARN_NOTHING 0x800U

/* Starts although one copy of a mirrored log is missing. */
#define ENGINE_DEGRADED 0x1000U

/*
 * Recovers the log; starts no thread. Takes those, DCD_ACCEPT_LOSS and DCD_ACCEPT_DISK. With a
 * handover, it gives -ENOTRECOVERABLE if no later attempt could vouch for every answered write.
 */
int engine_open(const struct engine_setup *setup, unsigned flags, struct engine **opened,
                struct dcd_error *error);
int engine_start(struct engine *engine, struct dcd_error *error);
/* Frees the engine whatever happens. It drains only if it was started. */
int engine_close(struct engine *engine, const struct observer *observer, struct dcd_error *error);

/*
 * Reads all that the cache holds, on an engine that is not started. Damage gives -EUCLEAN, unless
 * the engine was opened with DCD_ACCEPT_LOSS: then it is reported and given up.
 */
int engine_check(struct engine *engine, const struct observer *observer, struct dcd_error *error);

int engine_read(struct engine *engine, void *buffer, uint64_t bytes, uint64_t offset);
int engine_write(struct engine *engine, const void *buffer, uint64_t bytes, uint64_t offset,
                 unsigned flags);
int engine_zero(struct engine *engine, uint64_t bytes, uint64_t offset, unsigned flags);
/* Where the data disk `zeroes_fast`, the whole sectors in the range read as zeroes afterwards. */
int engine_trim(struct engine *engine, uint64_t bytes, uint64_t offset, unsigned flags);
int engine_flush(struct engine *engine);
/* Begins what the next request is likely to need. Only after the environment's `ask_for_pause`. */
void engine_use_pause(struct engine *engine);
int engine_prefetch(struct engine *engine, uint64_t bytes, uint64_t offset);
int engine_extent(struct engine *engine, uint64_t bytes, uint64_t offset, uint64_t *length,
                  unsigned *kind);

int engine_drain(struct engine *engine, const struct observer *observer, struct dcd_error *error);

uint64_t engine_size(const struct engine *engine);

/* Changes while clients go on. One runs at a time, between engine_begin_job and engine_end_job. */

enum engine_job {
    JOB_NONE,
    JOB_REPLACE,
    JOB_GROW,
    JOB_SCRUB
};

/* Gives -EBUSY if another runs, and -EROFS for a change to a disk that is served read-only. */
int engine_begin_job(struct engine *engine, enum engine_job job, struct dcd_error *error);
void engine_end_job(struct engine *engine);

/* The memory that the present cache has taken, near enough. */
uint64_t engine_memory_in_use(struct engine *engine);

/* A device that is to be put in. */
struct newcomer {
    struct device *device;
    struct settings settings; /* of which segment_size, cache_kind and mirror_lag count */
    unsigned flags;           /* as for engine_format */
    bool has_mirror;          /* a cache should have one, even if that cannot be had now */
};

/*
 * A cache is replaced in three steps, and between the last two the disk has none.
 *
 * The first formats the newcomer as unfinished.
 * The second drains the old cache, finishes `successor` unless that is NULL, and retires the old
 * copies, whose devices are then free. A mirror that `stays` is left unfinished instead. After a
 * failure, the status tells whether the cache is still there.
 * The third starts on that newcomer. `mirror` is NULL, or has been through engine_prepare_mirror.
 */
int engine_prepare_cache(struct engine *engine, const struct newcomer *cache,
                         const struct observer *observer, struct dcd_error *error);
int engine_remove_cache(struct engine *engine, struct device *successor, bool mirror_stays,
                        const struct observer *observer, struct dcd_error *error);
int engine_add_cache(struct engine *engine, const struct newcomer *cache, struct device *mirror,
                     struct dcd_error *error);
/* Whether a mirror of this size and block would do for that newcomer. It touches no device. */
int engine_check_mirror(const struct newcomer *cache, const struct device *mirror,
                        struct dcd_error *error);

/* Refuses unless there is a cache that can do without its mirror. */
int engine_check_mirrorable(struct engine *engine, struct dcd_error *error);
/* The same three for a mirror. `cache` is the newcomer that it is for, or NULL for the present. */
int engine_prepare_mirror(struct engine *engine, const struct newcomer *mirror,
                          const struct newcomer *cache, const struct observer *observer,
                          struct dcd_error *error);
int engine_remove_mirror(struct engine *engine, const struct device *successor,
                         const struct observer *observer, struct dcd_error *error);
int engine_add_mirror(struct engine *engine, const struct newcomer *mirror,
                      struct dcd_error *error);
/* Returns once no copy is being filled. After -EINTR the fill goes on. */
int engine_await_fill(struct engine *engine, const struct observer *observer,
                      struct dcd_error *error);
/* Lets go of the device of a copy that has failed. Says whether the engine has none there now. */
bool engine_release(struct engine *engine, enum role role);

/* Takes up the size that the data disk's device has now. */
int engine_grow(struct engine *engine, struct dcd_error *error);
/* Gives -EUCLEAN if dirty data is damaged, and names its ranges to the observer. */
int engine_scrub(struct engine *engine, const struct observer *observer,
                 struct scrub_totals *totals, struct dcd_error *error);

/* The rest never waits for a device, so the event loop may call it. */

/* Follow with engine_drain_poll until it gives other than -EINPROGRESS, or engine_drain_cancel. */
void engine_drain_begin(struct engine *engine, struct drain *drain);
/* On failure, names the ranges that stay dirty to `observer`, which must not call the engine. */
int engine_drain_poll(struct engine *engine, struct drain *drain, const struct observer *observer,
                      struct dcd_error *error);
void engine_drain_cancel(struct engine *engine, struct drain *drain);

/* Takes those of the settings that can change while the disk is served. */
void engine_reconfigure(struct engine *engine, const struct settings *settings);

void engine_status(struct engine *engine, struct engine_status *status);

#endif
