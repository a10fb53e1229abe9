/* Promise 9: the cache and the mirror are replaced, and the disk grows, while clients go on. */
#include <errno.h>
#include <string.h>

#include "copies.h"
#include "deaths.h"
#include "steps.h"
#include "store/store.h"
#include "trial.h"
#include "workload.h"

#define SMALLER SPARE_DRIVE
#define LARGER (SPARE_DRIVE + 1)

static void with_spares(struct scenario *scenario)
{
    scenario->spare_bytes[0] = scenario->cache_bytes;
    scenario->cache_bytes += 128 * KIB;
    scenario->spare_bytes[1] = scenario->cache_bytes + 256 * KIB;
    scenario->weights[REQUEST_OUTAGE] = 0;
    scenario->has_notebook = true;
    if (scenario->layout != ONE_DISK && scenario->seed % 2)
        scenario_add_mirror(scenario);
}

static bool is_loaded;

static void keep_busy(void *argument)
{
    while (is_loaded)
        workload_run(argument, 6);
}

static struct thread *begin_load(struct machine *machine)
{
    is_loaded = true;
    return machine_thread(machine, keep_busy, machine);
}

static void end_load(struct machine *machine, struct thread *load)
{
    is_loaded = false;
    machine_join(machine, load);
}

static unsigned free_drive(struct machine *machine, unsigned other_than)
{
    const struct arrangement *named = &machine->copies.named;
    for (;;) {
        unsigned drive = (unsigned)random_below(&machine->random, LOG_DRIVES + 1);
        bool is_taken = drive == named->cache || drive == named->mirror || drive == other_than;
        if (drive == NO_DRIVE || (!is_taken && machine_drive(machine, drive)->device.size > 0 &&
                                  !(machine->copies.lost >> drive & 1U)))
            return drive;
    }
}

static uint64_t size_of(struct machine *machine, unsigned drive)
{
    return drive == NO_DRIVE ? 0 : machine_drive(machine, drive)->device.size;
}

/* Any change that the drives' sizes allow. */
static void replace_something(struct machine *machine)
{
    const struct arrangement named = machine->copies.named;
    unsigned drive = free_drive(machine, NO_DRIVE);
    bool may_be_mirror =
        named.cache != NO_DRIVE && drive != CACHE_DRIVE &&
        (drive == NO_DRIVE ? named.mirror != NO_DRIVE
                           : size_of(machine, drive) >= size_of(machine, named.cache));
    if (may_be_mirror && random_chance(&machine->random, 50))
        copies_replace_mirror(machine, drive);
    else if (drive != MIRROR_DRIVE && drive != named.cache &&
             (named.mirror == NO_DRIVE ||
              size_of(machine, drive) <= size_of(machine, named.mirror)))
        copies_replace_cache(machine, drive);
}

static void replace_at_risk(struct machine *machine, unsigned *percent, unsigned most)
{
    machine_boot(machine);
    workload_run(machine, (unsigned)random_below(&machine->random, 300));
    struct thread *load = begin_load(machine);
    unsigned risky = (unsigned)random_below(&machine->random, 4);
    for (unsigned i = 0; i < 4; i++) {
        *percent = i == risky ? most : 1;
        replace_something(machine);
        *percent = 5;
        machine_sleep(machine, 5 * machine->scenario.data_latency);
    }
    end_load(machine, load);
    checked_read_all(machine);
    EXPECT(machine, machine_status(machine).counters.failed_requests == 0);
}

static void life_with_cuts(struct machine *machine)
{
    replace_at_risk(machine, &machine->cut_percent, 100);
    /* A stop that leaves nothing dirty lets cache=none start again. */
    machine_stop(machine);
}

static void cuts(struct machine *machine)
{
    machine_run(machine, life_with_cuts);
}

static void supervised(struct scenario *scenario)
{
    with_spares(scenario);
    scenario->supervised = true;
}

static void life_with_deaths(struct machine *machine)
{
    replace_at_risk(machine, &machine->death_percent, 40);
    machine_hand_over(machine);
    machine_try_death(machine);
}

static void deaths(struct machine *machine)
{
    machine_run(machine, life_with_deaths);
}

static void plain_with_spares(struct scenario *scenario)
{
    with_spares(scenario);
    scenario->mirror = NO_MIRROR;
}

