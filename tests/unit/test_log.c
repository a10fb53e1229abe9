/* The log alone, on a device in memory: appending, reading back and recovering. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <errno.h>
#include <string.h>

#include "base/checksum.h"
#include "log/internal.h"
#include "options/options.h"
#include "sim/sim.h"

#define SEGMENT_BLOCKS 16U
#define SEGMENTS 32U

static uint8_t disk[3 * MIB];
static struct scheduler *scheduler;
static struct context context;
static struct log *ring;
static struct log_damage damage;
static uint64_t replayed[SEGMENT_BLOCKS * SEGMENTS];
static size_t replayed_count;
static uint64_t oldest_dirty;

static void finish(struct device *device, struct io_batch *batch)
{
    (void)device;
    for (struct io_request *at = batch->requests; at < batch->requests + batch->count; at++) {
        if (at->kind == IO_READ)
            memcpy(at->buffer, disk + at->offset, at->bytes);
        else
            memcpy(disk + at->offset, at->buffer, at->bytes);
        at->result = 0;
    }
    batch->flush_result = 0;
}

static const struct device_ops memory_ops = {.finish = finish};
static struct device device = {.ops = &memory_ops, .name = "memory", .size = sizeof disk};

static bool note_entry(void *argument, const struct entry *entry, uint64_t position)
{
    (void)argument;
    (void)position;
    replayed[replayed_count++] = entry->sector;
    return true;
}

/* As after a kill: whatever was not written is gone. */
static void recover(void)
{
    struct found_superblock found;
    context_release_since(&context, 0);
    context_unlock(&context);
    assert_int_equal(superblock_find(context.env, &device, &found, NULL), 0);
    context_lock(&context);
    ring = log_create(&context, &found, NULL);
    assert_non_null(ring);
    replayed_count = 0;
    damage = (struct log_damage){0};
    assert_int_equal(log_recover(ring, note_entry, NULL, &damage), 0);
}

static void restart(void)
{
    recover();
    assert_int_equal(log_measure_device(ring, &oldest_dirty), 0);
    assert_int_equal(log_resume(ring, &damage), 0);
}

static int set_up(void **state)
{
    (void)state;
    struct settings settings = settings_default();
    struct superblock super = {.version = 1, .id = {9}};
    assert_true(geometry_make(&super.geometry, SEGMENT_BLOCKS, SEGMENTS, 1));
    super.tail = super.summarised = super.geometry.ring_blocks;
    memset(disk, 0, sizeof disk);
    superblock_encode(&super, disk);
    scheduler = scheduler_create(&(struct scheduler_config){0});
    assert_int_equal(context_init(&context, scheduler_env(scheduler), &settings, &device, NULL), 0);
    context_lock(&context);
    restart();
    context.counters = (struct counters){0};
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    scheduler_destroy(scheduler);
    return 0;
}

static int try_append(enum appender appender, uint64_t sector, struct block_read *where)
{
    static uint8_t block[BLOCK_BYTES];
    memset(block, (int)sector, sizeof block);
    *where = (struct block_read){.checksum = checksum(block, BLOCK_BYTES), .buffer = block};
    struct entry entry = {
        .kind = ENTRY_DATA, .sector = sector, .mask = 1, .checksum = where->checksum};
    int result = 0;
    do
        result = log_append(ring, appender, entry, block, &where->position);
    while (result && log_unblock(ring, result) == 0);
    return result;
}

static struct block_read commit(uint64_t sector)
{
    struct block_read where;
    assert_int_equal(try_append(APPEND_CLIENT, sector, &where), 0);
    assert_int_equal(log_commit_for_client(ring, ring->client_end), 0);
    return where;
}

static void spoil(uint64_t position)
{
    disk[geometry_block_offset(&ring->geometry, position) + 40] ^= 1;
}

static void assert_replayed(const uint64_t *sectors, size_t count, uint64_t lost_records)
{
    assert_int_equal(replayed_count, count);
    assert_memory_equal(replayed, sectors, count * sizeof *sectors);
    assert_int_equal(damage.lost_records, lost_records);
}

static void a_commit_is_one_write_and_one_flush(void **state)
{
    (void)state;
    (void)commit(1);
    assert_int_equal(log_commit(ring, ring->client_end), 0);
    assert_int_equal(context.counters.cache.writes, 1);
    assert_int_equal(context.counters.cache.written_bytes, 8 * KIB);
    assert_int_equal(context.counters.cache.flushes, 1);
}

