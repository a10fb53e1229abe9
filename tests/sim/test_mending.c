/* A mirrored log, by script: what one copy makes good for the other, and copies that come back. */
#include <errno.h>
#include <string.h>

#include "copies.h"
#include "steps.h"
#include "trial.h"
#include "workload.h"

static void no_lag(struct scenario *scenario)
{
    scenario->mirror = MIRROR_ON_OWN_DISK;
    scenario->settings.mirror_lag = 0;
    scenario->has_notebook = true;
    if (scenario->seed % 2 == 0) {
        scenario->cache_block_bytes = 2 * BLOCK_BYTES;
        scenario->settings.segment_size *= 2;
        scenario->cache_bytes *= 2;
    }
}

static void lagging(struct scenario *scenario)
{
    no_lag(scenario);
    scenario->settings.mirror_lag = SECOND;
}

static struct medium *medium_of(struct machine *machine, unsigned drive)
{
    return &machine->media[1 + drive];
}

static void commits_do_not_wait_for_a_mirror_that_lags(struct machine *machine)
{
    const struct drive *mirror = machine_drive(machine, MIRROR_DRIVE);
    machine->cut_percent = 0;
    machine_sleep(machine, 2 * SECOND);
    uint64_t accesses = drive_accesses(mirror);
    uint64_t flushes = mirror->accesses[ACCESS_FLUSH];
    write_scattered(machine, HERE, 1);
    write_scattered(machine, THERE, 1);
    EXPECT(machine, drive_accesses(mirror) == accesses);
    machine_sleep(machine, SECOND / 2);
    EXPECT(machine, machine_status(machine).mirror_behind >= SECOND / 2);
    machine_sleep(machine, SECOND);
    EXPECT(machine, mirror->accesses[ACCESS_FLUSH] == flushes + 1);
    EXPECT(machine, machine_status(machine).mirror_behind == 0);
    cut_often(machine);

    accesses = drive_accesses(mirror);
    machine_sleep(machine, 3600 * SECOND);
    EXPECT(machine, drive_accesses(mirror) == accesses);
}

static void both_copies_are_flushed_at_once(struct machine *machine)
{
    struct drive *mirror = machine_drive(machine, MIRROR_DRIVE);
    machine->cut_percent = 0;
    machine->cache.next_delay[ACCESS_FLUSH] = mirror->next_delay[ACCESS_FLUSH] = SECOND;
    uint64_t began = machine_now(machine);
    write_scattered(machine, HERE, 1);
    EXPECT(machine, mirror->next_delay[ACCESS_FLUSH] == 0);
    EXPECT(machine, machine_now(machine) - began < 2 * SECOND);
}

static void the_lag_follows_the_devices(struct machine *machine)
{
    bool is_slow = machine->scenario.seed % 2;
    machine->settings.mirror_lag = SETTING_AUTO;
    machine_drive(machine, MIRROR_DRIVE)->latency = 100 * MICROSECOND;
    machine_drive(machine, MIRROR_DRIVE)->read_delay = is_slow ? 8 * MILLISECOND : 0;
    machine_boot(machine);
    EXPECT(machine, machine_status(machine).mirror_lag == (is_slow ? SECOND : 0));
}

static void calm(struct scenario *scenario)
{
    no_lag(scenario);
    scenario->preempt_percent = 0;
}

static void auto_lag(struct machine *machine)
{
    machine_run(machine, the_lag_follows_the_devices);
}

static void fill_the_log(struct machine *machine)
{
    machine_boot(machine);
    write_scattered(machine, HERE, 12);
    lap_the_log(machine);
    write_scattered(machine, THERE, 12);
    leave_the_buffer(machine);
    write_scattered(machine, HERE, 3);
}

static void scrub(struct machine *machine, struct scrub_totals *totals, int expected)
{
    machine->may_allocate = true;
    EXPECT(machine,
           engine_scrub(machine->engine, &machine->observer, totals, &machine->error) == expected);
    machine->allocations = scheduler_allocations(machine->scheduler).calls;
    machine->may_allocate = false;
}

static void stop_undrained(struct machine *machine)
{
    machine->settings.on_exit = EXIT_KEEP;
    machine_reconfigure(machine);
    machine_stop(machine);
}

