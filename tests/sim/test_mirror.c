/* Promise 10 under random scenarios: either copy of the log is lost at any moment, or comes back.
 */
#include <errno.h>

#include "copies.h"
#include "deaths.h"
#include "steps.h"
#include "trial.h"
#include "workload.h"

#define LIVES 8

static void mirrored(struct scenario *scenario)
{
    if (scenario->layout == ONE_DISK)
        scenario->layout = TWO_DISKS;
    scenario_add_mirror(scenario);
}

static void age(struct machine *machine)
{
    if (random_chance(&machine->random, 60))
        workload_run(machine, (unsigned)random_between(&machine->random, 100, 600));
}

static void life_with_cuts(struct machine *machine)
{
    machine_boot(machine);
    age(machine);
    machine->cut_percent = 100;
    workload_run(machine, 25);
    if (random_chance(&machine->random, 30))
        machine_stop(machine);
}

static void cuts(struct machine *machine)
{
    machine_run(machine, life_with_cuts);
}

/* Commits beside writes around the log, which must not overtake a mirror that is far behind. */
static void lagging_far(struct scenario *scenario)
{
    mirrored(scenario);
    scenario->settings.mirror_lag = SECOND;
    scenario->settings.mode = MODE_WRITEBACK;
    scenario->settings.bypass = 8 * KIB;
    scenario->settings.idle = MILLISECOND;
    scenario->slow_percent = 0;
    scenario->learns = false;
    scenario->weights[REQUEST_WRITE_LARGE] = scenario->weights[REQUEST_ZERO] = 15;
    scenario->weights[REQUEST_FLUSH] = 40;
    scenario->weights[REQUEST_REST] = 8;
}

/* A mirror that is quicker than the data disk could get a record before a barrier is honoured. */
static void ordered(struct scenario *scenario)
{
    lagging_far(scenario);
    scenario->mirror = MIRROR_ON_OWN_DISK;
    scenario->settings.mirror_lag = 0;
    scenario->settings.flush = FLUSH_ORDERED;
    scenario->settings.idle = SETTING_OFF;
    scenario->data_latency = 20 * MILLISECOND;
    scenario->cache_latency = 100 * MICROSECOND;
}

/* As in test_cuts. */
static void parking(struct scenario *scenario)
{
    mirrored(scenario);
    scenario->settings.mirror_lag = 100 * MILLISECOND;
    scenario->settings.cache_kind = CACHE_KIND_HDD;
    scenario->settings.log_gap = 60 * KIB;
    scenario->settings.flush = FLUSH_DURABLE;
    scenario->settings.mode = MODE_WRITEBACK;
    scenario->cache_bytes *= 2;
    scenario->fua_percent = 90;
    scenario->weights[REQUEST_WRITE] += 200;
}

/* A mirror on the data disk is not lost without it. */
static unsigned draw_victim(struct machine *machine)
{
    bool may_be_mirror = machine->scenario.mirror == MIRROR_ON_OWN_DISK;
    return may_be_mirror && random_chance(&machine->random, 40) ? MIRROR_DRIVE : CACHE_DRIVE;
}

static void lose_one_soon(void *argument)
{
    struct machine *machine = argument;
    machine_sleep(machine, random_below(&machine->random, 10 * machine->scenario.data_latency));
    copies_lose(machine, draw_victim(machine));
}

static void work_while_one_is_lost(struct machine *machine)
{
    struct thread *thief = machine_thread(machine, lose_one_soon, machine);
    workload_run(machine, 25);
    machine_join(machine, thief);
    machine->cut_percent /= 10;
    machine->death_percent /= 10;
    lap_the_log(machine);
    checked_read_all(machine);
}

static void without_outages(struct scenario *scenario)
{
    mirrored(scenario);
    scenario->weights[REQUEST_OUTAGE] = 0;
}

static void logging(struct scenario *scenario)
{
    without_outages(scenario);
    scenario->settings.mode = MODE_WRITEBACK;
    scenario->weights[REQUEST_RECONFIGURE] = 0;
    scenario->data_bytes = max_u64(scenario->data_bytes, MIB);
}

static void life_with_a_loss(struct machine *machine)
{
    machine_boot(machine);
    age(machine);
    machine->cut_percent = 60;
    work_while_one_is_lost(machine);

    const struct engine_status status = machine_status(machine);
    bool cache_is_lost = machine->copies.lost == 1U << CACHE_DRIVE;
    EXPECT(machine, status.cache_failed == cache_is_lost && status.mirror_failed != cache_is_lost);
    EXPECT(machine, status.cache_given_up == cache_is_lost && status.counters.failed_requests == 0);
    EXPECT(machine, machine_said(machine, cache_is_lost ? "the cache cache is dropped"
                                                        : "the mirror mirror is dropped"));
    /* From now on the one copy has every commit. */
    machine->copies.may_rewind = false;
    machine->cut_percent = 50;
    workload_run(machine, 5);
    machine_stop(machine);
}