static void mirrored_with_spares(struct scenario *scenario)
{
    with_spares(scenario);
    scenario_add_mirror(scenario);
    scenario->mirror = MIRROR_ON_OWN_DISK;
}

static void expect_refusal_saying(struct machine *machine, const char *words)
{
    expect_refusal(machine);
    EXPECT(machine, strstr(machine->error.message, words));
}

static void replace_and_write(struct machine *machine)
{
    machine_boot(machine);
    write_scattered(machine, HERE, 8);
    copies_replace_cache(machine, LARGER);
    write_scattered(machine, THERE, 8);
    EXPECT(machine, machine_status(machine).dirty_bytes == 8 * BLOCK_BYTES);
    EXPECT(machine, machine_status(machine).cache_bytes == machine->scenario.spare_bytes[1]);
}

static void start_with_the_old_cache(struct machine *machine)
{
    machine->copies.named.cache = CACHE_DRIVE;
    expect_refusal_saying(machine, "replaced by spare-2");
}

static void start_with_no_cache(struct machine *machine)
{
    machine->copies.named.cache = NO_DRIVE;
    expect_refusal_saying(machine, "not cache=none");
}

static void the_old_options_are_refused(struct machine *machine)
{
    machine_run(machine, replace_and_write);
    machine_lose_power(machine);
    machine_run(machine, start_with_the_old_cache);
    machine_run(machine, start_with_no_cache);
    machine->copies.named.cache = LARGER;
    machine_run(machine, machine_boot);
}

static void format_in_passing(struct machine *machine)
{
    machine->copies.named.cache = SMALLER;
    const struct engine_setup setup = machine_setup(machine);
    EXPECT(machine, engine_format(&setup, ENGINE_IN_PASSING, NULL, &machine->error) == -ESTALE);
    EXPECT(machine, machine_drive(machine, SMALLER)->accesses[ACCESS_WRITE] == 0);
}

static void a_blank_cache_is_not_formatted_in_its_place(struct machine *machine)
{
    machine_run(machine, replace_and_write);
    machine_run(machine, format_in_passing);
    machine_run(machine, start_with_no_cache);
}

static void replace_and_hand_over(struct machine *machine)
{
    machine_boot(machine);
    copies_replace_cache(machine, LARGER);
    machine_hand_over(machine);
}

static void write_as_successor(struct machine *machine)
{
    EXPECT(machine, machine_take_over(machine));
    write_scattered(machine, THERE, 8);
}

static void a_restart_keeps_the_note(struct machine *machine)
{
    machine_run(machine, replace_and_hand_over);
    machine_lose_server(machine);
    machine_run(machine, write_as_successor);
    machine_lose_power(machine);
    machine_run(machine, start_with_no_cache);
}

static void start_with_another_disk(struct machine *machine)
{
    medium_replace(&machine->media[0], 1, &(const struct sector){{1}});
    machine->may_fail = true;
    EXPECT(machine, machine_start(machine) == -EXDEV);
}

static void a_new_cache_knows_its_disk(struct machine *machine)
{
    machine_run(machine, replace_and_write);
    machine_lose_power(machine);
    machine_run(machine, start_with_another_disk);
}

static int interrupt(void *argument, uint64_t done, uint64_t total)
{
    (void)argument;
    return done < total;
}

static void start_with_the_newcomer(struct machine *machine)
{
    machine->copies.named = (struct arrangement){SMALLER, NO_DRIVE};
    expect_refusal_saying(machine, "holds nothing yet");
}

static void an_interrupted_replace_can_be_run_again(struct machine *machine)
{
    machine->cut_percent = 10;
    write_scattered(machine, HERE, 12);
    machine->data.next_delay[ACCESS_WRITE] = SECOND;
    machine->observer.progress = interrupt;
    machine->may_fail = true;
    EXPECT(machine, copies_replace_cache(machine, SMALLER) == -EINTR);
    machine->observer.progress = NULL;
    machine->may_fail = machine->copies.is_changing = false;

    uint64_t logged = machine_status(machine).counters.logged_bytes;
    write_scattered(machine, THERE, 4);
    EXPECT(machine, machine_status(machine).counters.logged_bytes == logged + 4 * BLOCK_BYTES);
    machine_run(machine_copy(machine), start_with_the_newcomer);
    copies_replace_cache(machine, SMALLER);
    write_scattered(machine, HERE, 4);
}

