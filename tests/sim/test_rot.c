/* Damage to the cache: only the damaged range is lost, it gives errors, and rewriting heals it. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "format/format.h"
#include "steps.h"
#include "trial.h"
#include "workload.h"

#define MOST_SECTORS (2 * MIB / SECTOR_BYTES)

/* The block that has rotted, and the disk as it was before. */
static struct {
    uint64_t offset;
    bool unreadable;
    uint8_t original[BLOCK_BYTES];
    struct sector truth[MOST_SECTORS];
    struct damage_list checked;
} rot;

static void with_a_cache_to_spoil(struct scenario *scenario)
{
    scenario->layout = TWO_DISKS;
    scenario->settings.flush = FLUSH_DURABLE;
    scenario->settings.mode = MODE_WRITEBACK;
    scenario->settings.on_exit = EXIT_KEEP;
    scenario->settings.idle = scenario->settings.max_dirty_age = SETTING_OFF;
    scenario->zeroes_fast = true;
    scenario->weights[REQUEST_RECONFIGURE] = scenario->weights[REQUEST_OUTAGE] = 0;
}

/* Rot in the last commit looks like a torn write, so the history is not told of that commit. */
static void commit_once_more(struct machine *machine)
{
    checked_write(machine->clients, 150 * SECTOR_BYTES, SECTOR_BYTES, 0);
    EXPECT(machine, engine_flush(machine->engine) == 0);
}

static void fill_the_cache(struct machine *machine)
{
    machine_boot(machine);
    workload_run(machine, (unsigned)random_between(&machine->random, 20, 300));
    checked_flush(machine->clients);
    commit_once_more(machine);
    EXPECT(machine, engine_read(machine->engine, rot.truth, machine->scenario.data_bytes, 0) == 0);
    if (machine->scenario.seed % 3 == 0)
        machine_stop(machine);
}

static void make_unreadable(struct machine *machine)
{
    if (rot.unreadable)
        machine->cache.faults[ACCESS_READ] =
            (struct fault){.lasting = -EIO, .offset = rot.offset, .bytes = BLOCK_BYTES};
}

static int check_cache(struct machine *machine, unsigned flags)
{
    struct observer observer = damage_observer(&rot.checked);
    return machine_check(machine, flags, &observer);
}

static bool was_in_the_rotten_block(const struct sector *content)
{
    for (uint64_t at = 0; at < BLOCK_BYTES; at += SECTOR_BYTES)
        if (memcmp(rot.original + at, content, SECTOR_BYTES) == 0)
            return true;
    return false;
}

/* Reads the disk into its image, with the truth in place of what is lost. Gives the lost count. */
static unsigned read_around_loss(struct machine *machine, uint64_t lost[BLOCK_SECTORS])
{
    unsigned count = 0;
    if (engine_read(machine->engine, machine->image, machine->scenario.data_bytes, 0) == 0)
        return 0;
    for (uint64_t sector = 0; sector < machine->judge->sectors; sector++) {
        int result = engine_read(machine->engine, &machine->image[sector], SECTOR_BYTES,
                                 sector * SECTOR_BYTES);
        if (result == 0)
            continue;
        EXPECT(machine, result == -EIO && count < BLOCK_SECTORS);
        EXPECT(machine, was_in_the_rotten_block(&rot.truth[sector]) && rot.checked.named[sector]);
        machine->image[sector] = rot.truth[sector];
        lost[count++] = sector;
    }
    return count;
}

static void expect_drain_to_save_the_rest(struct machine *machine, const uint64_t *lost,
                                          unsigned count)
{
    struct damage_list named;
    struct observer observer = damage_observer(&named);
    int result = engine_drain(machine->engine, &observer, &machine->error);
    /* A block that stays unreadable comes to count as damaged. */
    EXPECT(machine, result == -EUCLEAN || (rot.unreadable && result == -EIO));
    EXPECT(machine, named.sectors == count);
    EXPECT(machine, machine_status(machine).dirty_bytes == count * SECTOR_BYTES);
    for (unsigned i = 0; i < count; i++)
        EXPECT(machine, named.named[lost[i]]);
}

