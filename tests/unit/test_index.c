/* The index, against a plain array that says where each sector lives. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <string.h>

#include "../sim/audit.h"
#include "cache/index.h"
#include "dice.h"
#include "options/options.h"
#include "sim/sim.h"

#define DISK_SECTORS 700U
#define TRACK_BYTES (32 * KIB)
#define RING_BLOCKS 8192U
#define NOWHERE 0U
#define ZEROED 1U

static struct scheduler *scheduler;
static struct context context;
static struct geometry geometry;
static struct index table;
static uint64_t head;
static uint64_t place[DISK_SECTORS]; /* a position, NOWHERE or ZEROED */

static int set_up(void **state)
{
    (void)state;
    struct settings settings = settings_default();
    scheduler = scheduler_create(&(struct scheduler_config){0});
    head = RING_BLOCKS;
    memset(place, 0, sizeof place);
    static struct device cache = {.name = "cache"};
    if (context_init(&context, scheduler_env(scheduler), &settings, &cache, NULL))
        return -1;
    context_lock(&context);
    return !geometry_make(&geometry, 64, RING_BLOCKS / 64, 1) ||
           index_init(&table, &context, &geometry);
}

static int tear_down(void **state)
{
    (void)state;
    context_unlock(&context);
    context_destroy(&context);
    uint64_t leaked = scheduler_allocations(scheduler).live;
    scheduler_destroy(scheduler);
    return leaked != 0;
}

static void activate(void)
{
    assert_int_equal(index_activate(&table, RING_BLOCKS, head, TRACK_BYTES, RING_BLOCKS / 2), 0);
}

/* Changes the model as a random entry would. */
static struct entry random_entry(void)
{
    bool zero = dice_roll(10) == 0;
    uint64_t count = 1 + dice_roll(zero ? 60 : BLOCK_SECTORS);
    struct entry entry = {.kind = zero ? ENTRY_ZERO : ENTRY_DATA,
                          .sector = dice_roll(DISK_SECTORS - count + 1),
                          .sectors = zero ? (uint32_t)count : 0,
                          .mask = zero ? 0 : mask_of_range(0, 0, count)};
    for (uint64_t i = 0; i < count; i++)
        place[entry.sector + i] = zero ? ZEROED : head;
    return entry;
}

static uint64_t looked_up(uint64_t sector)
{
    struct slot_cursor at = slots_in(&table.slots, sector, sector + 1);
    if (slots_next(&at))
        return RING_BLOCKS + at.id;
    return index_knows(&table, sector, sector + 1) ? ZEROED : NOWHERE;
}

static void compare_with_model(void)
{
    assert_null(index_audit(&table, RING_BLOCKS, head));
    uint64_t dirty = 0;
    for (uint64_t sector = 0; sector < DISK_SECTORS; sector++) {
        assert_int_equal(looked_up(sector), place[sector]);
        dirty += place[sector] != NOWHERE;
    }
    assert_int_equal(index_dirty_bytes(&table), dirty * SECTOR_BYTES);

    uint64_t first = dice_roll(DISK_SECTORS);
    uint64_t end = first + 1 + dice_roll(DISK_SECTORS - first);
    struct dirty_run run;
    for (; index_find_dirty(&table, first, end, &run); first = run.end) {
        assert_true(first <= run.first && run.first < run.end && run.end <= end);
        for (uint64_t sector = first; sector < run.end; sector++) {
            assert_int_equal(place[sector] != NOWHERE, sector >= run.first);
            assert_int_equal(place[sector] == ZEROED, sector >= run.first && run.is_zero);
        }
    }
    for (; first < end; first++)
        assert_int_equal(place[first], NOWHERE);
}

static void move_or_drop_a_block(void)
{
    uint64_t old = place[dice_roll(DISK_SECTORS)];
    if (old < RING_BLOCKS)
        return;
    bool move = dice_roll(4) == 0;
    if (move)
        index_move(&table, (uint32_t)(old - RING_BLOCKS), head);
    else
        index_drop(&table, (uint32_t)(old - RING_BLOCKS));
    for (size_t i = 0; i < DISK_SECTORS; i++)
        if (place[i] == old)
            place[i] = move ? head : NOWHERE;
    head++;
}

static void random_changes_agree_with_the_model(void **state)
{
    (void)state;
    activate();
    for (unsigned round = 0; round < 1000; round++) {
        struct entry entry = random_entry();
        if (entry.kind == ENTRY_ZERO)
            index_zero(&table, head++, &entry);
        else
            (void)index_write(&table, head++, &entry);
        move_or_drop_a_block();
        if (round % 8 == 0)
            compare_with_model();
    }
}

static void replay_agrees_with_the_model(void **state)
{
    (void)state;
    for (; head < RING_BLOCKS + 300; head++) {
        struct entry entry = random_entry();
        assert_true(index_replay(&table, &entry, head));
    }
    activate();
    compare_with_model();
}

static void a_misaligned_block_takes_one_slot_and_absorbs_what_it_covers(void **state)
{
    (void)state;
    activate();
    struct entry entry = {.kind = ENTRY_DATA, .sector = 63, .mask = UINT8_MAX};
    assert_int_equal(index_write(&table, head++, &entry), 0);
    assert_int_equal(index_write(&table, head++, &entry), 8);
    assert_int_equal(table.dirty_blocks, 1);
    entry.sector = 68;
    assert_int_equal(index_write(&table, head++, &entry), 3);
    assert_int_equal(index_dirty_bytes(&table), 13 * SECTOR_BYTES);
}

static void a_mark_cleans_only_the_version_that_it_names(void **state)
{
    (void)state;
    struct entry write = {.kind = ENTRY_DATA, .sector = 8, .mask = UINT8_MAX};
    struct entry mark = {.kind = ENTRY_CLEAN, .runs = {{0, 1}}};
    assert_true(index_replay(&table, &write, head++));
    assert_true(index_replay(&table, &write, head++));
    assert_true(index_replay(&table, &mark, head++));
    assert_int_equal(looked_up(8), RING_BLOCKS + 1);
    mark.runs[0].slot = 1;
    assert_true(index_replay(&table, &mark, head++));
    assert_int_equal(looked_up(8), NOWHERE);
}

static void a_full_table_of_ranges_takes_only_what_needs_no_entry(void **state)
{
    (void)state;
    activate();
    struct ranges *ranges = &table.ranges;
    for (uint64_t i = 0; i < ranges->limit; i++)
        assert_true(ranges_put(ranges, &(struct range){.first = 20 * i, .end = 20 * i + 10}));
    assert_false(index_has_room_for_zero(&table, ranges->limit));
    assert_false(index_has_room_for_write(&table, 2, 4, ranges->limit));
    assert_true(index_has_room_for_write(&table, 6, 4, ranges->limit));
    assert_false(ranges_cut(ranges, 2, 6));
    assert_false(ranges_put(ranges, &(struct range){.first = 5, .end = 25}));
    assert_true(ranges_put(ranges, &(struct range){.first = 5, .end = 30}));
    assert_int_equal(ranges->count, ranges->limit);
    assert_int_equal(ranges->sectors, 10 * ranges->limit + 10);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(random_changes_agree_with_the_model),
        TEST(replay_agrees_with_the_model),
        TEST(a_misaligned_block_takes_one_slot_and_absorbs_what_it_covers),
        TEST(a_mark_cleans_only_the_version_that_it_names),
        TEST(a_full_table_of_ranges_takes_only_what_needs_no_entry),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