/* With `dirty_from` far behind the head, commits are parked. */
static void use_gaps(uint32_t blocks, uint64_t dirty_from)
{
    oldest_dirty = dirty_from;
    context.settings.log_gap = blocks * BLOCK_BYTES;
    context.settings.cache_kind = CACHE_KIND_HDD;
    restart();
    context.counters = (struct counters){0};
}

static void a_gap_is_skipped_not_written(void **state)
{
    (void)state;
    use_gaps(5, ring->head);
    uint64_t first = commit(1).position;
    assert_int_equal(commit(2).position, first + 2 + 5);
    (void)commit(3);
    (void)commit(4);
    assert_int_equal(context.counters.cache.written_bytes, 4 * 8 * KIB);
    restart();
    assert_replayed((uint64_t[]){1, 2, 3, 4}, 4, 0);
}

static void a_gap_may_pass_whole_segments(void **state)
{
    (void)state;
    use_gaps(2 * SEGMENT_BLOCKS + 13, ring->head);
    uint64_t first = commit(1).position;
    /* The gap ends at a segment's last block, which cannot hold a record. */
    assert_int_equal(commit(2).position, first + 3 * (uint64_t)SEGMENT_BLOCKS);
    assert_int_equal(log_checkpoint(ring, ring->tail), 0);
    (void)commit(3);
    (void)commit(4);
    restart();
    assert_replayed((uint64_t[]){1, 2, 3, 4}, 4, 0);
    assert_int_equal(damage.bad_summaries, 0);

    memset(disk + ring->geometry.summary_offset, 0, SEGMENTS * ring->geometry.summary_bytes);
    restart();
    assert_replayed((uint64_t[]){1, 2, 3, 4}, 4, 0);
}

static uint64_t last_place(void)
{
    return ring->spacing.committed_to - 1;
}

static void parked_commits_leave_the_log_dense(void **state)
{
    (void)state;
    use_gaps(5, 0);
    uint64_t first = commit(1).position;
    uint64_t place = last_place();
    assert_true(place > ring->head);
    assert_int_equal(commit(2).position, first + 2);
    assert_int_equal(last_place(), place + 2 + 5);
    assert_int_equal(context.counters.cache.written_bytes, 2 * 8 * KIB);
    assert_int_equal(context.counters.cache.flushes, 2);

    /* Far more than the area has room for in one pass, or the buffer for. */
    uint64_t sectors[150] = {1, 2};
    for (size_t i = 2; i < COUNT_OF(sectors); i++)
        assert_int_equal(commit(sectors[i] = i + 1).position, first + 2 * i);
    assert_in_range(context.counters.cache.writes, COUNT_OF(sectors), COUNT_OF(sectors) + 5);
    assert_true(ring->written > first && ring->written < ring->durable);
    restart();
    assert_replayed(sectors, COUNT_OF(sectors), 0);
    restart();
    assert_replayed(sectors, COUNT_OF(sectors), 0);
}

static void parked_blocks_are_read_without_a_write(void **state)
{
    (void)state;
    use_gaps(5, 0);
    struct block_read first = commit(1);
    (void)commit(2);
    context.counters = (struct counters){0};
    recover();
    memset(first.buffer, 0, BLOCK_BYTES);
    log_fetch(ring, &first, 1, NULL);
    assert_int_equal(first.result, 0);
    assert_int_equal(checksum(first.buffer, BLOCK_BYTES), first.checksum);
    assert_int_equal(context.counters.cache.writes, 0);
}

static void flaws_in_parked_records_count_as_in_any_others(void **state)
{
    (void)state;
    use_gaps(5, 0);
    struct block_read bad = commit(1);
    spoil(last_place());
    (void)commit(2);
    spoil(last_place() - 1);
    (void)commit(3);
    (void)commit(4);
    spoil(last_place());
    restart();
    assert_replayed((uint64_t[]){1, 3}, 2, 1);
    log_fetch(ring, &bad, 1, NULL);
    assert_int_equal(bad.result, -EBADMSG);
}

static void a_spoiled_copy_does_not_hide_a_settled_record(void **state)
{
    (void)state;
    use_gaps(5, 0);
    struct block_read first = commit(1);
    uint64_t place = last_place();
    assert_int_equal(log_settle(ring), 0);
    spoil(place);
    restart();
    assert_replayed((uint64_t[]){1}, 1, 0);
    log_fetch(ring, &first, 1, NULL);
    assert_int_equal(first.result, 0);
}