static unsigned rotten_drive;
static uint64_t rotten_block;

static void boot_from_the_rotten_copy_alone(struct machine *machine)
{
    copies_lose(machine, rotten_drive == CACHE_DRIVE ? MIRROR_DRIVE : CACHE_DRIVE);
    machine_boot(machine);
}

static void start_with_rot(struct machine *machine)
{
    uint64_t sector = rotten_block * BLOCK_SECTORS + random_below(&machine->random, 2);
    struct drive *drive = machine_drive(machine, rotten_drive);
    medium_flip_bit(drive->medium, sector, 8 * UINT64_C(40));
    machine_boot(machine);
    struct scrub_totals totals;
    scrub(machine, &totals, 0);
    machine->tally->faults += machine_status(machine).counters.mended_bytes > 0;
    machine_run(machine_copy(machine), boot_from_the_rotten_copy_alone);
}

/* Even the last commit before the crash, which with one copy would pass for a torn write. */
static void rot_in_any_block_costs_nothing(struct machine *machine)
{
    machine_run(machine, fill_the_log);
    machine_lose_power(machine);
    uint64_t step = machine->tally->skip_percent ? 40 : 1;
    for (rotten_drive = CACHE_DRIVE; rotten_drive <= MIRROR_DRIVE; rotten_drive++)
        for (rotten_block = 0; rotten_block < machine->scenario.cache_bytes / BLOCK_BYTES;
             rotten_block += step)
            machine_run(machine_copy(machine), start_with_rot);
}

static void ruin_from(struct machine *machine, unsigned drive, uint64_t offset)
{
    static const struct sector garbage = {{1}};
    struct medium *medium = medium_of(machine, drive);
    for (uint64_t sector = offset / SECTOR_BYTES; sector < medium->sectors; sector++)
        medium_replace(medium, sector, &garbage);
}

static void life_with_a_ruined_copy(struct machine *machine)
{
    struct scrub_totals totals;
    fill_the_log(machine);
    rotten_drive = machine->scenario.seed / 2 % 2 ? MIRROR_DRIVE : CACHE_DRIVE;
    ruin_from(machine, rotten_drive, SUPERBLOCK_SPACING);
    checked_read_all(machine);
    const struct engine_status status = machine_status(machine);
    bool reads_have_mended = status.counters.mended_bytes > 0 && status.cache_failing;
    EXPECT(machine, reads_have_mended == (rotten_drive == CACHE_DRIVE));
    scrub(machine, &totals, 0);
    EXPECT(machine, totals.mended_bytes > 0 && totals.lost_bytes == 0);
    scrub(machine, &totals, 0);
    EXPECT(machine, totals.mended_bytes == 0 && totals.read_bytes >= 2 * status.dirty_bytes);
    stop_undrained(machine);
}

static void reads_and_a_scrub_mend_a_ruined_copy(struct machine *machine)
{
    machine_run(machine, life_with_a_ruined_copy);
    machine_run(machine, boot_from_the_rotten_copy_alone);
}

/* The warm map passes through the buffer, from which the mirror has yet to get its records. */
static void write_and_stop_warm(struct machine *machine)
{
    machine->settings.read_cache = READ_CACHE_ON;
    machine_boot(machine);
    warm_up(machine, THERE, 4 * BLOCK_BYTES);
    for (uint64_t i = 0; i <= machine->scenario.seed / 2 % 16; i++)
        write_scattered(machine, HERE + i * BLOCK_BYTES, 1);
    stop_undrained(machine);
}

static void a_warm_stop_leaves_the_mirror_whole(struct machine *machine)
{
    machine_run(machine, write_and_stop_warm);
    rotten_drive = MIRROR_DRIVE;
    machine_run(machine, boot_from_the_rotten_copy_alone);
}

static void ruin_cache_and_remove_mirror(struct machine *machine)
{
    machine_boot(machine);
    ruin_from(machine, CACHE_DRIVE, SUPERBLOCK_SPACING);
    copies_replace_mirror(machine, NO_DRIVE);
    checked_read_all(machine);
    stop_undrained(machine);
}

