#include "policy/reuse.h"

#include <math.h>

/* The knee is found anew each period: an eighth of the cache's worth of writes, or this many. */
#define PERIODS_PER_CACHE 8U
#define SHORTEST_PERIOD 256U
/* What a period leaves of the counts. They halve in 22 periods. */
#define FADE (31.0 / 32)
/* A larger zone must promise this much less work than a smaller one, or noise would choose. */
#define MARGIN 0.99
/* A straight curve has no knee. One must stand this far above the line from end to end. */
#define LEAST_BEND 0.03

static struct treap_key block_order(const void *samples, uint32_t place)
{
    return (struct treap_key){.number = ((const struct reuse_sample *)samples)[place].block};
}

void reuse_init(struct reuse *reuse, uint64_t limit_blocks)
{
    struct reuse_sample *samples = reuse->samples;
    limit_blocks = max_u64(limit_blocks, 1);
    reuse->by_block = (struct treap){&samples->by_block, sizeof *samples, block_order, samples, 0};
    reuse->by_age = (struct queue){&samples->by_age, sizeof *samples};
    reuse->blocks_per_sample = divide_up(limit_blocks, REUSE_SAMPLES);
    reuse->period_length = max_u64(limit_blocks / PERIODS_PER_CACHE, SHORTEST_PERIOD);

    /* Depths grow as squares: a hot set is often a tiny share of a large cache. */
    uint64_t deepest = limit_blocks / reuse->blocks_per_sample;
    uint64_t previous = 0;
    for (uint64_t point = 1; point <= HIT_CURVE_POINTS; point++) {
        uint64_t depth = deepest * point * point / HIT_CURVE_POINTS / HIT_CURVE_POINTS;
        if (depth > previous)
            reuse->bands[reuse->band_count++].depth = (uint32_t)depth;
        previous = depth;
    }
}

/* Takes a sample out of the order. The next newer one ends its band, if it did. */
static void withdraw(struct reuse *reuse, uint32_t place)
{
    const struct reuse_sample *sample = &reuse->samples[place];
    struct reuse_band *band = &reuse->bands[sample->band];
    if (band->oldest == place)
        band->oldest = sample->by_age.newer;
    queue_remove(&reuse->by_age, place);
}

/* Puts a sample first. Each band before `gap`, which has room, passes its oldest to the next. */
static void put_first(struct reuse *reuse, uint32_t place, unsigned gap)
{
    queue_push(&reuse->by_age, place);
    reuse->samples[place].band = 0;
    for (unsigned band = 0; band < gap; band++) {
        struct reuse_sample *passed = &reuse->samples[reuse->bands[band].oldest];
        passed->band = band + 1;
        reuse->bands[band].oldest = passed->by_age.newer;
    }
}

static void note_hit(struct reuse *reuse, uint32_t place)
{
    unsigned band = reuse->samples[place].band;
    reuse->bands[band].hits++;
    if (!reuse->samples[place].by_age.newer)
        return;
    withdraw(reuse, place);
    put_first(reuse, place, band);
}

static void note_miss(struct reuse *reuse, uint64_t block)
{
    unsigned gap = reuse->band_count - 1;
    uint32_t place = queue_oldest(&reuse->by_age);
    reuse->misses++;
    if (reuse->sample_count == reuse->bands[gap].depth) {
        withdraw(reuse, place);
        treap_remove(&reuse->by_block, place, block_order(reuse->samples, place));
    } else {
        place = ++reuse->sample_count;
        while (gap > 0 && reuse->bands[gap - 1].depth >= reuse->sample_count)
            gap--;
    }
    reuse->samples[place].block = block;
    treap_insert(&reuse->by_block, place);
    put_first(reuse, place, gap);
    if (reuse->sample_count == reuse->bands[gap].depth)
        reuse->bands[gap].oldest = queue_oldest(&reuse->by_age);
}

static uint64_t band_blocks(const struct reuse *reuse, unsigned band)
{
    return reuse->bands[band].depth * reuse->blocks_per_sample;
}

/*
 * The share of writes that a zone as deep as each band would miss. It is taken of all the writes,
 * not of those sampled, since a few very hot blocks in or out of the sample would skew that count.
 */
static void estimate_misses(const struct reuse *reuse, double shares[HIT_CURVE_POINTS])
{
    double expected = reuse->writes / (double)reuse->blocks_per_sample;
    double missed = reuse->misses;
    for (unsigned band = reuse->band_count; band-- > 0;) {
        shares[band] = missed < expected ? missed / expected : 1;
        missed += reuse->bands[band].hits;
    }
}

/*
 * The knee is where more hits stop paying for the space. What the zone misses goes to the data
 * disk, at a cost that rises as the rest of the cache, which gathers it into tracks, shrinks:
 * hardly at all for a small zone, by a sixth for half of the cache, and without limit for all of
 * it.
 */
static uint64_t find_knee(const struct reuse *reuse)
{
    double shares[HIT_CURVE_POINTS];
    double deepest = reuse->bands[reuse->band_count - 1].depth;
    double least_work = 1;
    uint64_t knee_blocks = 0;
    estimate_misses(reuse, shares);
    for (unsigned band = 0; band + 1 < reuse->band_count; band++) {
        double zone = reuse->bands[band].depth / deepest;
        double work = shares[band] / sqrt(1 - zone * zone);
        double bend = 1 - shares[band] - zone * (1 - shares[reuse->band_count - 1]);
        if (bend >= LEAST_BEND && work < least_work * MARGIN) {
            least_work = work;
            knee_blocks = band_blocks(reuse, band);
        }
    }
    return knee_blocks;
}

static void end_period(struct reuse *reuse)
{
    reuse->knee_blocks = find_knee(reuse);
    reuse->period_writes = 0;
    reuse->writes *= FADE;
    reuse->misses *= FADE;
    for (unsigned band = 0; band < reuse->band_count; band++)
        reuse->bands[band].hits *= FADE;
}

void reuse_note(struct reuse *reuse, uint64_t block)
{
    reuse->writes++;
    if (scatter(block + 1) % reuse->blocks_per_sample == 0) {
        uint32_t place =
            treap_search(&reuse->by_block, (struct treap_key){.number = block}).at_or_after;
        if (place && reuse->samples[place].block == block)
            note_hit(reuse, place);
        else
            note_miss(reuse, block);
    }
    if (++reuse->period_writes == reuse->period_length)
        end_period(reuse);
}

void reuse_curve(const struct reuse *reuse, struct hit_curve *curve)
{
    double shares[HIT_CURVE_POINTS];
    estimate_misses(reuse, shares);
    *curve = (struct hit_curve){.count = reuse->band_count,
                                .knee_bytes = find_knee(reuse) * BLOCK_BYTES};
    for (unsigned band = 0; band < reuse->band_count; band++) {
        curve->bytes[band] = band_blocks(reuse, band) * BLOCK_BYTES;
        curve->hits[band] = 1 - shares[band];
    }
}