static void losses(struct machine *machine)
{
    machine_run(machine, life_with_a_loss);
}

/* The copy works again at once, but may have dropped what it was given. */
static void life_with_a_passing_fault(struct machine *machine)
{
    struct random *random = &machine->random;
    machine_boot(machine);
    age(machine);
    unsigned victim = draw_victim(machine);
    struct drive *drive = machine_drive(machine, victim);
    enum access access = (enum access)random_below(random, ACCESS_COUNT);
    drive->faults[access].nth = drive->accesses[access] + random_between(random, 1, 8);
    machine->copies.is_protected = false;
    machine->copies.ever_lost = 1U << victim;
    history_stop_clock(&machine->history, machine_now(machine));
    machine->cut_percent = 50;
    machine->death_percent = machine->scenario.supervised ? 20 : 0;
    workload_run(machine, 25);
    machine->tally->faults += drive->failures > 0;
}

static void passing_faults(struct machine *machine)
{
    machine_run(machine, life_with_a_passing_fault);
}

/* The second has its turn at any of its next accesses, and can still be read. */
static void life_with_two_failures(struct machine *machine)
{
    struct drive *mirror = machine_drive(machine, MIRROR_DRIVE);
    machine_boot(machine);
    workload_run(machine, 50);
    copies_lose(machine, CACHE_DRIVE);
    write_scattered(machine, HERE, 1);
    machine_sleep(machine, 10 * SECOND);
    machine->may_fail = true;
    /* A failed flush may take writes along that are no longer in the buffer. */
    bool is_flush = machine->scenario.seed % 2;
    if (is_flush)
        mirror->faults[ACCESS_FLUSH].nth =
            mirror->accesses[ACCESS_FLUSH] + random_between(&machine->random, 1, 8);
    else
        mirror->faults[ACCESS_WRITE].lasting = -EIO;
    workload_run(machine, 50);
    EXPECT(machine, checked_read_all(machine) == 0 || is_flush);
    machine->tally->faults += mirror->failures > 0;
    machine_stop(machine);
}

static void apart(struct scenario *scenario)
{
    logging(scenario);
    scenario->mirror = MIRROR_ON_OWN_DISK;
}

static void two_failures(struct machine *machine)
{
    machine_run(machine, life_with_two_failures);
}

static void life_with_a_fill(struct machine *machine)
{
    machine->cut_percent = 30;
    machine_boot(machine);
    machine->cut_percent = 100;
    workload_run(machine, 10);
    machine->cut_percent = 30;
    copies_await_fill(machine);
    workload_run(machine, 10);
    cut_often(machine);
}

static void life_alone(struct machine *machine)
{
    machine_boot(machine);
    age(machine);
    work_while_one_is_lost(machine);
    machine->copies.may_rewind = false;
    history_age(&machine->history, machine_now(machine));
}

static void fills(struct machine *machine)
{
    machine_run(machine, life_alone);
    machine_lose_power(machine);
    copies_bring_back(machine);
    machine_run(machine, life_with_a_fill);
}

static void one_of_many_lives(struct machine *machine)
{
    struct random *random = &machine->random;
    machine->cut_percent = 2;
    if (random_chance(random, 70))
        machine->fuse = 1 + random_below(random, 4U << random_below(random, 9));
    machine_boot(machine);
    workload_run(machine, 100);
    if (!machine->copies.lost)
        copies_await_fill(machine);
    workload_run(machine, 100);
    machine_stop(machine);
}

/* Each copy in turn is away for some lives, and comes back with a history that was abandoned. */
static void comings_and_goings(struct machine *machine)
{
    struct copies *copies = &machine->copies;
    for (int life = 0; life < LIVES; life++) {
        machine_run(machine, one_of_many_lives);
        machine_lose_power(machine);
        machine->tally->cuts++;
        if (copies->is_protected) {
            unsigned victim = draw_victim(machine);
            copies->lost = copies->ever_lost = 1U << victim;
            copies->is_protected = false;
            copies->may_rewind = victim == CACHE_DRIVE && machine->settings.mirror_lag > 0;
        } else if (random_chance(&machine->random, 60)) {
            copies_bring_back(machine);
        }
    }
    machine_run(machine, machine_boot);
}

static void supervised(struct scenario *scenario)
{
    logging(scenario);
    scenario->supervised = true;
}

/* A successor owes every answered write, also if a copy goes at the very same moment. */
static void succeed_with_one(struct machine *machine)
{
    copies_lose(machine, draw_victim(machine));
    machine->cut_percent = 10;
    EXPECT(machine, machine_take_over(machine));
    machine->copies.may_rewind = false;
    workload_run(machine, 5);
}

