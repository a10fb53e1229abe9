/* Devices and memory that fail, once or for good: errors come in time, and nothing is lost. */
#include <errno.h>

#include "steps.h"
#include "trial.h"
#include "workload.h"

#define SLACK (2 * SECOND)

/* The fault that the next life meets. */
static struct {
    bool on_cache;
    enum access access;
    uint64_t nth;
} plan;

static void without_delays(struct scenario *scenario)
{
    scenario->slow_percent = 0;
    scenario->weights[REQUEST_OUTAGE] = 0;
}

static void age(struct machine *machine)
{
    machine_boot(machine);
    workload_run(machine, (unsigned)random_below(&machine->random, 300));
}

static void recover_and_stop(struct machine *machine)
{
    machine_boot(machine);
    workload_run(machine, 5);
    machine_stop(machine);
}

static void meet_the_fault(struct machine *machine)
{
    struct drive *drive = plan.on_cache ? &machine->cache : &machine->data;
    drive->faults[plan.access].nth = plan.nth;
    machine->may_fail = true;
    if (machine_start(machine) || machine_verify(machine))
        return;
    workload_run(machine, 25);
    checked_flush(machine->clients);
    if (drive->failures)
        machine_try_cut(machine);
    EXPECT(machine, machine->longest_request <= machine->settings.stall_timeout + SLACK);
    /* A read or write of the data disk that failed once is no reason to fail now. */
    machine->may_fail = plan.on_cache || plan.access == ACCESS_FLUSH || !drive->failures;
    machine_stop(machine);
}

/* Each try starts from the same state with the same seed, so the Nth access is the same one. */
static bool try_fault(struct machine *machine, script_fn *script)
{
    struct random random = machine->random;
    struct machine *copy = machine_copy(machine);
    machine->random = random;
    machine_run(copy, script);
    bool met = copy->data.failures || copy->cache.failures;
    if (plan.access == ACCESS_COUNT)
        met = scheduler_allocations(copy->scheduler).calls >= plan.nth && copy->recovering;
    machine->tally->faults += met;
    if (random_chance(&copy->random, 50))
        machine_lose_power(copy);
    machine_run(copy, recover_and_stop);
    return met && !machine->tally->failed;
}

static void fail_every(struct machine *machine, enum access access)
{
    machine_run(machine, age);
    machine_lose_power(machine);
    plan.access = access;
    for (int device = 0; device < 2; device++) {
        plan.on_cache = device;
        for (plan.nth = 1; try_fault(machine, meet_the_fault); plan.nth++)
            continue;
    }
}

static void every_read_fails_once(struct machine *machine)
{
    fail_every(machine, ACCESS_READ);
}

static void every_write_fails_once(struct machine *machine)
{
    fail_every(machine, ACCESS_WRITE);
}

static void every_flush_fails_once(struct machine *machine)
{
    fail_every(machine, ACCESS_FLUSH);
}

static void start_short_of_memory(struct machine *machine)
{
    machine->may_fail = true;
    scheduler_fail_allocation(machine->scheduler, plan.nth);
    int result = machine_start(machine);
    if (scheduler_allocations(machine->scheduler).calls >= plan.nth)
        EXPECT(machine, result == -ENOMEM || result == -EAGAIN);
    else
        EXPECT(machine, result == 0 && machine_verify(machine) == 0);
}

static void format_short_of_memory(struct machine *machine)
{
    machine_boot(machine);
    machine->settings.on_exit = EXIT_DRAIN;
    machine_reconfigure(machine);
    machine_stop(machine);
    struct engine_setup setup = machine_setup(machine);
    int result = -ENOMEM;
    for (uint64_t nth = 1; result == -ENOMEM; nth++) {
        scheduler_fail_allocation(machine->scheduler, nth);
        result = engine_format(&setup, 0, NULL, &machine->error);
        EXPECT(machine, scheduler_allocations(machine->scheduler).live == 0);
        machine->tally->faults += result != 0;
    }
    EXPECT(machine, result == 0);
}

