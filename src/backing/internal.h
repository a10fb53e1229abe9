/* The data disk's state, for its own files. */
#ifndef DCD_BACKING_INTERNAL_H
#define DCD_BACKING_INTERNAL_H

#include "backing/backing.h"
#include "backing/sites.h"
#include "backing/watch.h"
#include "base/turn.h"

#define ROUND_READS 16U

/* Watched sectors, and what a read has found in them. */
struct sample {
    uint32_t count;
    struct watched sectors[MAX_WATCHED];
    uint32_t values[MAX_WATCHED];
    bool readable[MAX_WATCHED];
    uint8_t *bytes;
};

/* A round's read on its way, of a listed sector or else of a whole site. */
struct reading {
    struct site site;
    enum watch_rank rank;
    bool spoiled; /* by a write */
};

struct watcher {
    bool learns;
    struct sites sites;
    uint64_t wanted_at;     /* or NEVER */
    uint64_t busy_round_at; /* the earliest for a round among clients' requests */
    bool working;

    uint64_t awake_until; /* the data disk is, as far as dcd can tell */
    uint64_t refill_at;
    unsigned reads_left;

    struct survey survey;
    bool table_changed, headers_changed; /* since it was made */
    bool headers_unlisted;
    uint64_t survey_at, survey_delay;

    struct reading readings[ROUND_READS];
    size_t reading_count;
    uint8_t *bytes; /* a block for each */
};

/* A write, from its start to the end of its requests. */
struct writing {
    const struct io_request *requests;
    size_t count;
    TAILQ_ENTRY(writing) entry;
};

struct backing {
    /* Fixed once open. */
    struct context *context;
    struct device *device;
    struct cache *cache;
    struct handover *handover;
    uint64_t bytes;         /* its size when opened; a remote disk may grow */
    uint8_t *patch_block;   /* for writes smaller than the device's block */
    uint32_t zero_checksum; /* of a sector */
    void (*listener)(void *, uint64_t first, uint64_t end);
    void *listener_argument;

    struct turn writing_watched, patching, flushing, reconnecting;
    struct backing_state state;
    uint64_t writes, writes_flushed; /* counts of all that have ended */
    TAILQ_HEAD(, writing) writings;
    /* After a failed flush or a discard, a read may show what a power cut would not leave. */
    bool reads_may_mislead;

    unsigned batches_running;
    uint64_t answered_at;
    uint64_t reconnect_at, unasked_reconnect_at;
    bool warned_of_stranger;
    bool unreadable; /* it is away only since it fails the reads that would show which disk it is */
    uint32_t probes;

    struct fingerprint fingerprint;
    struct disk_label label;
    struct watchlist watches;
    struct watcher watcher;
    struct sample sample;
};

static inline bool is_remote(const struct backing *backing)
{
    return backing->device->ops->reconnect != NULL;
}

static inline bool cache_has_failed(const struct backing *backing)
{
    return backing->cache && cache_health(backing->cache).failed;
}

/* backing.c */
WAITS int backing_run(struct backing *backing, struct io_batch *batch);
WAITS int backing_survey(struct backing *backing, struct survey *survey);

/* write.c */
WAITS int write_requests(struct backing *backing, struct io_request *requests, size_t count,
                         bool even_unrecorded, bool for_client);
/* Whether a write is under way to any block of the device that these sectors lie in. */
bool write_is_under_way(const struct backing *backing, uint64_t first, uint64_t end);
/* Writes a listed sector again as it was read, unless a write has `spoiled` that. */
WAITS int write_back_as_read(struct backing *backing, uint64_t sector, void *contents,
                             const bool *spoiled);

/* reconnect.c */
void reconnect_note_result(struct backing *backing, int result);
/* A disk that answers with errors would fail a read in any case, so `to_read` gives up on it. */
WAITS int reconnect_await(struct backing *backing, bool to_read);

/* identity.c */
/* Reads one watched sector, another at each call, and says whether that went well. */
WAITS bool identity_probe(struct backing *backing);
/* Lists the sectors of tables and headers. Says whether all are listed now. */
bool identity_list_headers(struct backing *backing, const struct survey *survey);

/* watcher.c */
void watcher_init(struct backing *backing, bool learns);
/* A write has changed a listed sector. */
void watcher_note_change(struct backing *backing, const struct watch *watch);
/* Any write has ended, to these sectors. */
void watcher_spoil(struct backing *backing, uint64_t first, uint64_t end);

#endif
