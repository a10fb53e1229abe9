/* Each known way for a successor to lose an answered write, or to refuse for no reason. */
#include <errno.h>
#include <string.h>

#include "deaths.h"
#include "steps.h"
#include "trial.h"
#include "workload.h"

#define DATA_DISK_ID 7

static const struct sector foreign = {"written without dcd"};

static void supervised(struct scenario *scenario)
{
    scenario->supervised = scenario->has_notebook = true;
    scenario->settings.commit_interval = 60 * SECOND;
    scenario->settings.bypass = 64 * KIB;
    scenario->cache_bytes = 2 * MIB;
}

static void with_a_small_buffer(struct scenario *scenario)
{
    supervised(scenario);
    scenario->cache_bytes = MIB;
}

static void ordered(struct scenario *scenario)
{
    supervised(scenario);
    scenario->settings.flush = FLUSH_ORDERED;
}

static void on_one_disk(struct scenario *scenario)
{
    supervised(scenario);
    scenario->layout = ONE_DISK;
}

static void remote(struct scenario *scenario)
{
    supervised(scenario);
    scenario->layout = REMOTE_DATA;
}

static void write_unflushed(struct machine *machine, uint64_t offset, unsigned blocks)
{
    for (uint64_t i = 0; i < blocks; i++)
        checked_write(machine->clients, offset + 2 * i * BLOCK_BYTES, BLOCK_BYTES, 0);
}

static void write_around_the_log(struct machine *machine)
{
    checked_write(machine->clients, THERE, 64 * KIB, 0);
    EXPECT(machine, machine_status(machine).counters.bypassed_bytes > 0);
}

/* Some in sealed records and some in an open one, and none on the cache. */
static void fill_the_buffer(struct machine *machine)
{
    write_scattered(machine, ELSEWHERE, 2);
    machine_sleep(machine, SECOND);
    uint64_t writes = machine->cache.accesses[ACCESS_WRITE];
    write_unflushed(machine, HERE, 5);
    checked_zero(machine->clients, HERE + 64 * KIB, 8 * KIB, 0);
    EXPECT(machine, machine->cache.accesses[ACCESS_WRITE] == writes);
}

/* Whole lives of successors. */

static void serve(struct machine *machine)
{
    machine->succession.may_refuse = false;
    EXPECT(machine, machine_take_over(machine));
    machine_try_cut(machine);
}

static void refuse(struct machine *machine, const char *cause)
{
    machine->may_fail = true;
    machine->succession.refused = true;
    machine->tally->refusals++;
    EXPECT(machine, machine_start(machine) == -ENOTRECOVERABLE);
    EXPECT(machine, strstr(machine->error.message, cause));
    machine_try_cut(machine);
}

static void refuse_untouched(struct machine *machine, const char *cause)
{
    refuse(machine, cause);
    EXPECT(machine, machine->data.accesses[ACCESS_WRITE] == 0);
    EXPECT(machine, machine->cache.accesses[ACCESS_WRITE] == 0);
}

static void refuse_after_a_failed_flush(struct machine *machine)
{
    refuse_untouched(machine, "a flush of a device has failed");
}

static void refuse_after_a_failed_cache(struct machine *machine)
{
    refuse_untouched(machine, "the cache has failed");
}

/* The handover. */

static void every_moment_of_a_takeover(struct machine *machine)
{
    machine->cut_percent = machine->death_percent = 100;
    EXPECT(machine, machine_take_over(machine));
}

static void unflushed_writes_outlive_their_server(struct machine *machine)
{
    fill_the_buffer(machine);
    write_around_the_log(machine);
    checked_flush(machine->clients);
    write_unflushed(machine, HERE, 2);
    machine_try_successor(machine, every_moment_of_a_takeover);
}

static void that_cannot_read_the_log(struct machine *machine)
{
    machine->may_fail = true;
    machine->cache.faults[ACCESS_READ] = (struct fault){
        .lasting = -EIO, .offset = 2 * SUPERBLOCK_SPACING, .bytes = machine->scenario.cache_bytes};
    EXPECT(machine, machine_start(machine) == -EUCLEAN);
    history_flushed(&machine->history, history_tick(&machine->history));
    cut_often(machine);
    drive_mend(&machine->cache);
    machine->may_fail = false;
    serve(machine);
}

static void the_buffer_is_safe_even_if_recovery_fails(struct machine *machine)
{
    fill_the_buffer(machine);
    machine_try_successor(machine, that_cannot_read_the_log);
}