static void a_mirror_that_leaves_mends_the_cache_first(struct machine *machine)
{
    machine_run(machine, fill_the_log);
    machine_run(machine, ruin_cache_and_remove_mirror);
    machine_run(machine, machine_boot);
}

static void start_with_a_ruined_cache(struct machine *machine)
{
    if (machine->scenario.seed / 2 % 2)
        ruin_from(machine, CACHE_DRIVE, 2 * SUPERBLOCK_SPACING);
    else
        machine->cache.faults[ACCESS_READ] =
            (struct fault){.lasting = -EIO, .offset = 2 * SUPERBLOCK_SPACING, .bytes = GIB};
    machine_boot(machine);
}

static void a_start_needs_only_the_superblock_of_the_cache(struct machine *machine)
{
    machine_run(machine, fill_the_log);
    machine_lose_power(machine);
    machine_run(machine, start_with_a_ruined_cache);
}

static void rot_cached_block(struct machine *machine, uint64_t offset)
{
    struct medium *medium = medium_of(machine, CACHE_DRIVE);
    const struct sector *content = history_certain(&machine->history, offset / SECTOR_BYTES);
    for (uint64_t sector = 0; sector < medium->sectors; sector++)
        if (memcmp(medium->visible[sector], content, SECTOR_BYTES) == 0)
            medium_flip_bit(medium, sector, 0);
}

static void those_mends_outlast_a_cut(struct machine *machine)
{
    machine->cut_percent = 0;
    write_scattered(machine, HERE, 8);
    leave_the_buffer(machine);
    for (uint64_t i = 0; i < 8; i++)
        rot_cached_block(machine, HERE + 2 * i * BLOCK_BYTES);
    machine->cut_percent = 100;
    copies_replace_mirror(machine, NO_DRIVE);
}

static void a_scrub_lists_what_has_no_other_copy(struct machine *machine)
{
    struct damage_list list;
    struct scrub_totals totals;
    machine->cut_percent = 0;
    machine->settings.read_cache = READ_CACHE_ON;
    machine_reconfigure(machine);
    write_scattered(machine, HERE, 3);
    checked_drain(machine->clients);
    write_scattered(machine, THERE, 2);
    scrub(machine, &totals, 0);
    EXPECT(machine, totals.read_bytes == 5 * BLOCK_BYTES && totals.mended_bytes == 0);

    leave_the_buffer(machine);
    rot_cached_block(machine, HERE);
    rot_cached_block(machine, THERE);
    machine->observer = damage_observer(&list);
    scrub(machine, &totals, -EUCLEAN);
    machine->observer = (struct observer){0};
    EXPECT(machine, totals.dropped_bytes == BLOCK_BYTES && totals.lost_bytes == BLOCK_BYTES);
    EXPECT(machine, list.sectors == BLOCK_SECTORS && list.named[THERE / SECTOR_BYTES]);
    checked_read(machine->clients, HERE, BLOCK_BYTES);
    write_scattered(machine, THERE, 1);
    scrub(machine, &totals, 0);
}

static void rotting(struct scenario *scenario)
{
    scenario->rots = true;
}

static void run_load(void *argument)
{
    workload_run(argument, 300);
}

/* The ring keeps turning, so a mend could land on a slot that has been reused. */
static void life_of_scrubs_under_load(struct machine *machine)
{
    struct scrub_totals totals;
    machine_boot(machine);
    workload_run(machine, 200);
    struct thread *load = machine_thread(machine, run_load, machine);
    struct medium *medium = medium_of(machine, CACHE_DRIVE);
    for (int round = 0; round < 6; round++) {
        uint64_t first = machine->scenario.cache_bytes / SECTOR_BYTES / 3;
        for (uint64_t sector = first; sector < medium->sectors; sector += BLOCK_SECTORS)
            if (medium->safe[sector] == medium->visible[sector])
                medium_flip_bit(medium, sector + 1, (uint64_t)round);
        machine->cache.next_delay[ACCESS_WRITE] = 100 * MILLISECOND;
        scrub(machine, &totals, 0);
        machine->tally->faults += totals.mended_bytes > 0;
    }
    machine_join(machine, load);
    checked_read_all(machine);
    machine_stop(machine);
}

