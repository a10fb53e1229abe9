#include "scenario.h"

#include <inttypes.h>
#include <stdio.h>

#include "options/options.h"

#define PICK(random, ...)                                                                          \
    pick(random, (const uint64_t[]){__VA_ARGS__}, COUNT_OF(((const uint64_t[]){__VA_ARGS__})))

#define LEAST_CACHE_BYTES (768 * KIB)

static uint64_t pick(struct random *random, const uint64_t *choices, size_t count)
{
    return choices[random_below(random, count)];
}

void settings_shuffle_live(struct settings *settings, struct random *random)
{
    settings->policy = (enum policy_kind)random_below(random, POLICY_COUNT);
    settings->hot_size = PICK(random, SETTING_AUTO, 16 * KIB, 128 * KIB);
    settings->high_water = PICK(random, 10, 50, 90, 100);
    settings->low_water = settings->high_water * PICK(random, 0, 50, 90, 100) / 100;
    settings->idle = PICK(random, SETTING_AUTO, SETTING_OFF, SETTING_OFF, MILLISECOND);
    settings->max_dirty_age = PICK(random, SETTING_OFF, SETTING_OFF, SECOND, 3600 * SECOND);
    settings->bypass = PICK(random, SETTING_OFF, SETTING_OFF, 8 * KIB, 32 * KIB, 64 * KIB);
    settings->read_cache = (enum read_cache)random_below(random, 3);
    settings->mode = random_chance(random, 15) ? MODE_WRITETHROUGH : MODE_WRITEBACK;
    settings->on_exit = random_chance(random, 40) ? EXIT_KEEP : EXIT_DRAIN;
    settings->commit_interval = PICK(random, 2, 20, 200) * MILLISECOND;
}

void settings_shuffle(struct settings *settings, struct random *random)
{
    settings_shuffle_live(settings, random);
    uint64_t percent = random_below(random, 100);
    settings->flush = percent < 30 ? FLUSH_ORDERED : percent < 85 ? FLUSH_DURABLE : FLUSH_ALWAYS;
    settings->track_size = PICK(random, SETTING_AUTO, 4 * KIB, 28 * KIB, 64 * KIB);
    settings->cache_kind = (enum cache_kind)PICK(random, CACHE_KIND_AUTO, CACHE_KIND_SSD,
                                                 CACHE_KIND_SSD, CACHE_KIND_HDD, CACHE_KIND_HDD);
    settings->destage_buffer = PICK(random, 128 * KIB, 256 * KIB);
    settings->dirty_limit = PICK(random, SETTING_AUTO, SETTING_AUTO, SETTING_AUTO, 128 * KIB);
    settings->log_gap =
        PICK(random, SETTING_OFF, SETTING_OFF, SETTING_AUTO, 4 * KIB, 12 * KIB, 60 * KIB);
}

static void draw_devices(struct scenario *scenario, struct random *random)
{
    scenario->layout =
        (enum layout)PICK(random, TWO_DISKS, TWO_DISKS, TWO_DISKS, ONE_DISK, REMOTE_DATA);
    scenario->data_block_bytes = (uint32_t)PICK(random, 512, 512, 4096);
    scenario->cache_block_bytes = (uint32_t)PICK(random, 512, 512, 512, 4096, 4096, 8192);
    if (scenario->layout == ONE_DISK)
        scenario->cache_block_bytes = scenario->data_block_bytes;
    scenario->settings.segment_size =
        scenario->cache_block_bytes > BLOCK_BYTES ? 64 * KIB : PICK(random, 32, 32, 32, 64) * KIB;
    scenario->cache_bytes = LEAST_CACHE_BYTES * (scenario->settings.segment_size / (32 * KIB)) +
                            PICK(random, 0, 0, 104, 512) * KIB;
    scenario->data_bytes = PICK(random, 256, 512, 512, 1024) * KIB;
    scenario->data_bytes += PICK(random, 0, 0, 1, 3) * scenario->data_block_bytes;
    scenario->zeroes_fast = random_chance(random, 60);
    scenario->can_discard = random_chance(random, 50);
}

static void draw_timing(struct scenario *scenario, struct random *random)
{
    scenario->data_latency = PICK(random, 100, 1000, 4000) * MICROSECOND;
    scenario->cache_latency = PICK(random, 100, 100, 1000) * MICROSECOND;
    scenario->slow_percent = (unsigned)PICK(random, 0, 0, 1, 5);
    scenario->preempt_percent = (unsigned)PICK(random, 0, 3, 20, 50);
}