static void every_allocation_fails_once(struct machine *machine)
{
    machine_run(machine, age);
    plan.access = ACCESS_COUNT;
    for (plan.nth = 1; try_fault(machine, start_short_of_memory); plan.nth++)
        continue;
    machine_run(machine, format_short_of_memory);
    machine_run(machine, machine_boot);
}

/* Writes new blocks until one is refused, which must not take long. Gives the error. */
static int fill_until_refused(struct machine *machine)
{
    int result = 0;
    machine->cut_percent = 5;
    for (uint64_t offset = 0; !result && offset < machine->scenario.data_bytes;
         offset += BLOCK_BYTES)
        result = checked_write(machine->clients, offset, BLOCK_BYTES, DCD_FUA);
    EXPECT(machine, machine->longest_request <= machine->settings.stall_timeout + SLACK);
    return result;
}

static void expect_progress_once_mended(struct machine *machine)
{
    uint64_t began = machine_now(machine);
    EXPECT(machine, checked_drain(machine->clients) < 0);
    EXPECT(machine, machine_now(machine) - began <= machine->settings.stall_timeout + SLACK);
    cut_often(machine);
    drive_mend(&machine->data);
    machine_sleep(machine, 60 * SECOND);
    machine->may_fail = false;
    write_scattered(machine, THERE, 20);
    checked_drain(machine->clients);
    EXPECT(machine, machine_status(machine).refused_bytes == 0);
}

static void data_disk_is_full(struct machine *machine)
{
    machine->may_fail = true;
    machine->data.faults[ACCESS_WRITE].lasting = -ENOSPC;
    EXPECT(machine, fill_until_refused(machine) == -ENOSPC);
    EXPECT(machine, checked_read(machine->clients, 0, MIB) == 0);
    expect_progress_once_mended(machine);
}

static void data_disk_is_dead(struct machine *machine)
{
    machine->may_fail = true;
    drive_fail_all(&machine->data, -EIO);
    EXPECT(machine, write_scattered(machine, HERE, 4) == 0);
    EXPECT(machine, fill_until_refused(machine) == -EIO);
    EXPECT(machine, checked_read(machine->clients, HERE, BLOCK_BYTES) == 0);
    EXPECT(machine, checked_read(machine->clients, MIB - BLOCK_BYTES, BLOCK_BYTES) == -EIO);
    expect_progress_once_mended(machine);
}

static void data_disk_never_flushes(struct machine *machine)
{
    machine->may_fail = true;
    machine->data.faults[ACCESS_FLUSH].lasting = -EIO;
    EXPECT(machine, fill_until_refused(machine) == -EIO);
    expect_progress_once_mended(machine);
}

static void remote(struct scenario *scenario)
{
    scenario->layout = REMOTE_DATA;
    scenario->settings.bypass = 64 * KIB;
}

static void remote_disk_is_away(struct machine *machine)
{
    machine->may_fail = true;
    drive_lose_server(&machine->data);
    EXPECT(machine, write_scattered(machine, HERE, 4) == 0);
    EXPECT(machine, checked_write(machine->clients, THERE, 64 * KIB, DCD_FUA) == 0);
    EXPECT(machine, fill_until_refused(machine) < 0);
    EXPECT(machine, machine_status(machine).data_away);
    expect_progress_once_mended(machine);
}

/* The destager is busy with the cache meanwhile, so none of its own requests fails. */
static void reconnection_between_a_destage_and_its_flush(struct machine *machine)
{
    write_scattered(machine, HERE, 14);
    leave_the_buffer(machine);
    machine->settings.idle = MILLISECOND;
    machine_reconfigure(machine);
    while (machine->data.accesses[ACCESS_WRITE] == 0)
        machine_sleep(machine, 10 * MICROSECOND);
    machine->cache.next_delay[ACCESS_READ] = 300 * MILLISECOND;
    machine_sleep(machine, 100 * MILLISECOND);
    drive_lose_server(&machine->data);
    machine->data.server_down = false;
    checked_read(machine->clients, THERE, BLOCK_BYTES);
    EXPECT(machine, machine_status(machine).counters.reconnects == 1);
    checked_drain(machine->clients);
}