static void cache_none_cannot_start_too_early(struct machine *machine)
{
    machine->cut_percent = 0;
    write_scattered(machine, HERE, 12);
    machine->data.next_delay[ACCESS_WRITE] = SECOND;
    machine->observer.progress = interrupt;
    machine->may_fail = true;
    EXPECT(machine, copies_replace_cache(machine, NO_DRIVE) == -EINTR);
    machine->observer.progress = NULL;
    machine->may_fail = machine->copies.is_changing = false;
    machine_run(machine_copy(machine), start_with_no_cache);
}

/* It would be refused as foreign, halfway through an erasure. */
static void a_used_cache_is_known_at_every_step(struct machine *machine)
{
    machine->cut_percent = 0;
    lap_the_log(machine);
    copies_replace_cache(machine, LARGER);
    const struct newcomer old = {&machine->cache.device, machine->settings, 0, false};
    machine->may_allocate = true;
    for (uint64_t write = 1; write <= 3; write++) {
        machine->cache.faults[ACCESS_WRITE].nth = machine->cache.accesses[ACCESS_WRITE] + write;
        int result = engine_prepare_cache(machine->engine, &old, NULL, &machine->error);
        EXPECT(machine, (result == 0) == (write == 3));
        enum cache_content content = CONTENT_BLANK;
        EXPECT(machine, engine_identify(machine_setup(machine).env, old.device, &content) == 0);
        EXPECT(machine, content == CONTENT_DCD);
    }
    drive_mend(&machine->cache);
    copies_replace_cache(machine, CACHE_DRIVE);
}

static void a_bad_superblock_is_marked_first(struct machine *machine)
{
    struct drive *spare = machine_drive(machine, SMALLER);
    const struct newcomer cache = {&spare->device, machine->settings, 0, false};
    struct found_superblock found;
    machine->may_allocate = true;
    EXPECT(machine, engine_prepare_cache(machine->engine, &cache, NULL, &machine->error) == 0);
    medium_flip_bit(spare->medium, SUPERBLOCK_SPACING / SECTOR_BYTES, 8 * UINT64_C(40));
    uint64_t unharmed = spare->accesses[ACCESS_WRITE];
    spare->faults[ACCESS_WRITE] = (struct fault){.lasting = -EIO, .bytes = BLOCK_BYTES};
    EXPECT(machine, engine_prepare_cache(machine->engine, &cache, NULL, &machine->error) == -EIO);
    EXPECT(machine, spare->accesses[ACCESS_WRITE] == unharmed + 2);
    medium_flip_bit(spare->medium, 0, 8 * UINT64_C(41));
    EXPECT(machine, superblock_find(machine_setup(machine).env, &spare->device, &found, NULL) == 0);
    drive_mend(spare);
    copies_replace_cache(machine, SMALLER);
}

/* Says whether the mirror was left to its follower. */
static bool commit_and_rest(struct machine *machine)
{
    const struct drive *mirror = machine_drive(machine, MIRROR_DRIVE);
    uint64_t accesses = drive_accesses(mirror);
    write_scattered(machine, HERE, 1);
    machine_sleep(machine, SECOND / 2);
    bool is_left = drive_accesses(mirror) == accesses && mirror->batches_running == 0;
    machine_sleep(machine, 60 * SECOND);
    return is_left;
}

static void write_a_lap(void *machine)
{
    lap_the_log(machine);
}

static void a_mirror_that_hangs_is_dropped(struct machine *machine)
{
    enum access access = machine->scenario.seed % 2 ? ACCESS_FLUSH : ACCESS_WRITE;
    machine->cut_percent = 0;
    lap_the_log(machine);
    while (commit_and_rest(machine))
        continue;
    machine->may_fail = true;
    machine_drive(machine, MIRROR_DRIVE)->next_delay[access] = 3600 * SECOND;
    /* If a checkpoint meets it first, the log stands still until it answers. */
    bool holds_only_follower = commit_and_rest(machine);
    struct thread *writer = machine_thread(machine, write_a_lap, machine);
    machine_sleep(machine, 100 * SECOND);
    int result = copies_replace_mirror(machine, NO_DRIVE);
    machine_join(machine, writer);
    EXPECT(machine, machine_status(machine).counters.failed_requests == 0);
    if (holds_only_follower && access == ACCESS_FLUSH)
        EXPECT(machine, result == -ETIMEDOUT && machine_now(machine) < 3600 * SECOND);
    machine_sleep(machine, 3600 * SECOND);
    machine->may_fail = false;
    copies_replace_mirror(machine, NO_DRIVE);
}

