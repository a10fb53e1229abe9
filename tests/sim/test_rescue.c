/* The cache dies, the disk goes on without it, and the cache answers again after a cut. */
#include <errno.h>
#include <string.h>

#include "steps.h"
#include "trial.h"
#include "workload.h"

static void with_notebook(struct scenario *scenario)
{
    scenario->has_notebook = scenario->learns = true;
}

static void in_either_mode(struct scenario *scenario)
{
    with_notebook(scenario);
    scenario->settings.mode = scenario->seed % 4 ? MODE_WRITEBACK : MODE_WRITETHROUGH;
}

static void ordered(struct scenario *scenario)
{
    scenario->has_notebook = true;
    scenario->settings.flush = FLUSH_ORDERED;
    scenario->settings.commit_interval = SECOND;
}

static void expect_life_without_cache(struct machine *machine)
{
    machine_sleep(machine, 5 * SECOND);
    struct engine_status status = machine_status(machine);
    EXPECT(machine, status.cache_failed && status.cache_given_up && status.dirty_bytes == 0);
    EXPECT(machine, status.counters.failed_requests == 0);
    uint64_t accesses = drive_accesses(&machine->cache);
    write_scattered(machine, HERE, 4);
    checked_zero(machine->clients, THERE, 8 * KIB, DCD_FUA);
    checked_read(machine->clients, 0, MIB);
    machine_judge_data_disk(machine, "without a cache");
    EXPECT(machine, drive_accesses(&machine->cache) == accesses);
    cut_often(machine);
    machine->may_fail = true;
}

static void a_clean_cache_dies_unnoticed(struct machine *machine)
{
    break_cache(machine, false);
    checked_write(machine->clients, HERE, BLOCK_BYTES, DCD_FUA);
    checked_write(machine->clients, 0, BLOCK_BYTES, DCD_FUA);
    expect_life_without_cache(machine);
}

static void a_dirty_cache_turns_read_only(struct machine *machine)
{
    write_scattered(machine, HERE, 6);
    checked_zero(machine->clients, THERE, 32 * KIB, DCD_FUA);
    leave_the_buffer(machine);
    machine_sleep(machine, SECOND);
    break_cache(machine, true);
    write_scattered(machine, HERE, 3);
    checked_write(machine->clients, 0, BLOCK_BYTES, DCD_FUA);
    expect_life_without_cache(machine);
}

/* Sector 0 gets a value that neither the fingerprint nor the log has on record. */
static void the_failed_commit_holds_a_watched_sector(struct machine *machine)
{
    write_scattered(machine, HERE, 2);
    break_cache(machine, true);
    checked_write(machine->clients, 0, BLOCK_BYTES, DCD_FUA);
    expect_life_without_cache(machine);
}

static void barriers_outlive_a_clean_cache(struct machine *machine)
{
    break_cache(machine, false);
    if (machine->scenario.seed % 2)
        machine->data.faults[ACCESS_WRITE].nth = machine->data.accesses[ACCESS_WRITE] + 2;
    for (uint64_t i = 0; i < 8; i++) {
        checked_write(machine->clients, THERE - i % 3 * 64 * KIB, 2 * BLOCK_BYTES, DCD_FUA);
        checked_zero(machine->clients, i * SECTOR_BYTES, BLOCK_BYTES, DCD_FUA);
    }
    expect_life_without_cache(machine);
}

static void writes_stop_if_no_note_can_be_kept(struct machine *machine)
{
    write_scattered(machine, HERE, 2);
    machine->notebook.fault = -EROFS;
    machine->may_fail = true;
    break_cache(machine, true);
    EXPECT(machine, write_scattered(machine, THERE, 1) == -EIO);
    machine_sleep(machine, 5 * SECOND);
    EXPECT(machine, checked_write(machine->clients, HERE, BLOCK_BYTES, DCD_FUA) == -EIO);
    EXPECT(machine, !machine_status(machine).cache_given_up && machine_said(machine, "no note"));
    cut_often(machine);
}

/* Flushed data that cannot be read is still the cache's to give, once it is repaired. */
static void a_cache_with_unreadable_data_is_not_given_up(struct machine *machine)
{
    write_scattered(machine, HERE, 2);
    leave_the_buffer(machine);
    machine->may_fail = true;
    break_cache(machine, false);
    EXPECT(machine, checked_write(machine->clients, 0, BLOCK_BYTES, DCD_FUA) == -EIO);
    EXPECT(machine, machine->longest_request < machine->settings.stall_timeout);
    machine_sleep(machine, 60 * SECOND);
    EXPECT(machine, machine->notebook.notes.count == 0);
    EXPECT(machine, !machine_said(machine, "check the data disk"));
    cut_often(machine);
}

static void caching_reads(struct scenario *scenario)
{
    scenario->has_notebook = scenario->rots = true;
    scenario->settings.read_cache = READ_CACHE_ON;
}

/* Without its last record, the clean mark, the log would call an old version dirty. */
static void a_clean_cache_fails_and_then_loses_its_marks(struct machine *machine)
{
    machine->cut_percent = 0;
    write_scattered(machine, HERE, 1);
    checked_drain(machine->clients);
    uint64_t mark = machine->media[1].sectors - 1;
    while (memcmp(machine->media[1].safe[mark], "DCDR", 4) != 0)
        mark--;
    machine->cache.faults[ACCESS_WRITE].lasting = -EIO;
    checked_prefetch(machine->clients, ELSEWHERE, 100 * KIB);
    machine_sleep(machine, SECOND);
    checked_write(machine->clients, HERE, BLOCK_BYTES, DCD_FUA);
    medium_flip_bit(&machine->media[1], mark, 0);
    cut_often(machine);
    machine->may_fail = true;
}