/* Destaging a watched sector stores the superblock, whose flush may take any commit with it. */
static void a_commit_overtakes_the_news_of_a_failed_flush(struct machine *machine)
{
    machine->cut_percent = 0;
    checked_write(machine->clients, 0, BLOCK_BYTES, DCD_FUA);
    machine->may_fail = true;
    machine->cache.faults[ACCESS_FLUSH].nth = machine->cache.accesses[ACCESS_FLUSH] + 1;
    machine->cache.next_delay[ACCESS_FLUSH] = 10 * SECOND;
    struct drain drain;
    engine_drain_begin(machine->engine, &drain);
    machine_sleep(machine, 2 * SECOND);
    EXPECT(machine, machine->cache.failed_flushes == 1 && !machine_status(machine).cache_failed);
    EXPECT(machine, checked_write(machine->clients, HERE, BLOCK_BYTES, DCD_FUA) == -EIO);
    engine_drain_cancel(machine->engine, &drain);
}

static void another_disk_comes_back(struct machine *machine)
{
    static const struct sector label = {"another disk"};
    write_scattered(machine, HERE, 4);
    machine->cut_percent = 0;
    machine->may_fail = true;
    drive_lose_server(&machine->data);
    const struct sector *first = machine->media[0].safe[0];
    medium_replace(&machine->media[0], 0, &label);
    machine->data.server_down = false;
    uint64_t writes = machine->media[0].writes;
    EXPECT(machine, checked_drain(machine->clients) < 0);
    EXPECT(machine, checked_read(machine->clients, 0, BLOCK_BYTES) < 0);
    EXPECT(machine, machine->media[0].writes == writes);
    medium_replace(&machine->media[0], 0, first);
    machine_sleep(machine, 60 * SECOND);
    machine->may_fail = false;
}

/* The bad block has dirty neighbours, which the destager joins with it into one write. */
static void data_disk_has_a_bad_sector(struct machine *machine)
{
    const uint64_t bad = HERE + 2 * BLOCK_BYTES;
    struct damage_list damage;
    machine->observer = damage_observer(&damage);
    machine->data.faults[ACCESS_WRITE] =
        (struct fault){.lasting = -EIO, .offset = bad, .bytes = SECTOR_BYTES};
    checked_write(machine->clients, HERE, 6 * BLOCK_BYTES, 0);
    machine->cut_percent = 10;
    lap_the_log(machine);
    lap_the_log(machine);

    machine->may_fail = true;
    EXPECT(machine, checked_drain(machine->clients) == -EIO);
    EXPECT(machine, damage.named[bad / SECTOR_BYTES] && damage.sectors == BLOCK_SECTORS);
    EXPECT(machine, machine_status(machine).dirty_bytes == BLOCK_BYTES);
    EXPECT(machine, checked_read(machine->clients, HERE, 6 * BLOCK_BYTES) == 0);
    expect_progress_once_mended(machine);
    machine->observer = (struct observer){0};
}

static void with_bypass(struct scenario *scenario)
{
    scenario->settings.bypass = 64 * KIB;
}

static void flush_fails_with_bypassed_data(struct machine *machine)
{
    checked_write(machine->clients, HERE, 64 * KIB, 0);
    machine->may_fail = true;
    machine->data.faults[ACCESS_FLUSH].nth = machine->data.accesses[ACCESS_FLUSH] + 1;
    EXPECT(machine, checked_flush(machine->clients) == -EIO);
    EXPECT(machine, write_scattered(machine, THERE, 2) == -EIO);
    EXPECT(machine, machine_status(machine).flushes_failing);
    EXPECT(machine, machine_stop(machine) < 0);
}