static void lagging_with_spares(struct scenario *scenario)
{
    mirrored_with_spares(scenario);
    scenario->settings.mirror_lag = SECOND;
}

static void a_second_job_is_refused(struct machine *machine)
{
    EXPECT(machine, engine_begin_job(machine->engine, JOB_REPLACE, NULL) == 0);
    EXPECT(machine, engine_begin_job(machine->engine, JOB_REPLACE, &machine->error) == -EBUSY);
    EXPECT(machine, strstr(machine->error.message, "a replace is running"));
    engine_end_job(machine->engine);
}

static void start_with_the_dead_cache(struct machine *machine)
{
    machine->copies.named = (struct arrangement){CACHE_DRIVE, NO_DRIVE};
    drive_mend(&machine->cache);
    machine->open_flags = ENGINE_DEGRADED;
    expect_refusal_saying(machine, "out of date");
}

/* It answers again after a cut, and must not serve beside the new one's dirty data. */
static void expect_it_healed(struct machine *machine)
{
    copies_replace_cache(machine, LARGER);
    write_scattered(machine, THERE, 8);
    const struct engine_status status = machine_status(machine);
    EXPECT(machine, !status.cache_failed && !status.mirror_failed && status.dirty_bytes > 0);
    machine_run(machine_copy(machine), start_with_the_dead_cache);
}

static void a_cache_that_was_given_up_is_replaced(struct machine *machine)
{
    write_scattered(machine, HERE, 8);
    break_cache(machine, true);
    write_scattered(machine, HERE, 4);
    EXPECT(machine, machine_status(machine).cache_given_up);
    expect_it_healed(machine);
}

static void a_cache_that_was_dropped_is_replaced(struct machine *machine)
{
    write_scattered(machine, HERE, 8);
    copies_lose(machine, CACHE_DRIVE);
    write_scattered(machine, HERE, 4);
    expect_it_healed(machine);
}

static void give_up_cache(struct machine *machine)
{
    machine_boot(machine);
    write_scattered(machine, HERE, 8);
    break_cache(machine, true);
    write_scattered(machine, HERE, 4);
}

static void heal_as_successor(struct machine *machine)
{
    EXPECT(machine, machine_take_over(machine));
    machine->death_percent = machine->cut_percent = 50;
    expect_it_healed(machine);
}

static void plain_and_supervised(struct scenario *scenario)
{
    plain_with_spares(scenario);
    scenario->supervised = true;
}

static void a_successor_replaces_a_cache_that_was_given_up(struct machine *machine)
{
    machine_run(machine, give_up_cache);
    machine_lose_server(machine);
    machine_run(machine, heal_as_successor);
}

/* Whatever fails, requests go on, and the disk has one cache or none. */
static void life_with_a_fault(struct machine *machine)
{
    struct random *random = &machine->random;
    machine_boot(machine);
    write_scattered(machine, HERE, 8);
    struct drive *drive = machine_drive(machine, SMALLER);
    bool is_mirror = machine->scenario.seed % 3 == 0;
    if (is_mirror)
        drive = machine_drive(machine, LARGER);
    enum access access = (enum access)random_below(random, ACCESS_COUNT);
    if (machine->scenario.seed % 2)
        scheduler_fail_allocation(machine->scheduler, random_between(random, 1, 70));
    else
        drive->faults[access].nth = random_between(random, 1, 12);
    machine->may_fail = true;
    machine->cut_percent = 20;
    machine->tally->faults += (is_mirror ? copies_replace_mirror(machine, LARGER)
                                         : copies_replace_cache(machine, SMALLER)) != 0;
    scheduler_fail_allocation(machine->scheduler, 0);
    drive_mend(drive);
    machine->may_fail = false;
    write_scattered(machine, THERE, 8);
    checked_read_all(machine);
    machine_stop(machine);
}

static void any_fault_in_a_replace(struct machine *machine)
{
    machine_run(machine, life_with_a_fault);
}

