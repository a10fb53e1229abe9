/* The read cache, read-ahead and prefetching, on the real engine. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <stdlib.h>
#include <string.h>

#include "base/units.h"
#include "options/options.h"
#include "timed_rig.h"

#define HOT_BLOCKS UINT64_C(2000)
#define REQUEST_BYTES (64 * KIB)
/* A GiB for each, clear of the disk's ends, where a label would change its fingerprint. */
#define HOT_OFFSET (GIB / 2)
#define SCAN_OFFSET (HOT_OFFSET + GIB)
#define COLD_OFFSET (SCAN_OFFSET + GIB)

static uint8_t buffer[REQUEST_BYTES];

/* Distinct blocks within one GiB, no two in a row near each other. */
static uint64_t scattered(uint64_t i)
{
    return i * 162013 % (GIB / BLOCK_BYTES) * BLOCK_BYTES;
}

/* Gives a block of the data disk contents that name it. */
static void label(struct timed_rig *rig, uint64_t offset)
{
    uint64_t block[BLOCK_BYTES / sizeof(uint64_t)] = {~offset};

    assert_int_equal(contents_write(&rig->data_contents, block, sizeof(block), offset), 0);
}

static void read_at(struct timed_rig *rig, uint64_t offset, uint64_t bytes)
{
    assert_int_equal(engine_read(rig->engine, buffer, bytes, offset), 0);
}

static void read_labelled(struct timed_rig *rig, uint64_t offset, uint64_t bytes)
{
    uint64_t expected = ~offset;

    read_at(rig, offset, bytes);
    assert_memory_equal(buffer, &expected, sizeof(expected));
}

static struct counters counters(struct timed_rig *rig)
{
    return timed_rig_status(rig)->counters;
}

/* Gives how many of the blocks the data disk was not asked for. */
static uint64_t read_hot_set(struct timed_rig *rig, uint64_t blocks)
{
    uint64_t before = timed_disk_totals(rig->data.disk).reads;

    for (uint64_t i = 0; i < blocks; i++)
        read_labelled(rig, HOT_OFFSET + scattered(i), BLOCK_BYTES);
    return blocks - (timed_disk_totals(rig->data.disk).reads - before);
}

static void label_hot_set(struct timed_rig *rig)
{
    for (uint64_t i = 0; i < HOT_BLOCKS; i++)
        label(rig, HOT_OFFSET + scattered(i));
}

static void warm_up(struct timed_rig *rig)
{
    label_hot_set(rig);
    for (unsigned pass = 0; pass < 3; pass++)
        read_hot_set(rig, HOT_BLOCKS);
}

static void expect_warm(struct timed_rig *rig)
{
    assert_in_range(read_hot_set(rig, HOT_BLOCKS), HOT_BLOCKS * 95 / 100, HOT_BLOCKS);
}

static void scan(struct timed_rig *rig, uint64_t bytes)
{
    for (uint64_t done = 0; done < bytes; done += REQUEST_BYTES)
        read_at(rig, SCAN_OFFSET + done, REQUEST_BYTES);
}

static void a_block_is_admitted_at_its_second_read(struct timed_rig *rig)
{
    label_hot_set(rig);
    assert_int_equal(read_hot_set(rig, 100), 0);
    assert_int_equal(counters(rig).admitted_bytes, 0);
    assert_int_equal(read_hot_set(rig, 100), 0);
    assert_int_equal(read_hot_set(rig, 100), 100);
    assert_int_equal(counters(rig).read_hits, 100);

    rig->settings.read_cache = READ_CACHE_OFF;
    engine_reconfigure(rig->engine, &rig->settings);
    for (unsigned pass = 0; pass < 3; pass++)
        read_hot_set(rig, 200);
    assert_int_equal(counters(rig).admitted_bytes, 100 * BLOCK_BYTES);
}

