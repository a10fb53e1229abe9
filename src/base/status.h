/* A report on an engine. Each part fills in what it knows. */
#ifndef DCD_BASE_STATUS_H
#define DCD_BASE_STATUS_H

#include "base/counters.h"
#include "base/settings.h"

#define HIT_CURVE_POINTS 32

/* The share of written blocks that a hot zone of each size would absorb. */
struct hit_curve {
    unsigned count;
    uint64_t bytes[HIT_CURVE_POINTS];
    double hits[HIT_CURVE_POINTS];
    uint64_t knee_bytes;
};

/* What a scrub has read, and what came of the bad blocks among that. */
struct scrub_totals {
    uint64_t read_bytes;
    uint64_t mended_bytes;  /* from the other copy */
    uint64_t dropped_bytes; /* clean, so the data disk serves them */
    uint64_t lost_bytes;    /* dirty, with no good copy */
};

#define STATUS_MAP_CELLS 256

/* What a start finds on the device of a cache or a mirror. */
enum standing {
    STANDING_NONE,    /* no such device is named */
    STANDING_MISSING, /* it cannot be read, or holds no copy of the log */
    STANDING_OUT_OF_DATE,
    STANDING_UNFINISHED,
    STANDING_CURRENT
};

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
    enum standing cache_standing, mirror_standing;
    bool had_partner, mirror_lagged; /* in the last run: the log had two copies; one lagged */
    bool read_only;
    bool hidden_damage; /* true only with ENGINE_INSPECT: a lost record hides what it held */

    bool has_cache;      /* false with cache=none */
    bool cache_failed;   /* it is missing, or takes no more writes */
    bool cache_given_up; /* and writes go on without it: to the mirror, if that works */
    bool cache_failing, data_failing; /* the device has lately failed a request */
    bool cache_stalled, data_stalled; /* it has left one unanswered for `stall-timeout` */
    bool cache_withholds;             /* `refused_bytes` are not the data disk's fault */
    bool data_away;                   /* the remote data disk is not connected */
    bool flushes_failing;   /* bypassed data may be lost, so flushes fail until a restart */
    uint64_t refused_bytes; /* dirty data that could not be destaged */
    uint64_t lost_bytes;    /* dirty data that is damaged in the cache */

    bool has_mirror;                     /* it should have one */
    bool mirror_failed;                  /* that is missing, or was dropped */
    bool mirror_failing, mirror_stalled; /* as for the others */
    bool cache_filling, mirror_filling;  /* it is being brought up to date from the other copy */
    uint64_t fill_left_bytes;
    uint64_t mirror_bytes, mirror_lag;
    uint64_t mirror_behind; /* for how long a commit has been on the cache alone */
    bool replacing, scrubbing;

    uint64_t uptime;
    uint64_t dirty_bytes;       /* live data not yet on the data disk */
    uint64_t dirty_zero_bytes;  /* the part of it that is zeroed ranges */
    uint64_t dirty_space_bytes; /* the cache space that it takes, which the watermarks measure */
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

#endif