static void crowded(struct scenario *scenario)
{
    static const enum layout layouts[] = {REMOTE_DATA, TWO_DISKS, TWO_DISKS, ONE_DISK};
    scenario->layout = layouts[scenario->seed % COUNT_OF(layouts)];
    if (scenario->layout == ONE_DISK)
        scenario->cache_block_bytes = scenario->data_block_bytes;
    scenario->clients = MAX_CLIENTS;
    scenario->slow_percent = 5;
    scenario->weights[REQUEST_OUTAGE] = scenario->layout == REMOTE_DATA ? 10 : 0;
    scenario->weights[REQUEST_WRITE_LARGE] += 10;
    scenario->weights[REQUEST_READ] += 20;
    scenario->settings.bypass = 8 * KIB;
    scenario->settings.high_water = 10;
    scenario->settings.low_water = 0;
}

/* A failure is hardest to account for while other writes and flushes are under way. */
static void flush_fails_in_a_crowd(struct machine *machine)
{
    machine->cut_percent = 0;
    machine->may_fail = true;
    for (int round = 0; round < 10 && !machine->cache.failures; round++) {
        struct drive *drive =
            random_chance(&machine->random, 15) ? &machine->cache : &machine->data;
        drive->faults[ACCESS_FLUSH].nth =
            drive->accesses[ACCESS_FLUSH] + random_between(&machine->random, 1, 10);
        workload_run(machine, 30);
        if (checked_flush(machine->clients))
            break;
    }
    machine->tally->faults += machine->data.failures + machine->cache.failures > 0;
}

static void ordered_with_bypass(struct scenario *scenario)
{
    with_bypass(scenario);
    scenario->settings.flush = FLUSH_ORDERED;
    scenario->settings.commit_interval = 10 * SECOND;
    scenario->settings.idle = MILLISECOND;
}

/* The destager's flush fails and its next succeeds, but neither brings the bypassed write back. */
static void later_record_outlives_a_lost_bypass(struct machine *machine)
{
    machine->may_fail = true;
    machine->data.faults[ACCESS_FLUSH].nth = machine->data.accesses[ACCESS_FLUSH] + 1;
    write_scattered(machine, ELSEWHERE, 1);
    checked_write(machine->clients, THERE, 64 * KIB, DCD_FUA);
    machine_sleep(machine, 2 * SECOND);
    EXPECT(machine, machine_status(machine).flushes_failing);
    checked_write(machine->clients, HERE, BLOCK_BYTES, 0);
    machine_sleep(machine, 20 * SECOND);
    cut_often(machine);
}

static void cache_stops_taking_writes(struct machine *machine)
{
    write_scattered(machine, HERE, 20);
    machine->may_fail = true;
    machine->cache.faults[ACCESS_WRITE].lasting = machine->scenario.seed % 2 ? -EIO : -ENOSPC;
    EXPECT(machine, fill_until_refused(machine) < 0);
    EXPECT(machine, checked_write(machine->clients, THERE, BLOCK_BYTES, 0) < 0);
    EXPECT(machine, machine_status(machine).cache_failed);
    EXPECT(machine, checked_read(machine->clients, HERE, 40 * BLOCK_BYTES) == 0);
    cut_often(machine);
    machine_stop(machine);
    machine_judge_data_disk(machine, "once a failed cache has been drained");
}

static void cache_is_dead(struct machine *machine)
{
    write_scattered(machine, HERE, 40);
    machine->may_fail = true;
    drive_fail_all(&machine->cache, -EIO);
    EXPECT(machine, fill_until_refused(machine) == -EIO);
    for (uint64_t i = 0; i < 40; i++)
        checked_read(machine->clients, HERE + 2 * i * BLOCK_BYTES, BLOCK_BYTES);
    EXPECT(machine, checked_read(machine->clients, MIB - BLOCK_BYTES, BLOCK_BYTES) == 0);
    EXPECT(machine, machine_stop(machine) < 0);
    cut_often(machine);
}

