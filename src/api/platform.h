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
    PLATFORM_CREATE /* write, and make the cache file if it is missing */
};

struct platform {
    struct dcd_options options;
    struct engine_setup setup;
    struct observer observer;
    struct claim *data_claim; /* these two only if it is local */
    struct stat data_status;
    struct held_copy cache, mirror;
    struct image_file image;
    struct succession succession;
    int uring_refusal; /* why io=auto came to plain calls, or 0 */
};

/* Changes no byte of an existing device. Call platform_close even if it fails. */
int platform_open(struct platform *platform, const struct dcd_options *options,
                  enum platform_access access, struct dcd_error *error);
/* Also removes a cache file that platform_open made, unless platform_accept came between. */
void platform_close(struct platform *platform);

/* What the options ask of engine_open, for an engine that is not just inspected. */
unsigned platform_engine_flags(const struct platform *platform);
/* Refuses an engine that would not fit, once `freed_bytes` are free too. */
int platform_check_memory(const struct platform *platform, const struct engine_setup *setup,
                          bool formatted_anew, uint64_t freed_bytes, struct dcd_error *error);
/* Nothing was refused: keeps a new cache file, and gives the warnings that the devices call for. */
void platform_accept(struct platform *platform);

/* Gives the warnings that the device of a cache or a mirror calls for. */
void platform_advise(const struct platform *platform, const struct held_copy *copy);
/*
 * Claims an opened region beside all that the platform holds and `also`, which may be NULL, and
 * makes it a device that is ready for many threads.
 */
int platform_admit(struct platform *platform, struct held_copy *copy, const struct held_copy *also,
                   struct dcd_error *error);
/* The engine has let go of it. */
void platform_drop(struct platform *platform, enum role role);
/* Takes over the copy. */
void platform_keep(struct platform *platform, enum role role, struct held_copy *copy);

/* Before a fork, and after it. */
void platform_rest(struct platform *platform);
int platform_wake(struct platform *platform, struct dcd_error *error);

/* An earlier server has served this disk, and has made the checks that can refuse it. */
static inline bool platform_is_successor(const struct platform *platform)
{
    return platform->succession.predecessors > 0;
}

#endif
