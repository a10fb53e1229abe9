/*
 * The engine: one cached disk, on any two devices, in any environment. dcd.h is this plus real
 * devices; the simulator is this plus modelled ones. Flags and callbacks are those of dcd.h.
 */
#ifndef DCD_ENGINE_ENGINE_H
#define DCD_ENGINE_ENGINE_H

#include "base/counters.h"
#include "base/device.h"
#include "base/env.h"
#include "base/notebook.h"
#include "base/settings.h"
#include "dcd.h"
#include "handover/handover.h"
#include "policy/policy.h"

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

/* Hears of a long job. Either function may be NULL, and so may the whole. */
struct observer {
    dcd_progress_fn *progress;
    void *progress_context;
    dcd_damage_fn *damage;
    void *damage_context;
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
int engine_prefetch(struct engine *engine, uint64_t bytes, uint64_t offset);
int engine_extent(struct engine *engine, uint64_t bytes, uint64_t offset, uint64_t *length,
                  unsigned *kind);

int engine_drain(struct engine *engine, const struct observer *observer, struct dcd_error *error);

/* The rest never waits for a device, so the event loop may call it. */

struct drain {
    uint64_t ticket;
    uint64_t done_bytes, total_bytes;
    uint64_t destaged_before;
};

/* Follow with engine_drain_poll until it gives other than -EINPROGRESS, or engine_drain_cancel. */
void engine_drain_begin(struct engine *engine, struct drain *drain);
/* On failure, names the ranges that stay dirty to `observer`, which must not call the engine. */
int engine_drain_poll(struct engine *engine, struct drain *drain, const struct observer *observer,
                      struct dcd_error *error);
void engine_drain_cancel(struct engine *engine, struct drain *drain);

/* Takes those of the settings that can change while the disk is served. */
void engine_reconfigure(struct engine *engine, const struct settings *settings);

#define STATUS_MAP_CELLS 256

struct engine_status {
    struct settings settings; /* as given; what `auto` came to is below */
    uint64_t track_bytes, hot_bytes, gap_bytes;
    bool cache_rotates, read_cache_on;

    uint32_t format_version;
    uint8_t cache_id[16];
    uint64_t data_bytes, cache_bytes, segment_bytes, segment_count;
    bool stopped_normally;  /* the last time */
    bool data_disk_matches; /* false only with ENGINE_INSPECT */
    bool data_disk_known;   /* the cache had served this very disk, unchanged since */
    bool read_only;
    bool hidden_damage; /* true only with ENGINE_INSPECT: a lost record hides what it held */

    bool cache_failed;                /* it takes no more writes until a restart */
    bool cache_given_up;              /* and writes go on without it */
    bool cache_failing, data_failing; /* the device has lately failed a request */
    bool cache_stalled, data_stalled; /* it has left one unanswered for `stall-timeout` */
    bool cache_withholds;             /* `refused_bytes` are not the data disk's fault */
    bool data_away;                   /* the remote data disk is not connected */
    bool flushes_failing;   /* bypassed data may be lost, so flushes fail until a restart */
    uint64_t refused_bytes; /* dirty data that could not be destaged */
    uint64_t lost_bytes;    /* dirty data that is damaged in the cache */

    uint64_t uptime;
    uint64_t dirty_bytes;       /* live data not yet on the data disk */
    uint64_t dirty_zero_bytes;  /* the part of it that is zeroed ranges */
    uint64_t dirty_space_bytes; /* the cache space that it takes, which the marks measure */
    uint64_t dirty_limit_bytes; /* the most space that it may take */
    uint64_t oldest_dirty_age;  /* to the second; counted from the start, at most */
    uint64_t drain_time;        /* an estimate, or NEVER if nothing was destaged yet */
    uint64_t clean_bytes, hot_clean_bytes;
    bool destaging, draining;

    /* The ring, in bytes from its start, and each cell's dirty and clean share, from 0 to 255. */
    uint64_t ring_head, ring_tail, ring_used;
    uint8_t map_dirty[STATUS_MAP_CELLS], map_clean[STATUS_MAP_CELLS];

    struct hit_curve hit_curve;
    struct counters counters;
};

void engine_status(struct engine *engine, struct engine_status *status);

/* For tests: compares all tables and counts. Gives NULL, or the rule that is broken. */
const char *engine_audit(struct engine *engine);

#endif