#define STAGED_BYTES (12 * MIB)

static void with_a_large_rotating_cache(struct scenario *scenario)
{
    scenario->data_bytes = 16 * MIB;
    scenario->cache_bytes = 32 * MIB;
    scenario->data_latency = scenario->cache_latency = MILLISECOND;
    struct settings *settings = &scenario->settings;
    settings->cache_kind = CACHE_KIND_HDD;
    settings->segment_size = 256 * KIB;
    settings->dirty_limit = settings->destage_buffer = STAGED_BYTES;
    settings->high_water = 100;
    settings->low_water = 0;
    settings->stall_timeout = 500 * MILLISECOND;
}

/* No block is destaged until the whole buffer is staged, which takes several timeouts. */
static void slow_staging_is_no_stall(struct machine *machine)
{
    machine->cut_percent = 0;
    machine->cache.read_delay = 100 * MILLISECOND;
    EXPECT(machine, checked_write(machine->clients, 0, STAGED_BYTES, 0) == 0);
    uint64_t began = machine_now(machine);
    EXPECT(machine, checked_write(machine->clients, STAGED_BYTES, BLOCK_BYTES, 0) == 0);
    EXPECT(machine, machine_now(machine) - began > 2 * machine->settings.stall_timeout);
}

static void through(struct scenario *scenario)
{
    scenario->settings.mode = MODE_WRITETHROUGH;
    scenario->settings.read_cache = READ_CACHE_ON;
    scenario->weights[REQUEST_DRAIN] = 0;
}

static void writethrough_outlives_its_cache(struct machine *machine)
{
    warm_up(machine, HERE, 64 * KIB);
    drive_fail_all(&machine->cache, -EIO);
    machine->cut_percent = 20;
    checked_read(machine->clients, HERE, 64 * KIB);
    checked_write(machine->clients, 0, BLOCK_BYTES, DCD_FUA);
    workload_run(machine, 100);
    checked_flush(machine->clients);
    EXPECT(machine, machine->cache.failures > 0);
    machine_judge_data_disk(machine, "in writethrough");
    machine->may_fail = true;
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        {"every_read_fails_once", scenario_random, without_delays, .story = every_read_fails_once,
         .seeds = 12},
        {"every_write_fails_once", scenario_random, without_delays, .story = every_write_fails_once,
         .seeds = 20},
        {"every_flush_fails_once", scenario_random, without_delays, .story = every_flush_fails_once,
         .seeds = 40},
        {"every_allocation_fails_once", scenario_random, without_delays,
         .story = every_allocation_fails_once, .seeds = 8},
        {"flush_fails_in_a_crowd", scenario_random, crowded, .script = flush_fails_in_a_crowd,
         .seeds = 800},
        SCRIPT(data_disk_is_full, NULL, 8),
        SCRIPT(data_disk_is_dead, NULL, 8),
        SCRIPT(data_disk_never_flushes, NULL, 8),
        SCRIPT(data_disk_has_a_bad_sector, NULL, 8),
        SCRIPT(remote_disk_is_away, remote, 8),
        SCRIPT(reconnection_between_a_destage_and_its_flush, remote, 8),
        SCRIPT(a_commit_overtakes_the_news_of_a_failed_flush, NULL, 2),
        SCRIPT(another_disk_comes_back, remote, 2),
        SCRIPT(flush_fails_with_bypassed_data, with_bypass, 4),
        SCRIPT(later_record_outlives_a_lost_bypass, ordered_with_bypass, 4),
        SCRIPT(cache_stops_taking_writes, NULL, 8),
        SCRIPT(cache_is_dead, NULL, 8),
        SCRIPT(slow_staging_is_no_stall, with_a_large_rotating_cache, 2),
        SCRIPT(writethrough_outlives_its_cache, through, 8),
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