static void the_buffer_is_filled_faster_than_it_is_written(struct machine *machine)
{
    machine->cut_percent = 0;
    machine->cache.next_delay[ACCESS_WRITE] = SECOND;
    machine->death_percent = 30;
    write_unflushed(machine, 0, 80);
    EXPECT(machine, machine->longest_request > SECOND / 2);
    machine->death_percent = 0;
}

static struct {
    uint64_t offset, refusals;
} garbling;

static void serve_or_refuse_garbled(struct machine *machine)
{
    struct succession *succession = &machine->succession;
    succession->memory[garbling.offset] ^= (uint8_t)random_between(&machine->random, 1, UINT8_MAX);
    succession->may_refuse = true;
    if (machine_take_over(machine))
        return;
    garbling.refusals++;
    EXPECT(machine, strstr(machine->error.message, "garbled"));
    EXPECT(machine, machine->cache.accesses[ACCESS_WRITE] == 0);
}

/* Says how many of these bytes, one at a time, it refused. */
static uint64_t garble(struct machine *machine, const uint8_t *first, uint64_t bytes, uint64_t step)
{
    garbling.refusals = 0;
    step *= machine->tally->skip_percent ? 7 : 1;
    for (uint64_t at = 0; at < bytes; at += step) {
        garbling.offset = (uint64_t)(first - machine->succession.memory) + at;
        machine_try_successor(machine, serve_or_refuse_garbled);
        machine->tally->faults++;
    }
    return garbling.refusals;
}

static void any_byte_of_the_handover_is_garbled(struct machine *machine)
{
    const struct handover_state *state = &machine->succession.handover.state;
    machine->cut_percent = 0;
    fill_the_buffer(machine);
    write_unflushed(machine, THERE, 3);
    EXPECT(machine, state->is_open && state->previous >= state->written);

    EXPECT(machine, garble(machine, machine->succession.memory, 256, 1) > 0);
    EXPECT(machine, garble(machine, machine_buffered(machine, state->previous), 200, 1) > 0);
    EXPECT(machine, garble(machine, machine_buffered(machine, state->position), 200, 1) > 0);
    for (uint64_t at = state->written; at <= state->position + state->blocks; at++)
        (void)garble(machine, machine_buffered(machine, at), BLOCK_BYTES, 1365);
    EXPECT(machine, garbling.refusals > 0);
}

static void with_a_zeroed_handover(struct machine *machine)
{
    memset(machine->succession.memory, 0, machine->succession.bytes);
    refuse_untouched(machine, "garbled");
}

static void with_a_zeroed_buffer(struct machine *machine)
{
    struct succession *succession = &machine->succession;
    memset(succession->memory + HANDOVER_HEAD_BYTES, 0, succession->buffer_blocks * BLOCK_BYTES);
    refuse_untouched(machine, "garbled");
}

static void with_a_short_handover(struct machine *machine)
{
    machine->succession.bytes -= BLOCK_BYTES;
    refuse_untouched(machine, "garbled");
}

static void in_another_boot(struct machine *machine)
{
    machine->succession.boot++;
    refuse_untouched(machine, "has been restarted");
}

static void a_handover_that_is_blank_short_or_old_is_refused(struct machine *machine)
{
    fill_the_buffer(machine);
    machine_try_successor(machine, with_a_zeroed_handover);
    machine_try_successor(machine, with_a_zeroed_buffer);
    machine_try_successor(machine, with_a_short_handover);
    machine_try_successor(machine, in_another_boot);
}

/* The devices are not as the last server left them. */

static void forget_accesses(struct machine *machine)
{
    machine->data.accesses[ACCESS_WRITE] = machine->cache.accesses[ACCESS_WRITE] = 0;
}

/* It appends nothing, so that only the run's identity has changed. */
static void after_another_program(struct machine *machine)
{
    EXPECT(machine, machine_check(machine, 0, NULL) == 0);
    forget_accesses(machine);
    refuse_untouched(machine, "another program");
}

static void with_another_cache(struct machine *machine)
{
    struct engine_setup setup = machine_setup(machine);
    EXPECT(machine, engine_format(&setup, DCD_DISCARD_DIRTY, NULL, &machine->error) == 0);
    forget_accesses(machine);
    refuse_untouched(machine, "not the one");
}