/* A lost clean mark brings back old data, and nobody can say where. Then this gives false. */
static bool excuse_the_lost_record(struct machine *machine)
{
    const uint32_t entries = rot.original[58];
    for (uint32_t i = 0; i < entries; i++) {
        struct entry entry = entry_decode(rot.original, i);
        if (entry.kind == ENTRY_CLEAN || entry.kind == ENTRY_ZEROED)
            return false;
        uint64_t end = entry.sector + (entry_has_block(&entry) ? BLOCK_SECTORS : entry.sectors);
        for (uint64_t sector = entry.sector; sector < min_u64(end, machine->judge->sectors);
             sector++)
            machine->image[sector] = rot.truth[sector];
    }
    return true;
}

static void accept_the_loss(struct machine *machine)
{
    EXPECT(machine, machine->cache.accesses[ACCESS_WRITE] == 0 && rot.checked.nameless > 0);
    EXPECT(machine, check_cache(machine, DCD_ACCEPT_LOSS) == 0);
    drive_mend(&machine->cache);
    EXPECT(machine, machine_start(machine) == 0);
    EXPECT(machine,
           engine_read(machine->engine, machine->image, machine->scenario.data_bytes, 0) == 0);
    if (memcmp(rot.original, "DCDR", 4) == 0 && excuse_the_lost_record(machine))
        machine_adopt_image(machine);
}

static void live_with_the_rot(struct machine *machine)
{
    make_unreadable(machine);
    int checked = check_cache(machine, ENGINE_INSPECT);
    machine->may_fail = true;
    int result = machine_start(machine);
    if (result) {
        EXPECT(machine, result == -EUCLEAN && checked == -EUCLEAN);
        EXPECT(machine, rot.unreadable || memcmp(rot.original, "DCDR", 4) == 0);
        accept_the_loss(machine);
        return;
    }
    uint64_t lost[BLOCK_SECTORS];
    unsigned count = read_around_loss(machine, lost);
    machine_adopt_image(machine);
    if (count)
        expect_drain_to_save_the_rest(machine, lost, count);
    drive_mend(&machine->cache);
    machine->may_fail = false;
    for (unsigned i = 0; i < count; i++)
        checked_write(machine->clients, lost[i] * SECTOR_BYTES, SECTOR_BYTES, 0);
    checked_drain(machine->clients);
    machine_stop(machine);
}

/* Most of a header or summary is unused, so the blow is aimed at its beginning. */
static void spoil(struct machine *machine, uint64_t offset)
{
    struct medium *cache = &machine->media[1];
    uint64_t first = offset / SECTOR_BYTES;
    medium_read(cache, rot.original, first, BLOCK_SECTORS);
    rot.offset = offset;
    rot.unreadable = random_chance(&machine->random, 15);
    machine->tally->faults++;
    if (rot.unreadable)
        return;
    if (memcmp(rot.original, "DCD", 3) == 0)
        medium_flip_bit(cache, first, random_below(&machine->random, 8 * (uint64_t)FRAME_BYTES));
    else
        medium_flip_bit(cache, first + random_below(&machine->random, BLOCK_SECTORS),
                        random_below(&machine->random, 8 * SECTOR_BYTES));
}

static void every_block_rots_in_turn(struct machine *machine)
{
    machine_run(machine, fill_the_cache);
    machine_lose_power(machine);
    for (uint64_t offset = 0; offset < machine->scenario.cache_bytes; offset += BLOCK_BYTES) {
        struct machine *copy = machine_copy(machine);
        spoil(copy, offset);
        machine_run(copy, live_with_the_rot);
    }
}

/* Where in the cache the next block lies that begins with these bytes. */
static uint64_t find_block(struct machine *machine, uint64_t offset, const void *start,
                           size_t bytes)
{
    for (; offset < machine->scenario.cache_bytes; offset += BLOCK_BYTES)
        if (memcmp(machine->media[1].visible[offset / SECTOR_BYTES], start, bytes) == 0)
            return offset;
    abort();
}

static void flip(struct machine *machine, uint64_t offset)
{
    medium_flip_bit(&machine->media[1], offset / SECTOR_BYTES, 8 * UINT64_C(40));
    machine->tally->faults++;
}

static void flip_dirty_block(struct machine *machine, uint64_t disk_offset)
{
    const struct sector *content = history_certain(&machine->history, disk_offset / SECTOR_BYTES);
    flip(machine, find_block(machine, 0, content, SECTOR_BYTES));
}

static void commit_three_times(struct machine *machine)
{
    machine_boot(machine);
    write_scattered(machine, HERE, 1);
    write_scattered(machine, THERE, 1);
    write_scattered(machine, ELSEWHERE, 1);
}

