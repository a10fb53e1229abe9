/* The data disk's state, for its own files. */
#ifndef DCD_BACKING_INTERNAL_H
#define DCD_BACKING_INTERNAL_H

#include "backing/backing.h"
#include "base/turn.h"

#define ROUND_READS 16U

#define FIRST_SITES 16U /* written after the start */
#define SITE_ZONES 16U  /* and the first in each part of the disk, for volumes that start later */
#define BUSY_SITES 16U  /* rewritten most */
#define EARLY_SITES (FIRST_SITES + SITE_ZONES)
#define TALLIED_SITES 256U

/* A block as a client wrote it. */
struct site {
    uint64_t sector;
    uint32_t sums[BLOCK_SECTORS]; /* of its sectors */
    uint8_t sectors;
    uint8_t changed; /* a bit for each sector that a rewrite has changed */
    uint8_t hits;
    bool has_sums;
    bool taken; /* it has been given to the watcher */
};

struct sites {
    uint64_t zone_sectors;
    uint32_t zones_seen;
    uint64_t last_end;
    struct site early[EARLY_SITES];
    unsigned early_count, first_count;
    struct site tallied[TALLIED_SITES]; /* by hash: the commonest of those that share it */
};

#define LEARNED_WATCHES 48U
/* With room for those that are retired, but still in the stored fingerprint. */
#define WATCH_CAPACITY 256U
/* A sector that clients write around the log is watched again once it has rested this long. */
#define WATCH_REST SECOND

/* In the order in which they give way. */
enum watch_rank {
    WATCH_RETIRED,
    WATCH_FORMER, /* left from the last run, or from a partition that is gone */
    WATCH_BUSY,
    WATCH_EARLY,
    WATCH_HEADER
};

struct watch {
    struct watched watched; /* it is in the fingerprint if this has a value */
    enum watch_rank rank;
    uint64_t site; /* where the block that it was learned from starts */

    /* What the last write or read has shown it to hold, if that is `known`. */
    bool known;
    uint32_t value;
    uint64_t epoch, writes; /* the epoch in which that began, and the count of writes after it */

    bool expected;        /* the destager has announced a value, and is yet to write it */
    bool unreadable;      /* since it was last written */
    uint64_t rests_until; /* after a client's write, or else 0 */
};

struct watchlist {
    struct watch table[WATCH_CAPACITY]; /* in the order of the sectors */
    uint32_t count;
    bool weakened; /* the stored fingerprint may refuse what this one accepts */
    bool unstored; /* it differs in any way */
};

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
    /* Fixed once open, but for a replace or a grow. */
    struct context *context;
    struct device *device;
    struct cache *cache;
    struct handover *handover;
    uint64_t bytes;         /* its size as served; the device may be larger */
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

static inline bool cache_is_halted(const struct backing *backing)
{
    return backing->cache && cache_health(backing->cache).halted;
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

/* sites.c */
/* A block has been logged. Says whether that has brought a site to offer. */
bool sites_note(struct sites *sites, uint64_t sector, unsigned sectors, const uint8_t *block);
/* These two give the best site that is not taken yet, or NULL. */
struct site *sites_offer_early(struct sites *sites);
struct site *sites_offer_busy(struct sites *sites);
/* How much the site that starts at this sector has lately been rewritten. */
unsigned sites_hits(const struct sites *sites, uint64_t sector);
/* Lets it be offered again. */
void sites_give_back(struct sites *sites, uint64_t sector);
/* The sector of a site that is likeliest to change. `on_disk`, its contents there, may be NULL. */
unsigned site_choose_sector(const struct site *site, const uint8_t *on_disk,
                            uint32_t zero_checksum);

/* watch.c */
struct watch *watch_find(struct backing *backing, uint64_t sector);
/* Lists a sector, or raises its rank. Gives NULL if it is being written, or there is no room. */
struct watch *watch_add(struct backing *backing, uint64_t sector, enum watch_rank rank);
void watch_retire(struct backing *backing, struct watch *watch);
/* A read, begun in this epoch, has shown what it holds. */
void watch_note_value(struct backing *backing, struct watch *watch, uint32_t value, uint64_t epoch);
bool watch_value_is_known(const struct backing *backing, const struct watch *watch);
/* Whether it has to be brought to one value, and may be now. */
bool watch_is_due(const struct backing *backing, const struct watch *watch, bool at_once);
/* Forgets the old values of sectors whose new one is durable: `at_once`, or after their rest. */
void watch_confirm(struct backing *backing, bool at_once);
/* Hands the fingerprint and the label to the cache, for its next store. */
void watch_share(struct backing *backing);
/* Stores the fingerprint if it has changed. */
WAITS void watch_store(struct backing *backing);

/* These are for the holder of the turn to write watched sectors. */

/* Records what the requests will put in watched sectors. */
WAITS void watch_announce(struct backing *backing, const struct io_request *requests, size_t count);
/* They have ended. Says whether the old values should be forgotten before a client is answered. */
bool watch_note_written(struct backing *backing, const struct io_request *requests, size_t count,
                        uint64_t epoch, bool by_client);
WAITS void watch_store_in_turn(struct backing *backing);

/* watcher.c */
void watcher_init(struct backing *backing, bool learns);
/* The disk has grown. */
void watcher_note_size(struct backing *backing);
/* A write has changed a listed sector. */
void watcher_note_change(struct backing *backing, const struct watch *watch);
/* Any write has ended, to these sectors. */
void watcher_spoil(struct backing *backing, uint64_t first, uint64_t end);

#endif