static void busy_and_mirrored(struct scenario *scenario)
{
    scenario->layout = TWO_DISKS;
    scenario->weights[REQUEST_OUTAGE] = 0;
    scenario->collides = false;
    scenario->rots = true;
    scenario_add_mirror(scenario);
}

static void scrubs_under_load(struct machine *machine)
{
    machine_run(machine, life_of_scrubs_under_load);
}

static void start_with_a_cache_that_takes_no_writes(struct machine *machine)
{
    machine->cache.faults[ACCESS_WRITE].lasting = -EIO;
    machine_boot(machine);
    EXPECT(machine, machine_status(machine).cache_given_up);
    machine->copies.is_protected = false;
    machine->copies.lost = machine->copies.ever_lost = 1U << CACHE_DRIVE;
    cut_often(machine);
}

/* As worn-out flash does. It still has the commits that the mirror lacks. */
static void a_cache_that_has_turned_read_only_loses_nothing(struct machine *machine)
{
    machine_run(machine, fill_the_log);
    machine_lose_power(machine);
    machine_run(machine, start_with_a_cache_that_takes_no_writes);
}

static void expect_missing(struct machine *machine)
{
    drive_lose(machine_drive(machine, (unsigned)machine->scenario.seed % 2));
    expect_refusal(machine);
    EXPECT(machine, strstr(machine->error.message, "degraded=true"));
}

static void expect_not_given(struct machine *machine)
{
    machine->copies.named = (struct arrangement){(unsigned)machine->scenario.seed % 2, NO_DRIVE};
    expect_refusal(machine);
    EXPECT(machine, strstr(machine->error.message, "degraded=true"));
}

static void expect_swapped(struct machine *machine)
{
    machine->copies.named = (struct arrangement){MIRROR_DRIVE, CACHE_DRIVE};
    expect_refusal(machine);
    EXPECT(machine, strstr(machine->error.message, "Swap the two"));
}

static void one_copy_starts_only_when_asked(struct machine *machine)
{
    machine_run(machine, fill_the_log);
    machine_run(machine, expect_missing);
    machine_run(machine, expect_not_given);
    machine_run(machine, expect_swapped);
}

static void write_alone(struct machine *machine)
{
    machine_boot(machine);
    write_scattered(machine, THERE, 5);
}

static void expect_out_of_date(struct machine *machine)
{
    expect_refusal(machine);
    EXPECT(machine, strstr(machine->error.message, "out of date"));
}

static void expect_a_fill(struct machine *machine)
{
    machine_boot(machine);
    EXPECT(machine, machine_said(machine, "is being filled"));
    copies_await_fill(machine);
    cut_often(machine);
}

static void expect_split(struct machine *machine)
{
    expect_refusal(machine);
    EXPECT(machine, strstr(machine->error.message, "each been used without the other"));
}

static void start_only(struct machine *machine)
{
    EXPECT(machine, machine_start(machine) == 0);
}

static void raise_generation(struct machine *machine, unsigned drive)
{
    struct medium *medium = medium_of(machine, drive);
    for (uint64_t copy = 0; copy < 2; copy++) {
        uint8_t block[BLOCK_BYTES];
        struct superblock super;
        uint64_t first = copy * SUPERBLOCK_SPACING / SECTOR_BYTES;
        medium_read(medium, block, first, BLOCK_SECTORS);
        EXPECT(machine, superblock_decode(&super, block) == 0);
        super.generation += 1000;
        superblock_encode(&super, block);
        medium_write(medium, block, first, BLOCK_SECTORS);
    }
    medium_flush(medium, UINT64_MAX);
}

static void each_half_alone_in_turn(struct machine *machine)
{
    struct copies *copies = &machine->copies;
    unsigned away = (unsigned)machine->scenario.seed % 2;
    machine_run(machine, fill_the_log);
    copies->is_protected = false;
    copies->lost = copies->ever_lost = 1U << away;
    machine_run(machine, write_alone);
    raise_generation(machine, away);

    copies->lost = 1U << (1 - away);
    machine_run(machine, expect_out_of_date);
    /* On another machine there is no note, and then only the two together can tell. */
    struct machine *elsewhere = machine_copy(machine);
    elsewhere->scenario.has_notebook = false;
    machine_run(elsewhere, start_only);
    copies_bring_back(elsewhere);
    machine_run(elsewhere, expect_split);

    copies_bring_back(machine);
    machine->scenario.has_notebook = machine->scenario.seed / 2 % 2;
    machine_run(machine, expect_a_fill);
}