static void expect_only_here_to_be_lost(struct machine *machine)
{
    machine->may_fail = true;
    EXPECT(machine, checked_read(machine->clients, HERE, SECTOR_BYTES) == -EIO);
    EXPECT(machine, checked_read(machine->clients, 0, HERE) == 0);
    EXPECT(machine,
           checked_read(machine->clients, HERE + BLOCK_BYTES, MIB - HERE - BLOCK_BYTES) == 0);
    machine->may_fail = false;
}

static void start_without_here(struct machine *machine)
{
    EXPECT(machine, machine_start(machine) == 0);
    expect_only_here_to_be_lost(machine);
}

static void damage_in_mid_log_is_taken_for_a_torn_tail(struct machine *machine)
{
    machine_run(machine, commit_three_times);
    struct machine *copy = machine_copy(machine);
    flip(copy, find_block(copy, 0, "DCDR", 4));
    machine_run(copy, expect_refusal);
    flip_dirty_block(machine, HERE);
    machine_run(machine, start_without_here);
}

static void with_gaps(struct scenario *scenario)
{
    scenario->settings.cache_kind = CACHE_KIND_HDD;
    scenario->settings.log_gap = 60 * KIB;
}

/* The header fails at every try to read its segment, and then at every try to read it alone. */
static void accept_a_misread_header(struct machine *machine)
{
    const uint64_t tries = UINT64_C(2) * IO_ATTEMPTS;
    machine->cache.faults[ACCESS_READ] =
        (struct fault){.lasting = -EIO, .offset = rot.offset, .bytes = BLOCK_BYTES, .until = tries};
    EXPECT(machine, check_cache(machine, DCD_ACCEPT_LOSS) == 0 && machine->cache.failures == tries);
    machine_boot(machine);
}

/* The seed chooses the segment of the second record. */
static void commit_twice(struct machine *machine)
{
    machine_boot(machine);
    write_scattered(machine, HERE, 1 + machine->scenario.seed % 12);
    write_scattered(machine, THERE, 1);
}

static void record_that_only_the_search_misreads_is_recovered(struct machine *machine)
{
    machine_run(machine, commit_twice);
    const struct sector *last = history_certain(&machine->history, THERE / SECTOR_BYTES);
    rot.offset = find_block(machine, 0, last, SECTOR_BYTES) - BLOCK_BYTES;
    machine_run(machine, accept_a_misread_header);
}

static void lose_here_and_go_round(struct machine *machine)
{
    machine_boot(machine);
    write_scattered(machine, HERE, 2);
    leave_the_buffer(machine);
    flip_dirty_block(machine, HERE);
    churn(machine, 2 * machine->scenario.cache_bytes);
    expect_only_here_to_be_lost(machine);
}

static void give_up_here(struct machine *machine)
{
    EXPECT(machine, check_cache(machine, ENGINE_INSPECT) == -EUCLEAN);
    EXPECT(machine, rot.checked.sectors == BLOCK_SECTORS && rot.checked.named[HERE / SECTOR_BYTES]);
    EXPECT(machine, check_cache(machine, DCD_ACCEPT_LOSS) == 0);
    EXPECT(machine, check_cache(machine, ENGINE_INSPECT) == 0);
    struct change *loss = history_begin(&machine->history);
    for (uint64_t i = HERE / SECTOR_BYTES; i < (HERE + BLOCK_BYTES) / SECTOR_BYTES; i++)
        history_add(&machine->history, loss, i, machine->media[0].safe[i]);
    machine_boot(machine);
}

static void loss_outlives_laps_and_restarts_until_accepted(struct machine *machine)
{
    machine_run(machine, lose_here_and_go_round);
    machine_lose_power(machine);
    machine_run(machine, start_without_here);
    machine_run(machine, give_up_here);
}

/* Gives the place in the cache, where a second flip puts the block right. */
static uint64_t misread_here(struct machine *machine)
{
    machine->cut_percent = 0;
    write_scattered(machine, HERE, 2);
    leave_the_buffer(machine);
    const struct sector *content = history_certain(&machine->history, HERE / SECTOR_BYTES);
    uint64_t place = find_block(machine, 0, content, SECTOR_BYTES);
    flip(machine, place);
    machine->may_fail = true;
    if (machine->scenario.seed % 2)
        EXPECT(machine, checked_read(machine->clients, HERE, BLOCK_BYTES) == -EIO);
    else
        EXPECT(machine, checked_drain(machine->clients) == -EUCLEAN);
    machine->may_fail = false;
    EXPECT(machine, machine_status(machine).lost_bytes == BLOCK_BYTES);
    return place;
}

