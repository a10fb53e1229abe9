/* All that sets one simulated run apart from another: the devices, the options and the load. */
#ifndef DCD_TESTS_SIM_SCENARIO_H
#define DCD_TESTS_SIM_SCENARIO_H

#include "base/settings.h"
#include "sim/sim.h"

#define MAX_CLIENTS 6

enum layout {
    TWO_DISKS,
    ONE_DISK,
    REMOTE_DATA
};

enum mirror_place {
    NO_MIRROR,
    MIRROR_ON_OWN_DISK,
    MIRROR_ON_DATA_DISK /* only with TWO_DISKS */
};

enum request {
    REQUEST_WRITE,
    REQUEST_WRITE_LARGE,
    REQUEST_WRITE_BYTES,
    REQUEST_WRITE_STREAM,
    REQUEST_READ,
    REQUEST_READ_STREAM,
    REQUEST_ZERO,
    REQUEST_TRIM,
    REQUEST_FLUSH,
    REQUEST_PREFETCH,
    REQUEST_EXTENT,
    REQUEST_DRAIN,
    REQUEST_RECONFIGURE,
    REQUEST_REST,
    REQUEST_OUTAGE,
    REQUEST_COUNT
};

struct scenario {
    uint64_t seed;
    struct settings settings;

    enum layout layout;
    enum mirror_place mirror;
    uint64_t data_bytes, cache_bytes;
    uint64_t spare_bytes[2]; /* of blank disks, for a replace */
    uint32_t data_block_bytes, cache_block_bytes;
    bool zeroes_fast, can_discard;
    bool learns;       /* which sectors to watch. Their flushes could hide a missing one */
    bool has_notebook; /* so that writes can go on after the cache has failed */
    bool supervised;   /* the server has a handover, and a successor if it dies */
    bool rots;         /* the test damages the cache, so a check may find fault with it */
    bool collides;     /* all that clients write has one CRC-32C, as data that holds its own does */
    uint64_t data_latency, cache_latency;
    unsigned slow_percent, preempt_percent;

    unsigned clients, fua_percent;
    unsigned weights[REQUEST_COUNT];
    uint64_t hot_offset, hot_bytes; /* most requests fall here */
};

/* Anything that the engine supports. */
struct scenario scenario_random(uint64_t seed);
/*
 * For a scripted test: two disks with 512-byte sectors, durable write-back, and nothing bypassed,
 * cached for reading or destaged unless it must be. The seed picks the policy and the timing.
 */
struct scenario scenario_plain(uint64_t seed);

/* Adds a mirror, with or without a lag. */
void scenario_add_mirror(struct scenario *scenario);

/* Draws anew the settings that can change while the disk is served; or all but the format's. */
void settings_shuffle_live(struct settings *settings, struct random *random);
void settings_shuffle(struct settings *settings, struct random *random);

void scenario_print(const struct scenario *scenario);

#endif
