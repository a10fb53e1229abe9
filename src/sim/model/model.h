/*
 * When a modelled disk answers. The model holds no data, reads no clock and takes no lock: the
 * caller supplies the time, real or virtual, which never goes back.
 *
 *     model_submit(model, request, now);
 *     sleep until model_next_event(model), or until another request comes;
 *     while ((done = model_collect(model, now)) != NULL) answer(done);
 */
#ifndef DCD_SIM_MODEL_MODEL_H
#define DCD_SIM_MODEL_MODEL_H

#include <stdbool.h>
#include <stdint.h>

#define MODEL_MAX_EXTENTS 64

struct model_spec;

/* A movement of the head. `from` is the last byte that it passed. */
struct model_move {
    uint64_t from, offset, bytes;
    bool writing;
};

/* How a rotating disk moves. Both give a duration. */
struct model_mechanics {
    /* From `now` until the first byte is under the head: overheads, seek and rotation. */
    uint64_t (*position)(const struct model_spec *, const struct model_move *, uint64_t now);
    uint64_t (*transfer)(const struct model_spec *, const struct model_move *);
};

/* Other mechanics may embed this as the first member of a larger description. */
struct model_spec {
    const char *name;
    uint64_t size;

    /* A rotating disk has mechanics, and flash has none. */
    const struct model_mechanics *mechanics;
    uint64_t rotation, track_bytes;
    uint64_t shortest_seek, longest_seek;
    unsigned cache_extents; /* with 0, a write is answered once it is on the platter */
    uint64_t cache_bytes;
    uint64_t read_ahead_bytes;
    bool streams;  /* waiting work that continues the last transfer needs no positioning */
    bool in_order; /* first come, first served, rather than by shortest positioning time */

    /* Flash. Transfers take turns, and the latencies overlap. */
    uint64_t bytes_per_second;
    uint64_t read_latency, flush_latency;
};

/* To change the size, copy one. */
extern const struct model_spec model_hdd, model_hdd5400, model_ssd;
/* One of those three, by the name "hdd", "hdd5400" or "ssd"; or NULL. */
const struct model_spec *model_find(const char *name);

enum model_operation {
    MODEL_READ,
    MODEL_WRITE,
    MODEL_WRITE_FUA,
    MODEL_FLUSH
};

/* The caller owns a request, and keeps it in place until it is collected. */
struct model_request {
    enum model_operation operation;
    uint64_t offset, bytes;
    void *context;    /* the caller's */
    uint64_t done_at; /* the result */

    /* The model's own. */
    uint64_t ticket;
    struct model_request *next;
};

struct model_totals {
    uint64_t reads, read_bytes;
    uint64_t writes, written_bytes;
    uint64_t flushes; /* a FUA write counts as a write and a flush */
    uint64_t busy_time;
};

struct model;

/* The description outlives the model. Gives NULL if there is no memory. */
struct model *model_create(const struct model_spec *spec);
void model_destroy(struct model *model);

void model_submit(struct model *model, struct model_request *request, uint64_t now);
/*
 * When to call model_collect next, which may then find nothing; NEVER if no request is waiting.
 * The disk empties its write cache meanwhile, whether it is called or not.
 */
uint64_t model_next_event(const struct model *model);
/* Gives a request that is done by `now`, the earliest first, or NULL. */
struct model_request *model_collect(struct model *model, uint64_t now);
/* For a caller with one request at a time: submits it, and gives the time at which it is done. */
uint64_t model_serve(struct model *model, enum model_operation operation, uint64_t offset,
                     uint64_t bytes, uint64_t now);

/* As of the last call. Flush first for a busy time that includes the write cache's work. */
struct model_totals model_totals(const struct model *model);
/* Counts a request as model_submit does. */
void model_count(struct model_totals *totals, const struct model_request *request);

/* The disks of Haining's study, from the figures that Ruemmler and Wilkes published for them. */

/* A seek over d cylinders takes base + factor * sqrt(d), or base + factor * d, in milliseconds. */
struct seek_curve {
    double base, factor;
};

/* It serves one request at a time, with no write cache and no read-ahead. */
struct hp_disk {
    struct model_spec spec; /* a copy with a greater size has more cylinders in the same stroke */
    uint64_t cylinders, heads;
    uint64_t first_long_seek; /* in cylinders */
    struct seek_curve short_seek, long_seek;
    uint64_t track_switch, controller, write_settle, bus_acquire;
    uint64_t bus_bytes_per_second;
};

extern const struct hp_disk hp_c2200a, hp_97560;

#endif