static void a_cache_that_was_used_or_replaced_is_refused(struct machine *machine)
{
    machine->cut_percent = 0;
    if (machine->scenario.seed % 2)
        write_unflushed(machine, HERE, 3);
    machine_try_successor(machine, after_another_program);
    machine_try_successor(machine, with_another_cache);
}

/* The refusal is not final, since the path may come to lead to the right disk again. */
static void refuse_this_disk(struct machine *machine)
{
    machine->may_fail = true;
    EXPECT(machine, machine_start(machine) == -EXDEV);
    EXPECT(machine, machine->data.accesses[ACCESS_WRITE] == 0);
    EXPECT(machine, machine->cache.accesses[ACCESS_WRITE] == 0);
    machine->may_fail = false;
}

static void with_a_changed_disk(struct machine *machine)
{
    const struct sector **second = &machine->media[0].visible[1];
    const struct sector *own = *second;
    *second = &foreign;
    refuse_this_disk(machine);
    *second = own;
    serve(machine);
}

/* It has the watched sectors, and need not have what was written since it was made. */
static void with_a_clone(struct machine *machine)
{
    machine->data.device.hardware_id++;
    refuse_this_disk(machine);
    machine->data.device.hardware_id--;
    serve(machine);
}

static void meet_other_disks(struct machine *machine)
{
    machine_boot(machine);
    machine_try_successor(machine, with_a_changed_disk);
    fill_the_buffer(machine);
    machine_try_successor(machine, with_a_changed_disk);
    machine_try_successor(machine, with_a_clone);
}

static void another_data_disk_is_refused(struct machine *machine)
{
    machine->hardware_id = DATA_DISK_ID;
    machine_run(machine, meet_other_disks);
}

static void hand_over(struct machine *machine)
{
    machine_boot(machine);
    fill_the_buffer(machine);
    machine_hand_over(machine);
}

static void read_only_a_sample(struct machine *machine)
{
    EXPECT(machine, machine_start(machine) == 0);
    EXPECT(machine, machine->data.accesses[ACCESS_READ] < 16);
}

/* What a restart has taken on trust is still watched. */
static void with_a_change_far_in(struct machine *machine)
{
    medium_replace(
        &machine->media[0],
        machine->scenario.data_bytes / SECTOR_BYTES * (1 + machine->scenario.seed % 8) / 8 - 1,
        &foreign);
    refuse_this_disk(machine);
}

static void a_restart_samples_the_fingerprint(struct machine *machine)
{
    machine_run(machine, hand_over);
    machine_lose_server(machine);
    machine_run(machine, read_only_a_sample);
    machine_lose_server(machine);
    machine_run(machine, with_a_change_far_in);
}

static void die_while_starting(struct machine *machine)
{
    machine->death_percent = 100;
    machine_boot(machine);
}

/* A first server accepts this disk, and may die before the superblock says so. */
static void a_clean_cache_meets_a_changed_disk(struct machine *machine)
{
    machine_run(machine, machine_boot);
    medium_replace(&machine->media[0], 1, &foreign);
    history_start(&machine->history, machine->media[0].safe, machine->history.sectors);
    machine_run(machine, die_while_starting);
}

/* Failed flushes. */

static void fail_next_flush(struct machine *machine, struct drive *drive)
{
    machine->may_fail = true;
    drive->faults[ACCESS_FLUSH].nth = drive->accesses[ACCESS_FLUSH] + 1;
}

static void a_failed_flush_of_bypassed_writes_ends_the_succession(struct machine *machine)
{
    machine->cut_percent = 0;
    write_around_the_log(machine);
    fail_next_flush(machine, &machine->data);
    EXPECT(machine, checked_flush(machine->clients) == -EIO);
    machine_try_successor(machine, refuse_after_a_failed_flush);
}

static void a_failed_flush_of_destaged_writes_does_not(struct machine *machine)
{
    fill_the_buffer(machine);
    fail_next_flush(machine, &machine->data);
    (void)checked_drain(machine->clients);
    EXPECT(machine, machine->data.failed_flushes == 1);
    machine_try_successor(machine, serve);
}

static void fail_to_start(struct machine *machine, struct drive *drive)
{
    fail_next_flush(machine, drive);
    EXPECT(machine, machine_start(machine) < 0 && drive->failed_flushes == 1);
}

static void whose_flush_fails_once(struct machine *machine)
{
    fail_to_start(machine, machine->scenario.seed % 2 ? &machine->data : &machine->cache);
    refuse_after_a_failed_flush(machine);
}