static void nor_does_a_half_overwritten_header(void **state)
{
    (void)state;
    use_gaps(5, 0);
    uint64_t sectors[BLOCK_SECTORS];
    for (size_t i = 0; i < BLOCK_SECTORS; i++) {
        (void)commit(sectors[i] = i + 1);
        uint64_t header = geometry_block_offset(&ring->geometry, last_place() - 1);
        assert_int_equal(log_settle(ring), 0);
        memset(disk + header + i * SECTOR_BYTES, 0x5a, SECTOR_BYTES);
        restart();
        assert_replayed(sectors, i + 1, 0);
    }
}

static uint32_t stored_version(void)
{
    struct superblock super;
    assert_int_equal(superblock_decode(&super, disk), 0);
    return super.version;
}

static void only_a_running_cache_that_may_park_is_of_version_2(void **state)
{
    (void)state;
    assert_int_equal(stored_version(), 1);
    use_gaps(5, 0);
    assert_int_equal(stored_version(), 2);
    (void)commit(1);
    assert_int_equal(log_stop(ring, CACHE_STOPPED, false), 0);
    assert_int_equal(stored_version(), 1);
    restart();
    assert_replayed((uint64_t[]){1}, 1, 0);
}

static void a_torn_last_record_ends_the_log_for_good(void **state)
{
    (void)state;
    (void)commit(1);
    uint64_t torn = commit(2).position;
    spoil(torn);
    restart();
    assert_replayed((uint64_t[]){1}, 1, 0);
    spoil(torn);
    (void)commit(3);
    restart();
    assert_replayed((uint64_t[]){1, 3}, 2, 0);
}

static void a_bad_block_below_the_horizon_is_damage(void **state)
{
    (void)state;
    struct block_read bad = commit(1);
    (void)commit(2);
    spoil(bad.position);
    restart();
    assert_replayed((uint64_t[]){1, 2}, 2, 0);
    log_fetch(ring, &bad, 1, NULL);
    assert_int_equal(bad.result, -EBADMSG);
}

static void a_lost_header_is_reported_and_later_records_survive(void **state)
{
    (void)state;
    (void)commit(1);
    spoil(commit(2).position - 1);
    (void)commit(3);
    restart();
    assert_replayed((uint64_t[]){1, 3}, 2, 1);
}

static void bad_summaries_are_rebuilt_from_their_records(void **state)
{
    (void)state;
    uint64_t sectors[30];
    for (size_t i = 0; i < COUNT_OF(sectors); i++)
        (void)commit(sectors[i] = i + 1);
    restart();
    memset(disk + ring->geometry.summary_offset, 0, 3 * ring->geometry.summary_bytes);
    restart();
    assert_replayed(sectors, COUNT_OF(sectors), 0);
    assert_int_equal(damage.bad_summaries, 3);
    restart();
    assert_int_equal(damage.bad_summaries, 0);
}

static void the_reserve_is_for_copies_and_a_reused_slot_is_noticed(void **state)
{
    (void)state;
    struct block_read first = commit(1);
    struct block_read where;
    while (try_append(APPEND_CLIENT, 2, &where) == 0)
        continue;
    assert_int_equal(try_append(APPEND_CLIENT, 2, &where), -ENOSPC);
    assert_true(log_free_blocks(ring) >= 2 * SEGMENT_BLOCKS);
    while (try_append(APPEND_COPY, 2, &where) == 0)
        continue;
    assert_true(log_free_blocks(ring) < 2);
    log_fetch(ring, &first, 1, NULL);
    assert_int_equal(first.result, 0);

    /* The same contents, so that the checksum cannot tell. */
    assert_int_equal(log_checkpoint(ring, ring->tail + SEGMENT_BLOCKS), 0);
    assert_int_equal(try_append(APPEND_COPY, 1, &where), 0);
    assert_int_equal(log_commit(ring, ring->head), 0);
    log_fetch(ring, &first, 1, NULL);
    assert_int_equal(first.result, -ESTALE);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_commit_is_one_write_and_one_flush),
        TEST(a_gap_is_skipped_not_written),
        TEST(a_gap_may_pass_whole_segments),
        TEST(parked_commits_leave_the_log_dense),
        TEST(parked_blocks_are_read_without_a_write),
        TEST(flaws_in_parked_records_count_as_in_any_others),
        TEST(a_spoiled_copy_does_not_hide_a_settled_record),
        TEST(nor_does_a_half_overwritten_header),
        TEST(only_a_running_cache_that_may_park_is_of_version_2),
        TEST(a_torn_last_record_ends_the_log_for_good),
        TEST(a_bad_block_below_the_horizon_is_damage),
        TEST(a_lost_header_is_reported_and_later_records_survive),
        TEST(bad_summaries_are_rebuilt_from_their_records),
        TEST(the_reserve_is_for_copies_and_a_reused_slot_is_noticed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
