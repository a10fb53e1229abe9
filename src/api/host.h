/* All that an engine stands on: the environment and the two devices, opened and claimed. */
#ifndef DCD_API_HOST_H
#define DCD_API_HOST_H

#include "api/cache_file.h"
#include "api/succession.h"
#include "engine/engine.h"
#include "io/claim.h"
#include "io/host_notebook.h"

enum host_access {
    HOST_INSPECT, /* read, and the data disk need not be named */
    HOST_READ,
    HOST_WRITE,
    HOST_CREATE /* write, and make the cache file if it is missing */
};

struct host {
    struct dcd_options options;
    struct engine_setup setup;
    struct observer observer;
    struct claim claim;
    struct image_file image;
    struct host_notebook notebook;
    struct succession succession;
    struct device absent_cache; /* stands in for one that an earlier server gave up */
    enum cache_origin origin;
    int uring_refusal; /* why io=auto came to plain calls, or 0 */
};

/* Changes no byte of an existing device. Call host_close even if it fails. */
int host_open(struct host *host, const struct dcd_options *options, enum host_access access,
              struct dcd_error *error);
/* Also removes a cache file that host_open made, unless host_accept came between. */
void host_close(struct host *host);

/* What the options ask of engine_open, for an engine that is not just inspected. */
unsigned host_engine_flags(const struct host *host);
/* Refuses an engine that would not fit. */
int host_check_memory(const struct host *host, bool formatted_anew, struct dcd_error *error);
/* Nothing was refused: keeps a new cache file, and gives the warnings that the devices call for. */
void host_accept(struct host *host);

/* Before a fork, and after it. */
void host_rest(struct host *host);
int host_wake(struct host *host, struct dcd_error *error);

#endif