static void rewrite_a_hot_set(void *argument)
{
    struct client *client = argument;
    while (is_loaded) {
        checked_write(client, random_below(&client->random, 100) * BLOCK_BYTES, BLOCK_BYTES, 0);
        machine_sleep(client->machine, 10 * MICROSECOND);
    }
}

/* Each block is dirty again before it is clean, so a drain alone would never leave little. */
static void little_is_left_for_the_gate(struct machine *machine)
{
    machine->cut_percent = 0;
    machine->data.latency = 200 * MILLISECOND;
    is_loaded = true;
    struct thread *writer = machine_thread(machine, rewrite_a_hot_set, machine->clients);
    machine_sleep(machine, 20 * MILLISECOND);
    copies_replace_cache(machine, NO_DRIVE);
    end_load(machine, writer);
    EXPECT(machine, machine_status(machine).counters.stalled_writes > 0);
}

#define HIDDEN_BYTES (128 * KIB)

static void write_beyond_the_old_end(void *argument)
{
    struct machine *machine = argument;
    while (engine_size(machine->engine) < machine->scenario.data_bytes)
        machine_sleep(machine, 10 * MICROSECOND);
    checked_write(machine->clients, machine->scenario.data_bytes - 2 * BLOCK_BYTES, BLOCK_BYTES,
                  DCD_FUA);
}

static void life_with_a_grow(struct machine *machine)
{
    uint64_t bytes = machine->scenario.data_bytes;
    machine->data.device.size = round_down(bytes - HIDDEN_BYTES, BLOCK_BYTES);
    EXPECT(machine, machine_start(machine) == 0);
    medium_read(&machine->media[0], machine->image, 0, bytes / SECTOR_BYTES);
    machine_adopt_image(machine);
    write_scattered(machine, 0, 8);
    EXPECT(machine, engine_read(machine->engine, machine->image, bytes, 0) == -EINVAL);

    machine->data.device.size = bytes;
    machine->cut_percent = 100;
    machine->death_percent = machine->scenario.supervised ? 50 : 0;
    struct thread *writer = machine_thread(machine, write_beyond_the_old_end, machine);
    EXPECT(machine, engine_grow(machine->engine, &machine->error) == 0);
    machine_join(machine, writer);
    cut_often(machine);
    machine->cut_percent = 10;
    machine->death_percent /= 5;
    workload_run(machine, 20);
    machine_stop(machine);
}

static void growing(struct scenario *scenario)
{
    with_spares(scenario);
    scenario->supervised = scenario->seed % 3 == 0;
}

static void every_io_of_a_grow(struct machine *machine)
{
    machine_run(machine, life_with_a_grow);
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        {"every_io_of_a_replace", scenario_random, with_spares, .story = cuts, .seeds = 40},
        {"the_server_dies_in_a_replace", scenario_random, supervised, .story = deaths, .seeds = 16},
        STORY(the_old_options_are_refused, plain_with_spares, 2),
        SCRIPT(an_interrupted_replace_can_be_run_again, with_spares, 4),
        SCRIPT(cache_none_cannot_start_too_early, plain_with_spares, 2),
        STORY(a_blank_cache_is_not_formatted_in_its_place, plain_with_spares, 1),
        STORY(a_restart_keeps_the_note, plain_and_supervised, 2),
        STORY(a_new_cache_knows_its_disk, plain_with_spares, 2),
        SCRIPT(a_used_cache_is_known_at_every_step, plain_with_spares, 2),
        SCRIPT(a_bad_superblock_is_marked_first, plain_with_spares, 2),
        SCRIPT(a_mirror_that_hangs_is_dropped, lagging_with_spares, 6),
        SCRIPT(a_second_job_is_refused, NULL, 1),
        SCRIPT(a_cache_that_was_given_up_is_replaced, plain_with_spares, 6),
        SCRIPT(a_cache_that_was_dropped_is_replaced, mirrored_with_spares, 6),
        STORY(a_successor_replaces_a_cache_that_was_given_up, plain_and_supervised, 4),
        STORY(any_fault_in_a_replace, with_spares, 100),
        SCRIPT(little_is_left_for_the_gate, plain_with_spares, 2),
        {"every_io_of_a_grow", scenario_random, growing, .story = every_io_of_a_grow, .seeds = 20},
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