static void the_hot_set_outlasts_a_scan_and_one_time_reads(struct timed_rig *rig)
{
    warm_up(rig);
    scan(rig, getenv("DCD_TEST_SANITIZED") ? 128 * MIB : GIB);
    for (uint64_t i = 0; i < 30000; i++)
        read_at(rig, COLD_OFFSET + scattered(i), BLOCK_BYTES);
    expect_warm(rig);
}

static void write_cold(struct timed_rig *rig, uint64_t requests, uint64_t pause)
{
    for (uint64_t i = 0; i < requests; i++) {
        uint64_t offset = COLD_OFFSET + 2 * i * REQUEST_BYTES;

        assert_int_equal(engine_write(rig->engine, buffer, REQUEST_BYTES, offset, 0), 0);
        timed_rig_sleep(rig, pause);
    }
}

static void the_hot_set_outlasts_laps_of_the_log(struct timed_rig *rig)
{
    warm_up(rig);
    write_cold(rig, 2 * rig->cache_bytes / REQUEST_BYTES, 100 * MILLISECOND);
    expect_warm(rig);
}

static void clean_data_yields_to_dirty_data(struct timed_rig *rig)
{
    uint64_t dirty_bytes = timed_rig_status(rig)->dirty_limit_bytes / 2;

    assert_int_equal(engine_prefetch(rig->engine, rig->cache_bytes, 0), 0);
    assert_true(timed_rig_status(rig)->clean_bytes > dirty_bytes);
    rig->settings.idle = SETTING_OFF;
    engine_reconfigure(rig->engine, &rig->settings);
    write_cold(rig, dirty_bytes / REQUEST_BYTES, MILLISECOND);
    assert_int_equal(counters(rig).destaged_bytes, 0);
    assert_int_equal(counters(rig).stalled_writes, 0);
}

static void only_a_stop_that_keeps_leaves_it_warm(struct timed_rig *rig)
{
    rig->settings.on_exit = EXIT_KEEP;
    engine_reconfigure(rig->engine, &rig->settings);
    warm_up(rig);
    rig->settings.on_exit = EXIT_DRAIN;
    timed_rig_restart(rig);
    assert_int_equal(read_hot_set(rig, HOT_BLOCKS), HOT_BLOCKS);
    timed_rig_restart(rig);
    assert_int_equal(read_hot_set(rig, HOT_BLOCKS), 0);
}

static void a_stream_is_read_ahead_and_not_admitted(struct timed_rig *rig)
{
    const uint64_t bytes = 16 * MIB;
    const uint64_t step = 16 * KIB;

    for (uint64_t done = 0; done < bytes; done += step)
        label(rig, SCAN_OFFSET + done);
    for (unsigned pass = 0; pass < 3; pass++) {
        struct model_totals before = timed_disk_totals(rig->data.disk);

        for (uint64_t done = 0; done < bytes; done += step)
            read_labelled(rig, SCAN_OFFSET + done, step);

        struct model_totals after = timed_disk_totals(rig->data.disk);

        assert_in_range(after.reads - before.reads, 1, bytes / step / 4);
        assert_in_range(after.read_bytes - before.read_bytes, 1, bytes + 2 * MIB);
    }
    /* Only its beginning, read before it was known for a stream. */
    assert_in_range(counters(rig).admitted_bytes, 0, 256 * KIB);
}

static void a_write_overrides_what_was_read_ahead(struct timed_rig *rig)
{
    const uint64_t offset = SCAN_OFFSET + 4 * MIB;
    uint64_t block[BLOCK_BYTES / sizeof(uint64_t)] = {~offset};

    scan(rig, 4 * MIB);
    timed_rig_sleep(rig, 100 * MILLISECOND);

    uint64_t reads = counters(rig).data.reads;

    read_at(rig, offset, BLOCK_BYTES);
    assert_int_equal(counters(rig).data.reads, reads);
    rig->settings.bypass = BLOCK_BYTES;
    engine_reconfigure(rig->engine, &rig->settings);
    assert_int_equal(engine_write(rig->engine, block, sizeof(block), offset, 0), 0);
    assert_int_equal(counters(rig).bypassed_bytes, BLOCK_BYTES);
    read_labelled(rig, offset, BLOCK_BYTES);
}

