/* Bit rot in the cache, met through the real commands. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "refusal.h"

#define VICTIM 7
#define SECOND_SUPERBLOCK (64 * KIB)

static void rot_the_victim(int signal)
{
    make_pair();
    leave_dirty(PAIR, signal);
    assert_string_equal(must("dcdctl check " PAIR), "No damage found.");
    flip_bit("cache.img", place_of_block("cache.img", VICTIM) + 1000);
}

static void expect_only_the_victim_listed(const char *command, int status)
{
    char line[64];
    (void)snprintf(line, sizeof line, "data disk offset %" PRIu64 ", 4096 bytes",
                   dirty_offset(VICTIM));
    const struct outcome *outcome = run("%s " PAIR, command);
    assert_int_equal(outcome->status, status);
    assert_contains(outcome->out, line);
    assert_ptr_equal(strstr(outcome->out, "data disk offset"), outcome->out);
    assert_null(strstr(outcome->out + 1, "data disk offset"));
}

static void expect_the_rest_at_home(void)
{
    static const char zeroes[BLOCK_BYTES];
    char found[BLOCK_BYTES];
    for (unsigned block = 0; block < DIRTY_BLOCKS; block++)
        if (block != VICTIM)
            file_expect("data.img", BLOCK_BYTES, dirty_offset(block), block);
    file_read("data.img", found, sizeof found, dirty_offset(VICTIM));
    assert_memory_equal(found, zeroes, sizeof found);
}

static void check_lists_it_and_drain_saves_the_rest(void **state)
{
    (void)state;
    rot_the_victim(SIGKILL);
    uint64_t cache = file_digest("cache.img");
    expect_only_the_victim_listed("dcdctl check", 3);
    assert_int_equal(file_digest("cache.img"), cache);

    expect_only_the_victim_listed("dcdctl drain", 3);
    expect_the_rest_at_home();
    expect_only_the_victim_listed("dcdctl check", 3);
    expect_only_the_victim_listed("dcdctl check --accept-loss", 0);
    must("dcdctl check " PAIR " && dcdctl drain " PAIR);
    expect_the_rest_at_home();
}

static void only_the_damaged_range_fails_and_a_write_heals_it(void **state)
{
    (void)state;
    struct server server = {0};
    char block[BLOCK_BYTES];
    rot_the_victim(SIGTERM);

    struct nbd_handle *client = server_start(&server, PAIR);
    assert_int_equal(nbd_pread(client, block, sizeof block, dirty_offset(VICTIM), 0), -1);
    assert_int_equal(nbd_get_errno(), EIO);
    assert_nbd(nbd_pread(client, block, sizeof block, dirty_offset(VICTIM) + BLOCK_BYTES, 0));
    client_expect(client, BLOCK_BYTES, dirty_offset(VICTIM + 1), VICTIM + 1);
    client_write(client, BLOCK_BYTES, dirty_offset(VICTIM), VICTIM);
    server_stop(&server);
    must("dcdctl check " PAIR);
    expect_served(PAIR);
}

static void the_drain_at_exit_fails_over_damage(void **state)
{
    (void)state;
    struct server server = {0};
    char offset[32];
    rot_the_victim(SIGKILL);
    server_start(&server, PAIR " " HOLD_DIRTY);
    assert_int_equal(server_end(&server, SIGTERM), 1);
    (void)snprintf(offset, sizeof offset, "offset %" PRIu64, dirty_offset(VICTIM));
    assert_contains(file_text(server.log), offset);
    expect_the_rest_at_home();
}

static void a_lost_header_needs_consent(void **state)
{
    (void)state;
    static const char zeroes[BLOCK_BYTES];
    make_pair();
    leave_dirty(PAIR, SIGKILL);
    file_write("cache.img", zeroes, sizeof zeroes,
               place_of_block("cache.img", VICTIM) - BLOCK_BYTES);

    must_refuse("damaged", "--accept-loss", SERVE PAIR);
    must_refuse("", "--discard-dirty", "dcdctl format --force " PAIR);
    assert_int_equal(run("dcdctl check " PAIR)->status, 3);
    assert_true(json_number_at(must("dcdctl info --json " PAIR), "hidden_damage"));
    must("dcdctl check --accept-loss " PAIR " && dcdctl check " PAIR " && " SERVE PAIR);
    expect_the_rest_at_home();
}

static void either_superblock_is_enough(void **state)
{
    (void)state;
    static const char zeroes[BLOCK_BYTES];
    for (uint64_t offset = 0; offset <= SECOND_SUPERBLOCK; offset += SECOND_SUPERBLOCK) {
        must("rm -f cache.img");
        make_pair();
        leave_dirty(PAIR, SIGKILL);
        file_write("cache.img", zeroes, sizeof zeroes, offset);
        expect_served(PAIR " create=true");
    }
}

static void with_both_superblocks_damaged_nothing_is_assumed(void **state)
{
    (void)state;
    make_pair();
    leave_dirty(PAIR, SIGKILL);
    flip_bit("cache.img", 100);
    flip_bit("cache.img", SECOND_SUPERBLOCK + 100);
    must_refuse("damaged", "--discard-dirty", SERVE PAIR " create=true");
    must_refuse("damaged", "--discard-dirty", "dcdctl format --force " PAIR);
    must("dcdctl format --discard-dirty " PAIR " && " SERVE PAIR);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(check_lists_it_and_drain_saves_the_rest),
        scratch_test(only_the_damaged_range_fails_and_a_write_heals_it),
        scratch_test(the_drain_at_exit_fails_over_damage),
        scratch_test(a_lost_header_needs_consent),
        scratch_test(either_superblock_is_enough),
        scratch_test(with_both_superblocks_damaged_nothing_is_assumed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
