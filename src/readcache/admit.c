/* Admission to the read cache, by 2Q: a block is copied into the log when it is missed twice. */
#include "readcache/internal.h"

#define STAMP_SECTORS UINT64_C(256)
/* For so long a prefetch waits for the tail to move. */
#define PREFETCH_PATIENCE SECOND

static uint64_t *stamp_of(struct readcache *readcache, uint64_t sector)
{
    return &readcache->stamps[sector / STAMP_SECTORS % STAMP_COUNT];
}

void readcache_note_write(void *argument, uint64_t first, uint64_t end)
{
    struct readcache *readcache = argument;
    readcache->version++;
    uint64_t stop = min_u64(end, first + STAMP_COUNT * STAMP_SECTORS);
    for (uint64_t sector = round_down(first, STAMP_SECTORS); sector < stop; sector += STAMP_SECTORS)
        *stamp_of(readcache, sector) = readcache->version;
    readahead_spoil(readcache, first, end);
}

uint64_t readcache_version(const struct readcache *readcache)
{
    return readcache->version;
}

struct admission {
    struct readcache *readcache;
    struct read_copy rest; /* its first block is the one to admit */
};

/* Invariant 14: a copy is admitted only if no write to it has come, or is under way, since. */
static int try_admitting(void *argument)
{
    const struct admission *admission = argument;
    struct readcache *readcache = admission->readcache;
    const struct read_copy *copy = &admission->rest;
    uint64_t end = min_u64(copy->first + BLOCK_SECTORS, copy->end);
    bool is_current = *stamp_of(readcache, copy->first) <= copy->version &&
                      *stamp_of(readcache, end - 1) <= copy->version &&
                      !range_is_locked(copy->locks, copy->first, end) &&
                      !cache_knows(readcache->cache, copy->first, end);
    return is_current ? cache_try_admit(readcache->cache, copy->data, copy->first, end) : 0;
}

WAITS static int await_tail(void *argument, int obstacle)
{
    const struct admission *admission = argument;
    struct context *context = admission->readcache->context;
    struct cache *cache = admission->readcache->cache;
    uint64_t moves = cache_usage(cache).tail_moves;
    uint64_t until = context_now(context) + PREFETCH_PATIENCE;
    if (obstacle != CACHE_LOG_FULL)
        return obstacle;
    context_wake(context, EVENT_RECLAIMER);
    while (cache_usage(cache).tail_moves == moves) {
        if (context_now(context) >= until || cache_health(cache).tail_blocked)
            return obstacle;
        context_wait(context, EVENT_PROGRESS, context_now(context) + WAIT_SLICE);
    }
    return 0;
}

WAITS void readcache_offer(struct readcache *readcache, struct read_copy copy, bool asked)
{
    struct admission admission = {readcache, copy};
    struct read_copy *rest = &admission.rest;
    if (!cache_health(readcache->cache).caches_reads)
        return;
    for (; rest->first < rest->end; rest->first += BLOCK_SECTORS, rest->data += BLOCK_BYTES) {
        /* A mere reader never waits for room: the block can be admitted at its next miss. */
        if (!asked && ghosts_seen_before(&readcache->ghosts, rest->first / BLOCK_SECTORS))
            (void)try_admitting(&admission);
        if (asked && cache_keep_trying(readcache->cache, try_admitting, await_tail, &admission))
            return;
    }
}
