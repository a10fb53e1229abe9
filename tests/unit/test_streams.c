#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/units.h"
#include "dice.h"
#include "volume/streams.h"

#define THREADS 16U

static uint64_t note_block(struct streams *streams, uint64_t block)
{
    return streams_note(streams, block * BLOCK_BYTES, BLOCK_BYTES) / BLOCK_BYTES;
}

static void a_run_counts_its_bytes_on_each_pass(void **state)
{
    struct streams streams = {0};

    (void)state;
    for (unsigned pass = 0; pass < 3; pass++) {
        for (uint64_t block = 0; block < 500; block++)
            assert_int_equal(note_block(&streams, block), block);
    }
}

static void an_append_may_rewrite_its_last_sector(void **state)
{
    struct streams streams = {0};

    (void)state;
    streams_note(&streams, 0, 4096);
    assert_int_equal(streams_note(&streams, 3584, 4096), 4096);
    assert_int_equal(streams_note(&streams, 7680, 512), 7680);
}

static void an_interruption_starts_the_count_again(void **state)
{
    struct streams streams = {0};

    (void)state;
    for (uint64_t block = 0; block < 100; block++) {
        if (block % 10 == 0)
            streams_interrupt(&streams);
        assert_int_equal(note_block(&streams, block), block % 10);
    }
}

/* Each step, one of the threads delivers its request and takes the stream's next. */
static void a_stream_survives_reordering(void **state)
{
    struct streams streams = {0};
    uint64_t held[THREADS];
    uint64_t next = 0;
    unsigned recognised = 0;

    (void)state;
    for (unsigned thread = 0; thread < THREADS; thread++)
        held[thread] = next++;
    while (next < 21000) {
        uint64_t *block = &held[dice_roll(THREADS)];
        uint64_t run = note_block(&streams, *block);

        recognised += next >= 1000 && run >= 256;
        *block = next++;
    }
    assert_in_range(recognised, 19900, 20000);
}

static void streams_outlast_random_requests_between_theirs(void **state)
{
    struct streams streams = {0};

    (void)state;
    for (uint64_t block = 0; block < 100; block++) {
        for (uint64_t stream = 0; stream < 8; stream++)
            assert_int_equal(note_block(&streams, (stream << 20) + block), block);
        for (uint64_t noise = 0; noise < block * 10; noise++)
            note_block(&streams, (1U << 30) + dice_roll(UINT64_C(1) << 40));
    }
}

static void finished_streams_give_way_to_new_ones(void **state)
{
    struct streams streams = {0};

    (void)state;
    for (uint64_t file = 0; file < 200; file++) {
        for (uint64_t block = 0; block < 100; block++)
            assert_int_equal(note_block(&streams, (file << 20) + block), block);
    }
}

static void random_requests_are_no_stream_even_in_a_small_region(void **state)
{
    (void)state;
    for (uint64_t region_blocks = 1024; region_blocks <= 1U << 22; region_blocks *= 16) {
        struct streams streams = {0};

        for (unsigned i = 0; i < 50000; i++)
            assert_in_range(note_block(&streams, dice_roll(region_blocks)), 0, 63);
    }
}

static void rewriting_and_striding_are_no_streams(void **state)
{
    struct streams streams = {0};

    (void)state;
    for (uint64_t i = 0; i < 1000; i++) {
        assert_int_equal(note_block(&streams, 7), 0);
        assert_in_range(note_block(&streams, 1000 + i % 8), 0, 8);
        assert_int_equal(note_block(&streams, 10000 + 2 * i), 0);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_run_counts_its_bytes_on_each_pass),
        cmocka_unit_test(an_append_may_rewrite_its_last_sector),
        cmocka_unit_test(an_interruption_starts_the_count_again),
        cmocka_unit_test(a_stream_survives_reordering),
        cmocka_unit_test(streams_outlast_random_requests_between_theirs),
        cmocka_unit_test(finished_streams_give_way_to_new_ones),
        cmocka_unit_test(random_requests_are_no_stream_even_in_a_small_region),
        cmocka_unit_test(rewriting_and_striding_are_no_streams),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
