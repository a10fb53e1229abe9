/* The options that steer the engine, parsed. Sizes are in bytes and times in nanoseconds. */
#ifndef DCD_BASE_SETTINGS_H
#define DCD_BASE_SETTINGS_H

#include <stdbool.h>
#include <stdint.h>

#define SETTING_OFF UINT64_MAX
#define SETTING_AUTO (UINT64_MAX - 1)

enum flush_kind {
    FLUSH_DURABLE,
    FLUSH_ORDERED,
    FLUSH_ALWAYS
};
enum write_mode {
    MODE_WRITEBACK,
    MODE_WRITETHROUGH
};
enum exit_action {
    EXIT_DRAIN,
    EXIT_KEEP
};
enum cache_kind {
    CACHE_KIND_AUTO,
    CACHE_KIND_SSD,
    CACHE_KIND_HDD
};
enum read_cache {
    READ_CACHE_AUTO,
    READ_CACHE_ON,
    READ_CACHE_OFF
};

enum policy_kind {
    POLICY_LRU,
    POLICY_LST,
    POLICY_STF,
    POLICY_STACK,
    POLICY_FIFO,
    POLICY_LIFO,
    POLICY_LEAST_VALID,
    POLICY_WOW,
    POLICY_COUNT
};

struct settings {
    /* These can change while the disk is served. */
    enum policy_kind policy;
    uint64_t hot_size;      /* or AUTO */
    uint64_t high_water;    /* percent */
    uint64_t low_water;     /* percent, at most high_water */
    uint64_t idle;          /* or AUTO, OFF */
    uint64_t max_dirty_age; /* or OFF */
    uint64_t bypass;        /* or OFF */
    enum read_cache read_cache;
    enum write_mode mode;
    enum exit_action on_exit;
    uint64_t commit_interval;
    uint64_t stall_timeout;

    /* These need a restart. */
    enum flush_kind flush;
    uint64_t track_size; /* or AUTO; a multiple of 4 KiB, up to 1 GiB */
    enum cache_kind cache_kind;
    uint64_t destage_buffer;
    uint64_t dirty_limit;  /* or AUTO: as much as the cache can hold */
    uint64_t log_gap;      /* or AUTO, OFF; a multiple of 4 KiB */
    uint64_t mirror_lag;   /* or AUTO */
    uint64_t segment_size; /* or AUTO; a power of two, 32 KiB to 4 MiB. Only formatting reads it */
};

#endif