static void a_flush_that_fails_in_the_successor_is_final(struct machine *machine)
{
    write_around_the_log(machine);
    machine_try_successor(machine, whose_flush_fails_once);
}

static void whose_remote_flush_fails_once(struct machine *machine)
{
    fail_to_start(machine, &machine->data);
    serve(machine);
}

static void but_not_that_of_a_remote_disk(struct machine *machine)
{
    fill_the_buffer(machine);
    write_around_the_log(machine);
    machine_try_successor(machine, whose_remote_flush_fails_once);
}

static void whose_cache_has_dropped_a_write(struct machine *machine)
{
    struct medium *cache = &machine->media[1];
    EXPECT(machine, cache->unflushed_count > 0);
    medium_tear(cache, random_below(&machine->random, cache->unflushed_count - BLOCK_SECTORS));
    refuse(machine, "has not kept all");
}

static void a_flush_of_the_cache_fails_as_the_server_dies(struct machine *machine)
{
    write_unflushed(machine, HERE, 15);
    machine_sleep(machine, SECOND);
    write_unflushed(machine, THERE, machine->scenario.seed % 2);
    machine_try_successor(machine, whose_cache_has_dropped_a_write);
}

/* Only the server knows that the cache's flush was the data disk's too. */
static void a_failed_flush_of_a_shared_disk_is_not_forgotten(struct machine *machine)
{
    machine->cut_percent = 0;
    write_around_the_log(machine);
    fail_next_flush(machine, &machine->cache);
    (void)checked_write(machine->clients, 0, 64 * KIB, 0);
    machine_sleep(machine, SECOND);
    EXPECT(machine, machine_status(machine).cache_given_up);
    machine_try_successor(machine, refuse_after_a_failed_flush);
}

/* A failed cache. */

static void a_cache_that_cannot_be_rescued_ends_the_succession(struct machine *machine)
{
    write_scattered(machine, HERE, 2);
    leave_the_buffer(machine);
    machine->may_fail = true;
    break_cache(machine, false);
    EXPECT(machine, checked_write(machine->clients, THERE, BLOCK_BYTES, DCD_FUA) == -EIO);
    machine_try_successor(machine, refuse_after_a_failed_cache);
}

static void hand_over_amid_a_rescue(struct machine *machine)
{
    machine_boot(machine);
    write_scattered(machine, HERE, 12);
    machine->data.next_delay[ACCESS_WRITE] = SECOND;
    machine->cache.faults[ACCESS_WRITE].lasting = -EIO;
    checked_prefetch(machine->clients, ELSEWHERE, 100 * KIB);
    machine_sleep(machine, SECOND / 2);
    struct engine_status status = machine_status(machine);
    EXPECT(machine, status.cache_failed && !status.cache_given_up);
    machine_hand_over(machine);
}

/* It is the read cache that meets the failure, so no client waits for the rescue. */
static void caching_reads(struct scenario *scenario)
{
    supervised(scenario);
    scenario->settings.read_cache = READ_CACHE_ON;
}

static void a_restart_waits_for_the_rescue(struct machine *machine)
{
    machine_run(machine, hand_over_amid_a_rescue);
    machine_lose_server(machine);
    machine_run(machine, serve);
}

static void lose_the_cache(struct machine *machine)
{
    machine_boot(machine);
    if (machine->scenario.has_notebook)
        write_scattered(machine, HERE, 4);
    break_cache(machine, true);
    machine->data.next_delay[ACCESS_FLUSH] = SECOND;
    checked_write(machine->clients, 0, 64 * KIB, 0);
    EXPECT(machine, machine_status(machine).cache_given_up);
}

static void do_without_the_cache(struct machine *machine)
{
    if (random_chance(&machine->random, 50))
        drive_fail_all(&machine->cache, -EIO);
    machine->cut_percent = machine->death_percent = 10;
    EXPECT(machine, machine_take_over(machine));
    EXPECT(machine, machine_status(machine).cache_given_up);
    write_unflushed(machine, HERE, 2);
    checked_write(machine->clients, 8 * SECTOR_BYTES, BLOCK_BYTES, 0);
    workload_run(machine, 10);
    if (random_chance(&machine->random, 30))
        machine_hand_over(machine);
    EXPECT(machine, drive_accesses(&machine->cache) == 0);
}