static void misread_block_is_read_again(struct machine *machine)
{
    flip(machine, misread_here(machine));
    EXPECT(machine, checked_read(machine->clients, HERE, BLOCK_BYTES) == 0);
    EXPECT(machine, machine_status(machine).lost_bytes == 0);
    machine->settings.idle = MILLISECOND;
    machine_reconfigure(machine);
    machine_sleep(machine, 10 * SECOND);
    EXPECT(machine, machine_status(machine).dirty_bytes == 0);
}

static void misread_block_is_drained(struct machine *machine)
{
    flip(machine, misread_here(machine));
    machine->cut_percent = 100;
    EXPECT(machine, checked_drain(machine->clients) == 0);
    EXPECT(machine, machine_status(machine).dirty_bytes == 0);
}

static void misread_block_outlives_the_tail(struct machine *machine)
{
    flip(machine, misread_here(machine));
    churn(machine, 2 * machine->scenario.cache_bytes);
    cut_often(machine);
    EXPECT(machine, machine_status(machine).lost_bytes == 0);
    EXPECT(machine, checked_read(machine->clients, HERE, BLOCK_BYTES) == 0);
}

static void misread_block_is_lost_if_the_tail_misreads_it_too(struct machine *machine)
{
    (void)misread_here(machine);
    churn(machine, 2 * machine->scenario.cache_bytes);
    expect_only_here_to_be_lost(machine);
    EXPECT(machine, machine_status(machine).lost_bytes == BLOCK_BYTES);
    checked_write(machine->clients, HERE, BLOCK_BYTES, DCD_FUA);
}

static void make_here_unreadable(struct machine *machine, uint64_t stall_timeout)
{
    machine->settings.stall_timeout = stall_timeout;
    machine_reconfigure(machine);
    machine->cut_percent = 0;
    write_scattered(machine, HERE, 2);
    leave_the_buffer(machine);
    const struct sector *content = history_certain(&machine->history, HERE / SECTOR_BYTES);
    machine->cache.faults[ACCESS_READ] = (struct fault){
        .lasting = -EIO, .offset = find_block(machine, 0, content, SECTOR_BYTES), .bytes = 1};
}

static void unreadable_block_is_given_up_before_writes_time_out(struct machine *machine)
{
    make_here_unreadable(machine, (1 + machine->scenario.seed % 8) * SECOND);
    churn(machine, machine->scenario.cache_bytes);
    EXPECT(machine, machine_status(machine).lost_bytes == BLOCK_BYTES);
    drive_mend(&machine->cache);
    checked_write(machine->clients, HERE, BLOCK_BYTES, DCD_FUA);
}

static void mend_in_a_minute(void *argument)
{
    struct machine *machine = argument;
    machine_sleep(machine, 60 * SECOND);
    drive_mend(&machine->cache);
}

static void but_not_while_they_would_wait_on(struct machine *machine)
{
    make_here_unreadable(machine, 600 * SECOND);
    struct thread *mender = machine_thread(machine, mend_in_a_minute, machine);
    churn(machine, machine->scenario.cache_bytes);
    machine_join(machine, mender);
    EXPECT(machine, machine->cache.failures > 0 && machine_status(machine).lost_bytes == 0);
    checked_read(machine->clients, HERE, BLOCK_BYTES);
}

/* The drain has found the block bad and moved on, when a client reads it well. */
static void misread_block_comes_back_during_a_drain(struct machine *machine)
{
    uint64_t place = misread_here(machine);
    write_scattered(machine, THERE, 1);
    machine->data.next_delay[ACCESS_WRITE] = 2 * SECOND;
    struct drain drain;
    engine_drain_begin(machine->engine, &drain);
    machine_sleep(machine, SECOND);
    EXPECT(machine, machine_status(machine).lost_bytes == BLOCK_BYTES);
    flip(machine, place);
    EXPECT(machine, checked_read(machine->clients, HERE, BLOCK_BYTES) == 0);
    machine_sleep(machine, 10 * SECOND);
    EXPECT(machine, engine_drain_poll(machine->engine, &drain, NULL, &machine->error) == 0);
    EXPECT(machine, machine_status(machine).dirty_bytes == 0);
}