static void a_prefetched_range_is_served_from_the_cache(struct timed_rig *rig)
{
    const uint64_t bytes = 20 * MIB;

    for (uint64_t offset = 0; offset < bytes; offset += REQUEST_BYTES)
        label(rig, offset);
    assert_int_equal(engine_prefetch(rig->engine, bytes, 0), 0);

    uint64_t reads = counters(rig).data.reads;

    for (uint64_t offset = bytes; offset > 0; offset -= REQUEST_BYTES)
        read_labelled(rig, offset - REQUEST_BYTES, BLOCK_BYTES);
    assert_int_equal(counters(rig).data.reads, reads);
}

/* The cache takes a minute over each flush, so a reply that waited for it would show. */
static void a_fill_never_makes_a_reply_wait(struct timed_rig *rig)
{
    const uint64_t requests = 2 * rig->cache_bytes / REQUEST_BYTES;

    for (uint64_t i = 0; i < 2 * requests; i++) {
        uint64_t start = scheduler_now(rig->scheduler);

        read_at(rig, i / 2 * 2 * REQUEST_BYTES, REQUEST_BYTES);
        assert_in_range(scheduler_now(rig->scheduler) - start, 0, 30 * MILLISECOND);
    }
    assert_in_range(counters(rig).admitted_bytes, REQUEST_BYTES, rig->cache_bytes);
}

static uint64_t time_a_commit(struct timed_rig *rig)
{
    uint64_t start = scheduler_now(rig->scheduler);

    assert_int_equal(engine_write(rig->engine, buffer, BLOCK_BYTES, COLD_OFFSET, DCD_FUA), 0);
    return scheduler_now(rig->scheduler) - start;
}

static void a_fill_never_makes_a_commit_wait(struct timed_rig *rig)
{
    uint64_t alone = time_a_commit(rig);
    uint64_t slowest = 0;

    for (uint64_t round = 1; round <= 8; round++) {
        for (uint64_t i = 0; i < 4 * round; i++)
            read_at(rig, (round * 100 + i / 2 * 2) * REQUEST_BYTES, REQUEST_BYTES);
        slowest = max_u64(slowest, time_a_commit(rig));
    }
    assert_true(counters(rig).admitted_bytes >= MIB);
    assert_in_range(slowest, 0, alone * 3 / 2);
}

static void tell(void **state)
{
    struct timed_rig *rig = *state;

    rig->settings = settings_default();
    timed_rig_run(rig);
}

#define STORY(function, ...)                                                                       \
    {                                                                                              \
        .name = #function, .test_func = tell,                                                      \
        .initial_state = &(struct timed_rig){.story = (function), __VA_ARGS__},                    \
    }

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORY(a_block_is_admitted_at_its_second_read, .cache_bytes = 16 * MIB),
        STORY(the_hot_set_outlasts_a_scan_and_one_time_reads, .cache_bytes = 64 * MIB),
        STORY(the_hot_set_outlasts_laps_of_the_log, .cache_bytes = 32 * MIB),
        STORY(clean_data_yields_to_dirty_data, .cache_bytes = 16 * MIB),
        STORY(only_a_stop_that_keeps_leaves_it_warm, .cache_bytes = 64 * MIB),
        STORY(a_stream_is_read_ahead_and_not_admitted, .cache_bytes = 64 * MIB),
        STORY(a_write_overrides_what_was_read_ahead, .cache_bytes = 64 * MIB),
        STORY(a_prefetched_range_is_served_from_the_cache, .cache_bytes = 64 * MIB),
        STORY(a_fill_never_makes_a_reply_wait, .cache_bytes = 16 * MIB,
              .cache_flush_time = 60 * SECOND),
        STORY(a_fill_never_makes_a_commit_wait, .cache_bytes = 64 * MIB),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