static void stop_without_the_cache(struct machine *machine)
{
    EXPECT(machine, machine_take_over(machine));
    machine->may_fail = true;
    EXPECT(machine, machine_stop(machine) == -EIO);
    history_flushed(&machine->history, history_tick(&machine->history));
    machine_judge_data_disk(machine, "after a stop without a cache");
    EXPECT(machine, drive_accesses(&machine->cache) == 0);
}

static void of_any_kind(struct scenario *scenario)
{
    supervised(scenario);
    scenario->has_notebook = scenario->seed % 3;
    scenario->layout = scenario->seed % 4 ? TWO_DISKS : REMOTE_DATA;
    scenario->learns = true;
}

static void a_cache_that_was_given_up_stays_so(struct machine *machine)
{
    machine_run(machine, lose_the_cache);
    machine_lose_server(machine);
    machine_run(machine, serve);
    for (int server = 0; server < 4; server++) {
        machine_lose_server(machine);
        machine_run(machine, do_without_the_cache);
    }
    machine_lose_server(machine);
    machine_run(machine, stop_without_the_cache);
    machine_lose_power(machine);
    machine_run(machine, machine_boot);
}

static void meet_a_changed_disk_without_a_cache(struct machine *machine)
{
    EXPECT(machine, machine_take_over(machine));
    machine_try_successor(machine, with_a_changed_disk);
    checked_write(machine->clients, 0, BLOCK_BYTES, 0);
    machine_try_successor(machine, with_a_changed_disk);
}

static void with_both_superblocks_garbled(struct machine *machine)
{
    for (uint64_t at = BLOCK_BYTES; at < HANDOVER_HEAD_BYTES; at += BLOCK_BYTES)
        machine->succession.memory[at + random_below(&machine->random, BLOCK_BYTES)] ^= 1;
    refuse_untouched(machine, "garbled");
}

static void with_one_superblock_half_written(struct machine *machine)
{
    memset(machine->succession.memory + (1 + machine->scenario.seed % 2) * BLOCK_BYTES, 0, 100);
    serve(machine);
}

static void lose_the_cache_and_the_server(struct machine *machine)
{
    lose_the_cache(machine);
    machine_try_successor(machine, with_a_changed_disk);
    machine_try_successor(machine, with_both_superblocks_garbled);
    machine_try_successor(machine, with_one_superblock_half_written);
    /* These sectors are now left out, and a successor watches them again. */
    for (unsigned i = 0; i < MAX_ACCEPTED; i++)
        checked_write(machine->clients, 0, BLOCK_BYTES, 0);
    machine_try_successor(machine, meet_a_changed_disk_without_a_cache);
}

static void the_handover_then_guards_the_data_disk(struct machine *machine)
{
    machine_run(machine, lose_the_cache_and_the_server);
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        SCRIPT(unflushed_writes_outlive_their_server, supervised, 4),
        {"and_so_does_their_order", scenario_plain, ordered, unflushed_writes_outlive_their_server,
         .seeds = 6},
        SCRIPT(the_buffer_is_safe_even_if_recovery_fails, supervised, 2),
        SCRIPT(the_buffer_is_filled_faster_than_it_is_written, with_a_small_buffer, 4),
        SCRIPT(any_byte_of_the_handover_is_garbled, supervised, 2),
        SCRIPT(a_handover_that_is_blank_short_or_old_is_refused, supervised, 2),
        SCRIPT(a_cache_that_was_used_or_replaced_is_refused, supervised, 2),
        STORY(another_data_disk_is_refused, supervised, 2),
        STORY(a_restart_samples_the_fingerprint, supervised, 8),
        STORY(a_clean_cache_meets_a_changed_disk, supervised, 2),
        SCRIPT(a_failed_flush_of_bypassed_writes_ends_the_succession, supervised, 2),
        SCRIPT(a_failed_flush_of_destaged_writes_does_not, supervised, 4),
        SCRIPT(a_flush_that_fails_in_the_successor_is_final, supervised, 4),
        SCRIPT(but_not_that_of_a_remote_disk, remote, 2),
        SCRIPT(a_flush_of_the_cache_fails_as_the_server_dies, with_a_small_buffer, 12),
        SCRIPT(a_failed_flush_of_a_shared_disk_is_not_forgotten, on_one_disk, 4),
        SCRIPT(a_cache_that_cannot_be_rescued_ends_the_succession, supervised, 2),
        STORY(a_restart_waits_for_the_rescue, caching_reads, 4),
        STORY(a_cache_that_was_given_up_stays_so, of_any_kind, 12),
        STORY(the_handover_then_guards_the_data_disk, supervised, 4),
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