static void commit_and_keep(struct machine *machine)
{
    machine->settings.on_exit = EXIT_KEEP;
    commit_three_times(machine);
    machine_stop(machine);
}

static void expect_a_sound_cache(struct machine *machine)
{
    EXPECT(machine, check_cache(machine, ENGINE_INSPECT) == 0);
}

static void boot_with_cuts(struct machine *machine)
{
    EXPECT(machine, check_cache(machine, ENGINE_INSPECT) == -EUCLEAN);
    machine->cut_percent = 100;
    machine_boot(machine);
    machine->cut_percent = 0;
}

static void summary_and_superblock_are_repaired(struct machine *machine)
{
    machine->scenario.rots = true;
    /* The first start changes many sectors of the superblocks, so that they can tear. */
    flip(machine, machine->scenario.seed / 2 % 2 * SUPERBLOCK_SPACING);
    machine_run(machine, boot_with_cuts);
    machine_run(machine, commit_and_keep);
    flip(machine, find_block(machine, 0, "DCDS", 4));
    flip(machine, machine->scenario.seed % 2 * SUPERBLOCK_SPACING);
    machine_run(machine, boot_with_cuts);
    machine_run(machine, expect_a_sound_cache);
}

static void double_damage_is_refused(struct machine *machine)
{
    machine_run(machine, commit_and_keep);
    struct machine *copy = machine_copy(machine);
    flip(copy, find_block(copy, 0, "DCDS", 4));
    flip(copy, find_block(copy, 0, "DCDR", 4));
    machine_run(copy, expect_refusal);
    copy = machine_copy(machine);
    flip(copy, 0);
    flip(copy, SUPERBLOCK_SPACING);
    machine_run(copy, expect_refusal);
}

static void caching_reads(struct scenario *scenario)
{
    scenario->settings.read_cache = READ_CACHE_ON;
}

static void clean_block_comes_from_the_data_disk(struct machine *machine)
{
    warm_up(machine, THERE, BLOCK_BYTES);
    leave_the_buffer(machine);
    flip_dirty_block(machine, THERE);
    machine->cut_percent = 0;
    checked_read(machine->clients, THERE, BLOCK_BYTES);
    EXPECT(machine, machine_status(machine).counters.checksum_errors == 1);
}

/* Every read is judged, so a wrong one ends the test. */
static void rot_under_load(struct machine *machine)
{
    machine_boot(machine);
    machine->may_fail = true;
    struct medium *cache = &machine->media[1];
    for (int round = 0; round < 30; round++) {
        workload_run(machine, 20);
        medium_flush(cache, UINT64_MAX);
        for (int i = 0; i < 4; i++)
            flip(machine, random_below(&machine->random, machine->scenario.cache_bytes));
    }
    checked_zero(machine->clients, 0, machine->scenario.data_bytes, 0);
    machine->may_fail = false;
    checked_drain(machine->clients);
}

static void never_wrong_under_load(struct machine *machine)
{
    machine_run(machine, rot_under_load);
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        {"every_block_rots_in_turn", scenario_random, with_a_cache_to_spoil,
         .story = every_block_rots_in_turn, .seeds = 24},
        {"never_wrong_under_load", scenario_random, with_a_cache_to_spoil,
         .story = never_wrong_under_load, .seeds = 40},
        STORY(damage_in_mid_log_is_taken_for_a_torn_tail, NULL, 2),
        STORY(record_that_only_the_search_misreads_is_recovered, with_gaps, 12),
        STORY(loss_outlives_laps_and_restarts_until_accepted, NULL, 8),
        SCRIPT(misread_block_is_read_again, NULL, 4),
        SCRIPT(misread_block_is_drained, NULL, 4),
        SCRIPT(misread_block_outlives_the_tail, NULL, 4),
        SCRIPT(misread_block_is_lost_if_the_tail_misreads_it_too, NULL, 2),
        SCRIPT(unreadable_block_is_given_up_before_writes_time_out, NULL, 8),
        SCRIPT(but_not_while_they_would_wait_on, NULL, 4),
        SCRIPT(misread_block_comes_back_during_a_drain, NULL, 8),
        STORY(summary_and_superblock_are_repaired, NULL, 16),
        STORY(double_damage_is_refused, NULL, 1),
        SCRIPT(clean_block_comes_from_the_data_disk, caching_reads, 2),
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