static void lose_server_and_copy(void *argument)
{
    struct machine *machine = argument;
    for (int i = 0; i < 8; i++) {
        machine_sleep(machine, random_below(&machine->random, machine->scenario.data_latency));
        machine_try_successor(machine, succeed_with_one);
    }
}

static void life_with_deaths(struct machine *machine)
{
    machine_boot(machine);
    age(machine);
    machine->death_percent = 30;
    struct thread *killer = machine_thread(machine, lose_server_and_copy, machine);
    workload_run(machine, 20);
    machine_join(machine, killer);
    work_while_one_is_lost(machine);
    machine_hand_over(machine);
    machine_try_death(machine);
}

static void deaths(struct machine *machine)
{
    machine_run(machine, life_with_deaths);
}

static void sharing(struct scenario *scenario)
{
    scenario->mirror = MIRROR_ON_DATA_DISK;
    scenario->settings.mirror_lag = SECOND;
    scenario->settings.bypass = 16 * KIB;
    scenario->supervised = scenario->has_notebook = true;
}

/* The drive may drop the data disk's writes as well, and only this server can hear of that. */
static void life_with_a_shared_failure(struct machine *machine)
{
    struct drive *mirror = machine_drive(machine, MIRROR_DRIVE);
    machine_boot(machine);
    machine_sleep(machine, 2 * SECOND);
    checked_write(machine->clients, HERE, BLOCK_BYTES, DCD_FUA);
    machine_sleep(machine, 2 * SECOND);
    checked_write(machine->clients, THERE, 64 * KIB, 0);
    machine->may_fail = machine->succession.may_refuse = true;
    machine->copies.is_protected = false;
    history_stop_clock(&machine->history, machine_now(machine));
    mirror->faults[ACCESS_FLUSH].nth = mirror->accesses[ACCESS_FLUSH] + 1;
    checked_write(machine->clients, HERE, BLOCK_BYTES, DCD_FUA);
    while (!machine_status(machine).mirror_failed)
        machine_sleep(machine, machine->scenario.data_latency / 20);
    machine_try_death(machine);
}

static void a_mirror_shares_its_failure_with_the_data_disk(struct machine *machine)
{
    machine_run(machine, life_with_a_shared_failure);
}

static void apart_and_supervised(struct scenario *scenario)
{
    sharing(scenario);
    scenario->mirror = MIRROR_ON_OWN_DISK;
}

static void write_a_little(struct machine *machine)
{
    machine_boot(machine);
    write_scattered(machine, HERE, 4);
}

static void succeed_with_neither(struct machine *machine)
{
    struct drive *mirror = machine_drive(machine, MIRROR_DRIVE);
    machine->may_fail = true;
    machine->cache.faults[ACCESS_FLUSH].nth = 1;
    mirror->faults[ACCESS_READ].lasting = -EIO;
    EXPECT(machine, machine_start(machine) < 0);
    drive_mend(mirror);
    EXPECT(machine, machine_start(machine) == -ENOTRECOVERABLE);
}

static void a_second_attempt_does_not_forget_a_failed_flush(struct machine *machine)
{
    machine_run(machine, write_a_little);
    machine_lose_server(machine);
    machine_run(machine, succeed_with_neither);
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        {"every_io_with_either_copy_lost", scenario_random, mirrored, .story = cuts, .cuts = 6000},
        {"every_io_of_a_mirror_far_behind", scenario_random, lagging_far, .story = cuts,
         .cuts = 4000},
        {"every_io_of_barriers", scenario_random, ordered, .story = cuts, .cuts = 2000},
        {"every_io_of_parked_commits", scenario_random, parking, .story = cuts, .cuts = 1500},
        {"a_copy_that_fails_costs_no_error", scenario_random, logging, .story = losses,
         .seeds = 30},
        {"passing_faults", scenario_random, without_outages, .story = passing_faults, .seeds = 30},
        {"passing_faults_and_deaths", scenario_random, supervised, .story = passing_faults,
         .seeds = 15},
        {"both_copies_fail_in_turn", scenario_random, apart, .story = two_failures, .seeds = 100},
        {"every_io_of_a_fill", scenario_random, logging, .story = fills, .seeds = 20},
        {"comings_and_goings", scenario_random, without_outages, .story = comings_and_goings,
         .seeds = 20},
        {"the_server_dies_too", scenario_random, supervised, .story = deaths, .seeds = 12},
        STORY(a_mirror_shares_its_failure_with_the_data_disk, sharing, 20),
        STORY(a_second_attempt_does_not_forget_a_failed_flush, apart_and_supervised, 2),
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
