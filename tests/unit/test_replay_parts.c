/* The parts of a replay that need no engine: the HP disks, stored contents and the timeline. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include <string.h>

#include "base/units.h"
#include "dice.h"
#include "replay/contents.h"
#include "replay/replay.h"
#include "sim/model/model.h"

#define STORED_BLOCKS 8

/* The least positioning time over all angles of the platter, in microseconds. */
static uint64_t quickest(const struct hp_disk *disk, uint64_t tracks, bool writing)
{
    const struct model_spec *spec = &disk->spec;
    struct model_move move = {0, tracks * spec->track_bytes, SECTOR_BYTES, writing};
    uint64_t least = NEVER;

    for (uint64_t now = 0; now < spec->rotation; now += MICROSECOND)
        least = min_u64(least, spec->mechanics->position(spec, &move, now));
    return least / MICROSECOND;
}

static void the_hp_disks_move_as_published(void **state)
{
    (void)state;
    assert_int_equal(hp_c2200a.spec.size, 335333376);
    assert_int_equal(hp_97560.spec.size, 1374216192);

    /* The controller and the bus take 1.5 ms on the one, and 2.25 ms on the other. */
    assert_int_equal(quickest(&hp_c2200a, 0, false), 1500);
    assert_int_equal(quickest(&hp_c2200a, 1, false), 1500 + 2500);
    assert_in_range(quickest(&hp_c2200a, 800, false), 1499 + 3450 + 5970, 1500 + 3450 + 5970);
    assert_in_range(quickest(&hp_c2200a, 8000, true), 1499 + 22800 + 1500, 1500 + 22800 + 1500);
    assert_in_range(quickest(&hp_97560, 1900, false), 2249 + 3240 + 4000, 2250 + 3240 + 4000);
    assert_in_range(quickest(&hp_97560, 19000, true), 2249 + 16000 + 1000, 2250 + 16000 + 1000);

    struct hp_disk doubled = hp_97560;
    doubled.spec.size *= 2;
    assert_int_equal(quickest(&doubled, 38000, true), quickest(&hp_97560, 19000, true));
}

static void a_transfer_goes_at_the_pace_of_platter_or_bus(void **state)
{
    const struct model_spec *slow_bus = &hp_c2200a.spec;
    const struct model_spec *fast_bus = &hp_97560.spec;
    struct model_move two_tracks = {.bytes = 2 * fast_bus->track_bytes};
    (void)state;

    assert_int_equal(fast_bus->mechanics->transfer(fast_bus, &two_tracks) / MICROSECOND,
                     2 * 14992 + 1600 + 1);
    assert_int_equal(slow_bus->mechanics->transfer(slow_bus, &(struct model_move){.bytes = 12000}),
                     10400 * MICROSECOND);
}

static void contents_agree_with_plain_memory(void **state)
{
    static unsigned char plain[STORED_BLOCKS * BLOCK_BYTES];
    static unsigned char seen[sizeof plain];
    struct contents contents;
    (void)state;

    assert_int_equal(contents_init(&contents, sizeof plain), 0);
    for (int round = 0; round < 2000; round++) {
        uint64_t offset = dice_roll(STORED_BLOCKS - 1) * BLOCK_BYTES;
        uint64_t bytes = (1 + dice_roll(2)) * BLOCK_BYTES;
        uint64_t marks = dice_roll(4) * dice_roll(60);
        memset(plain + offset, 0, bytes);
        for (uint64_t i = 0; i < marks; i++)
            plain[offset + dice_roll(bytes)] = (unsigned char)dice_roll(256);
        const void *data = marks || dice_roll(2) ? plain + offset : NULL;
        assert_int_equal(contents_write(&contents, data, bytes, offset), 0);
        if (!marks)
            assert_null(contents.blocks[offset / BLOCK_BYTES]);

        offset = dice_roll(sizeof plain / SECTOR_BYTES) * SECTOR_BYTES;
        bytes = (1 + dice_roll((sizeof plain - offset) / SECTOR_BYTES)) * SECTOR_BYTES;
        contents_read(&contents, seen, bytes, offset);
        assert_memory_equal(seen, plain + offset, bytes);
    }
    contents_free(&contents);
}

static void a_timeline_keeps_its_peaks_as_it_grows(void **state)
{
    struct timeline timeline = {.step = 10};
    (void)state;

    timeline_add(&timeline, 15, 9);
    timeline_add(&timeline, 16, 4);
    timeline_add(&timeline, 40, 1);
    assert_memory_equal(timeline.peaks, ((uint64_t[]){0, 9, 4, 4, 1}), 5 * sizeof(uint64_t));
    timeline_add(&timeline, UINT64_C(10) * TIMELINE_POINTS, 0);
    assert_int_equal(timeline.step, 20);
    assert_int_equal(timeline.count, TIMELINE_POINTS / 2 + 1);
    assert_memory_equal(timeline.peaks, ((uint64_t[]){9, 4, 1, 1}), 4 * sizeof(uint64_t));
    assert_int_equal(timeline.peaks[timeline.count - 1], 0);
    assert_int_equal(timeline_peak(&timeline), 9);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_hp_disks_move_as_published),
        cmocka_unit_test(a_transfer_goes_at_the_pace_of_platter_or_bus),
        cmocka_unit_test(contents_agree_with_plain_memory),
        cmocka_unit_test(a_timeline_keeps_its_peaks_as_it_grows),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