static void die_and_carry_on(struct machine *machine)
{
    machine_boot(machine);
    break_cache(machine, true);
    write_scattered(machine, HERE, 2);
}

static void use_the_mended_cache(struct machine *machine)
{
    machine->notebook.fault = -EROFS;
    machine->cut_percent = 100;
    machine_boot(machine);
    EXPECT(machine, machine_said(machine, "out of date"));
    write_scattered(machine, HERE, 4);
    cut_often(machine);
}

static void a_note_that_stays_does_not_void_a_later_run(struct machine *machine)
{
    machine_run(machine, die_and_carry_on);
    machine_run(machine, use_the_mended_cache);
}

static void at_random(struct scenario *scenario)
{
    scenario->has_notebook = true;
}

static void the_cache_dies_under_any_load(struct machine *machine)
{
    machine->cut_percent = 0;
    use_and_break_cache(machine);
    machine->cut_percent = 30;
    workload_run(machine, 40);
    machine_sleep(machine, 2 * SECOND);
    workload_run(machine, 20);
    machine->tally->faults += machine->cache.failures > 0;
}

static void serve_read_only(struct machine *machine)
{
    machine->open_flags = ENGINE_READ_ONLY;
    machine->settings.on_exit = EXIT_DRAIN;
    machine->settings.idle = MILLISECOND;
    machine->settings.read_cache = READ_CACHE_ON;
    machine_boot(machine);
    machine_reconfigure(machine);
    warm_up(machine, 0, 64 * KIB);
    struct engine *engine = machine->engine;
    EXPECT(machine, engine_write(engine, machine->image, BLOCK_BYTES, 0, 0) == -EROFS);
    EXPECT(machine, engine_zero(engine, BLOCK_BYTES, 0, 0) == -EROFS);
    EXPECT(machine, engine_trim(engine, BLOCK_BYTES, 0, 0) == -EROFS);
    EXPECT(machine, engine_flush(engine) == 0 && engine_drain(engine, NULL, NULL) == -EROFS);
    EXPECT(machine, engine_close(engine, NULL, NULL) == 0);
    machine->engine = NULL;
    for (enum access access = ACCESS_WRITE; access < ACCESS_COUNT; access++)
        EXPECT(machine, !machine->data.accesses[access] && !machine->cache.accesses[access]);
}

static void read_only_shows_all_and_writes_nothing(struct machine *machine)
{
    machine->cut_percent = 0;
    workload_run(machine, 100);
    struct machine *copy = machine_copy(machine);
    machine_lose_power(copy);
    machine_run(copy, serve_read_only);
}

static void colliding(struct scenario *scenario)
{
    with_notebook(scenario);
    scenario->collides = true;
    scenario->settings.commit_interval = 10 * SECOND;
}

static void leave_old_blocks(struct machine *machine)
{
    machine_boot(machine);
    lap_the_log(machine);
    machine_stop(machine);
}

/* More is written than the buffer holds, over older blocks that have the same checksum. */
static void lose_a_long_commit(struct machine *machine)
{
    machine_boot(machine);
    machine->may_fail = true;
    machine->cache.faults[ACCESS_FLUSH].lasting = -EIO;
    history_stop_clock(&machine->history, machine_now(machine));
    for (uint64_t at = HERE; at < ELSEWHERE; at += BLOCK_BYTES)
        checked_write(machine->clients, at, BLOCK_BYTES, 0);
    checked_flush(machine->clients);
    for (uint64_t at = HERE; at < ELSEWHERE; at += BLOCK_BYTES)
        machine->tally->faults += checked_read(machine->clients, at, BLOCK_BYTES) != 0;
}

static void a_failed_flush_leaves_no_stale_block_to_be_served(struct machine *machine)
{
    machine_run(machine, leave_old_blocks);
    machine_run(machine, lose_a_long_commit);
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        SCRIPT(a_clean_cache_dies_unnoticed, in_either_mode, 12),
        SCRIPT(a_dirty_cache_turns_read_only, with_notebook, 8),
        SCRIPT(the_failed_commit_holds_a_watched_sector, with_notebook, 8),
        SCRIPT(barriers_outlive_a_clean_cache, ordered, 8),
        SCRIPT(writes_stop_if_no_note_can_be_kept, with_notebook, 4),
        SCRIPT(a_cache_with_unreadable_data_is_not_given_up, with_notebook, 4),
        SCRIPT(a_clean_cache_fails_and_then_loses_its_marks, caching_reads, 2),
        STORY(a_failed_flush_leaves_no_stale_block_to_be_served, colliding, 12),
        STORY(a_note_that_stays_does_not_void_a_later_run, with_notebook, 2),
        {"the_cache_dies_under_any_load", scenario_random, at_random, the_cache_dies_under_any_load,
         .cuts = 8000},
        {"read_only_shows_all_and_writes_nothing", scenario_random,
         .script = read_only_shows_all_and_writes_nothing, .seeds = 40},
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