static void start_from_the_cache_if_it_is_whole(struct machine *machine)
{
    machine->copies.lost = 1U << MIRROR_DRIVE;
    machine->copies.may_be_refused = true;
    drive_lose(machine_drive(machine, MIRROR_DRIVE));
    machine->tally->faults += copies_boot(machine);
}

static void cut_and_lose_the_mirror(void *argument)
{
    struct machine *machine = argument;
    for (int cut = 0; cut < (machine->tally->skip_percent ? 1 : 8); cut++) {
        struct machine *copy = machine_copy(machine);
        machine_lose_power(copy);
        machine->tally->cuts++;
        machine_run(copy, start_from_the_cache_if_it_is_whole);
    }
}

static void refill_with_cuts(struct machine *machine)
{
    machine->cache.at_risk = cut_and_lose_the_mirror;
    machine_boot(machine);
    copies_await_fill(machine);
}

static void every_io_of_refilling_the_cache(struct machine *machine)
{
    machine_run(machine, fill_the_log);
    machine->copies.is_protected = false;
    machine->copies.lost = machine->copies.ever_lost = 1U << CACHE_DRIVE;
    machine_run(machine, write_alone);
    copies_bring_back(machine);
    machine_run(machine, refill_with_cuts);
}

static void read_only(struct machine *machine)
{
    machine->open_flags = ENGINE_READ_ONLY;
    machine_boot(machine);
    EXPECT(machine, machine->cache.accesses[ACCESS_WRITE] == 0);
    EXPECT(machine, machine_drive(machine, MIRROR_DRIVE)->accesses[ACCESS_WRITE] == 0);
}

static void work_until_cut(struct machine *machine)
{
    machine_boot(machine);
    workload_run(machine, 300);
    machine->fuse = random_between(&machine->random, 1, 30);
    workload_run(machine, 300);
}

static void torn_copies_are_served_read_only(struct machine *machine)
{
    machine_run(machine, work_until_cut);
    for (int cut = 0; cut < 20; cut++) {
        struct machine *copy = machine_copy(machine);
        machine_lose_power(copy);
        machine->tally->cuts++;
        machine_run(copy, read_only);
    }
}

static void colliding(struct scenario *scenario)
{
    busy_and_mirrored(scenario);
    scenario->collides = true;
    scenario->fua_percent = 40;
    scenario->settings.mirror_lag = 0;
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        SCRIPT(commits_do_not_wait_for_a_mirror_that_lags, lagging, 4),
        SCRIPT(both_copies_are_flushed_at_once, no_lag, 4),
        STORY(auto_lag, calm, 2),
        STORY(rot_in_any_block_costs_nothing, no_lag, 2),
        STORY(reads_and_a_scrub_mend_a_ruined_copy, no_lag, 8),
        STORY(a_start_needs_only_the_superblock_of_the_cache, no_lag, 8),
        STORY(a_warm_stop_leaves_the_mirror_whole, lagging, 32),
        STORY(a_mirror_that_leaves_mends_the_cache_first, no_lag, 2),
        SCRIPT(those_mends_outlast_a_cut, no_lag, 16),
        SCRIPT(a_scrub_lists_what_has_no_other_copy, rotting, 2),
        {"scrubs_under_load", scenario_random, busy_and_mirrored, .story = scrubs_under_load,
         .seeds = 30},
        STORY(a_cache_that_has_turned_read_only_loses_nothing, lagging, 4),
        STORY(one_copy_starts_only_when_asked, no_lag, 2),
        STORY(each_half_alone_in_turn, no_lag, 4),
        STORY(every_io_of_refilling_the_cache, no_lag, 6),
        {"torn_copies_are_served_read_only", scenario_random, colliding,
         .story = torn_copies_are_served_read_only, .seeds = 60},
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
