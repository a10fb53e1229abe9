/*
 * The engine puts the parts together as one cached disk, on any two devices, in any environment.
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
    struct device *data; /* may be NULL with ENGINE_INSPECT */
    struct device *cache;
    struct settings settings;
    struct notebook *notebook; /* without one, writes cannot go on once a dirty cache has failed */
    /* Opened, or NULL. If it says that the cache was given up, only its name and size are used. */
    struct handover *handover;
    uint64_t restarts; /* for the status */
};

enum cache_content {
    CONTENT_BLANK,  /* no signature, and zeroes in the first and last MiB */
    CONTENT_DCD,    /* a dcd cache, of any version, even a damaged one */
    CONTENT_FOREIGN /* anything else */
};

int engine_identify(struct env *env, struct device *device, enum cache_content *content);

/*
 * Takes DCD_FORCE and DCD_DISCARD_DIRTY. The engine can work with as few as 16 segments, which
 * keeps simulations quick; the 16 MiB minimum is the caller's to enforce.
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
