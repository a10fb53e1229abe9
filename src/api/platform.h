/* All that an engine stands on: the environment and the devices, opened and claimed. */
#ifndef DCD_API_PLATFORM_H
#define DCD_API_PLATFORM_H

#include "api/copy.h"
#include "engine/engine.h"
#include "host/host.h"
#include "host/local/local.h"
#include "succession/succession.h"

enum platform_access {
    PLATFORM_INSPECT, /* read, and the data disk need not be named */
    PLATFORM_READ,
    PLATFORM_WRITE,
    PLATFORM_CREATE, /* write, and make the files that are missing */
    PLATFORM_FORMAT  /* the same, and what the copies hold does not count */
};

struct platform {
    struct dcd_options options;
    enum platform_access access;
    struct engine_setup setup;
    struct observer observer;
    struct region data_region; /* these two only if it is local */
    struct claim *data_claim;
    struct held_copy cache, mirror;
    struct image_file image;
    struct succession succession;
    int uring_refusal; /* why io=auto came to plain calls, or 0 */
};

/* Changes no byte of an existing device. Call platform_close even if it fails. */
int platform_open(struct platform *platform, const struct dcd_options *options,
                  enum platform_access access, struct dcd_error *error);
/* Also removes a file that platform_open made, unless platform_accept came between. */
void platform_close(struct platform *platform);

/* What the options ask of engine_open, for an engine that is not just inspected. */
unsigned platform_engine_flags(const struct platform *platform);
/* Refuses an engine that would not fit, once `freed_bytes` are free too. */
int platform_check_memory(const struct platform *platform, const struct engine_setup *setup,
                          bool formatted_anew, uint64_t freed_bytes, struct dcd_error *error);
/* Nothing was refused: keeps the new files, and gives the warnings that the devices call for. */
void platform_accept(struct platform *platform);

/* Before a fork, and after it. */
void platform_rest(struct platform *platform);
int platform_wake(struct platform *platform, struct dcd_error *error);

static inline bool platform_writes(const struct platform *platform)
{
    return platform->access >= PLATFORM_WRITE;
}

static inline bool platform_data_is_local(const struct platform *platform)
{
    const char *path = platform->options.data.path;
    return path[0] && !is_nbd_uri(path);
}

/* An earlier server has served this disk, and has made the checks that can refuse it. */
static inline bool platform_is_successor(const struct platform *platform)
{
    return platform->succession.predecessors > 0;
}

#endif