/* Each run leaves some kinds of request out, since one kind can hide the faults of another. */
static void draw_load(struct scenario *scenario, struct random *random)
{
    static const unsigned usual[REQUEST_COUNT] = {
        [REQUEST_WRITE] = 80,       [REQUEST_WRITE_LARGE] = 8, [REQUEST_WRITE_BYTES] = 6,
        [REQUEST_WRITE_STREAM] = 2, [REQUEST_READ] = 40,       [REQUEST_READ_STREAM] = 2,
        [REQUEST_ZERO] = 8,         [REQUEST_TRIM] = 4,        [REQUEST_FLUSH] = 20,
        [REQUEST_PREFETCH] = 3,     [REQUEST_EXTENT] = 2,      [REQUEST_DRAIN] = 1,
        [REQUEST_RECONFIGURE] = 1,  [REQUEST_REST] = 3,        [REQUEST_OUTAGE] = 2};
    for (int request = 0; request < REQUEST_COUNT; request++)
        scenario->weights[request] = usual[request] * (unsigned)PICK(random, 0, 0, 1, 1, 1, 4);
    scenario->weights[REQUEST_WRITE] += usual[REQUEST_WRITE] / 4;
    if (scenario->layout != REMOTE_DATA)
        scenario->weights[REQUEST_OUTAGE] = 0;
    scenario->clients = (unsigned)PICK(random, 1, 2, 3, MAX_CLIENTS);
    scenario->fua_percent = (unsigned)PICK(random, 0, 5, 40);
    scenario->hot_bytes = PICK(random, 16 * KIB, 64 * KIB, 192 * KIB, scenario->data_bytes);
    uint64_t spare_bytes = scenario->data_bytes - scenario->hot_bytes;
    scenario->hot_offset = round_down(spare_bytes * PICK(random, 0, 1, 2) / 2, BLOCK_BYTES);
}

struct scenario scenario_random(uint64_t seed)
{
    struct random random = {scatter(seed)};
    struct scenario scenario = {.seed = seed, .settings = settings_default()};
    settings_shuffle(&scenario.settings, &random);
    draw_devices(&scenario, &random);
    draw_timing(&scenario, &random);
    draw_load(&scenario, &random);
    scenario.learns = random_chance(&random, 70);
    scenario.has_notebook = random_chance(&random, 80);
    scenario.collides = random_chance(&random, 30);
    return scenario;
}

struct scenario scenario_plain(uint64_t seed)
{
    struct random random = {scatter(seed)};
    struct scenario scenario = {.seed = seed,
                                .settings = settings_default(),
                                .data_bytes = MIB,
                                .cache_bytes = LEAST_CACHE_BYTES,
                                .data_block_bytes = SECTOR_BYTES,
                                .cache_block_bytes = SECTOR_BYTES,
                                .zeroes_fast = true};
    draw_timing(&scenario, &random);
    draw_load(&scenario, &random);
    scenario.slow_percent = 0;
    scenario.weights[REQUEST_RECONFIGURE] = 0;

    struct settings *settings = &scenario.settings;
    settings->policy = (enum policy_kind)(seed % POLICY_COUNT);
    settings->idle = settings->max_dirty_age = settings->bypass = settings->log_gap = SETTING_OFF;
    settings->read_cache = READ_CACHE_OFF;
    settings->cache_kind = CACHE_KIND_SSD;
    settings->segment_size = 32 * KIB;
    settings->track_size = 32 * KIB;
    settings->destage_buffer = 128 * KIB;
    return scenario;
}

void scenario_add_mirror(struct scenario *scenario)
{
    struct random random = {scatter(scatter(scenario->seed))};
    bool may_share =
        scenario->layout == TWO_DISKS &&
        scenario->data_block_bytes <= max_u64(scenario->cache_block_bytes, BLOCK_BYTES);
    scenario->mirror =
        may_share && random_chance(&random, 50) ? MIRROR_ON_DATA_DISK : MIRROR_ON_OWN_DISK;
    scenario->settings.mirror_lag = PICK(&random, 0, 0, 5 * MILLISECOND, 100 * MILLISECOND, SECOND);
}

void scenario_print(const struct scenario *scenario)
{
    static const char *const layouts[] = {"two disks", "one disk", "remote data disk"};
    static const char *const flushes[] = {"durable", "ordered", "always"};
    const struct settings *settings = &scenario->settings;
    (void)fprintf(stderr,
                  "  %s; data %" PRIu64 " by %" PRIu32 ", cache %" PRIu64 " by %" PRIu32
                  "; %u clients\n  policy=%s flush=%s mode=%s segment-size=%" PRIu64
                  " bypass=%" PRId64 " log-gap=%" PRId64 " (-1 is off, -2 auto)\n",
                  layouts[scenario->layout], scenario->data_bytes, scenario->data_block_bytes,
                  scenario->cache_bytes, scenario->cache_block_bytes, scenario->clients,
                  policy_name(settings->policy), flushes[settings->flush],
                  settings->mode == MODE_WRITETHROUGH ? "writethrough" : "writeback",
                  settings->segment_size, (int64_t)settings->bypass, (int64_t)settings->log_gap);
    if (scenario->mirror)
        (void)fprintf(stderr, "  a mirror on %s disk, with a lag of %" PRIu64 " ns\n",
                      scenario->mirror == MIRROR_ON_DATA_DISK ? "the data" : "its own",
                      settings->mirror_lag);
}
