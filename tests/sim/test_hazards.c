/*
 * The known ways for a write-back cache to lose data, one test each. A script sets the trap and
 * checks that it was set; the history and the cuts at every I/O judge the outcome.
 */
#include <string.h>

#include "steps.h"
#include "trial.h"
#include "workload.h"

#define LARGE (64 * KIB)

static void with_bypass(struct scenario *scenario)
{
    scenario->settings.bypass = LARGE;
    scenario->settings.read_cache = READ_CACHE_ON;
    scenario->settings.on_exit = scenario->seed % 2 ? EXIT_KEEP : EXIT_DRAIN;
}

static void bypass_here(struct machine *machine)
{
    uint64_t before = machine_status(machine).counters.bypassed_bytes;
    checked_write(machine->clients, HERE, LARGE, 0);
    EXPECT(machine, machine_status(machine).counters.bypassed_bytes > before);
}

static void bypass_over_dirty_blocks(struct machine *machine)
{
    write_scattered(machine, HERE + SECTOR_BYTES, 4);
    bypass_here(machine);
    checked_flush(machine->clients);
    cut_often(machine);
    checked_read(machine->clients, HERE, LARGE);
}

/* Some have been destaged a moment ago, and some were read from the data disk. */
static void make_clean_blocks(struct machine *machine)
{
    warm_up(machine, HERE + LARGE / 2, LARGE / 2);
    EXPECT(machine, machine_status(machine).clean_bytes > 0);
    write_scattered(machine, HERE, 4);
    checked_drain(machine->clients);
}

static void bypass_over_clean_blocks(struct machine *machine)
{
    make_clean_blocks(machine);
    bypass_here(machine);
    checked_flush(machine->clients);
    cut_often(machine);
    checked_read(machine->clients, HERE, LARGE);
}

static void zeroing_over_clean_and_dirty_blocks(struct machine *machine)
{
    make_clean_blocks(machine);
    checked_zero(machine->clients, HERE, LARGE, DCD_FUA);
    cut_often(machine);
    write_scattered(machine, THERE, 4);
    checked_zero(machine->clients, THERE + SECTOR_BYTES, LARGE, DCD_FUA | DCD_MAY_TRIM);
    cut_often(machine);
    checked_read(machine->clients, HERE, THERE + LARGE - HERE);
}

/* The log commits while the bypassed data is still in the data disk's write cache. */
static void log_is_durable_before_bypassed_data(struct machine *machine)
{
    write_scattered(machine, HERE, 4);
    bypass_here(machine);
    checked_write(machine->clients, THERE, BLOCK_BYTES, DCD_FUA);
    cut_often(machine);
    machine_sleep(machine, 2 * SECOND);
    cut_often(machine);
}

static void write_large_here(void *client)
{
    checked_write(client, HERE, LARGE, 0);
}

/* Either write may win, but the cache and the data disk must agree on which. */
static void logged_write_overtakes_a_bypass(struct machine *machine)
{
    machine->data.next_delay[ACCESS_WRITE] = SECOND;
    struct thread *writer = machine_thread(machine, write_large_here, &machine->clients[1]);
    machine_sleep(machine, 50 * MILLISECOND);
    write_scattered(machine, HERE, 1);
    checked_drain(machine->clients);
    machine_join(machine, writer);
    struct sector served;
    EXPECT(machine, engine_read(machine->engine, &served, sizeof served, HERE) == 0);
    const struct sector *home = machine->data.medium->visible[HERE / SECTOR_BYTES];
    EXPECT(machine, memcmp(&served, home, sizeof served) == 0);
}

static void with_large_sectors(struct scenario *scenario)
{
    with_bypass(scenario);
    scenario->data_block_bytes = BLOCK_BYTES;
}

static void drain(void *client)
{
    checked_drain(client);
}

/* The destager reads a block to patch one sector, and a bypass changes a watched one beside it. */
static void patch_puts_back_a_watched_sector(struct machine *machine)
{
    const uint64_t watched = THERE - SECTOR_BYTES;
    checked_write(machine->clients, watched - SECTOR_BYTES, SECTOR_BYTES, DCD_FUA);
    machine->data.next_delay[ACCESS_WRITE] = SECOND;
    struct thread *drainer = machine_thread(machine, drain, &machine->clients[1]);
    machine_sleep(machine, 100 * MILLISECOND);
    checked_write(machine->clients, THERE - LARGE / 2, LARGE, DCD_FUA);
    machine_join(machine, drainer);
    cut_often(machine);
}

/* Many clients on a few blocks, with devices that now and then take very long. */
static void racing(struct scenario *scenario)
{
    memset(scenario->weights, 0, sizeof scenario->weights);
    scenario->weights[REQUEST_WRITE] = 40;
    scenario->weights[REQUEST_READ] = 30;
    scenario->weights[REQUEST_FLUSH] = 5;
    scenario->clients = MAX_CLIENTS;
    scenario->slow_percent = 5;
    scenario->hot_offset = HERE;
    scenario->hot_bytes = 96 * KIB;
}

static struct counters race(struct machine *machine)
{
    machine->cut_percent = 3;
    workload_run(machine, 1000);
    return machine_status(machine).counters;
}

static void racing_the_destager(struct scenario *scenario)
{
    racing(scenario);
    scenario->weights[REQUEST_WRITE_LARGE] = scenario->weights[REQUEST_ZERO] = 5;
    scenario->settings.bypass = 16 * KIB;
    scenario->settings.high_water = 5;
    scenario->settings.low_water = 0;
}

static void destage_lands_on_a_newer_write(struct machine *machine)
{
    struct counters counters = race(machine);
    EXPECT(machine, counters.destaged_bytes > 0 && counters.bypassed_bytes > 0);
}

static void racing_the_tail(struct scenario *scenario)
{
    racing(scenario);
    scenario->weights[REQUEST_ZERO] = 3;
    scenario->settings.high_water = scenario->settings.low_water = 100;
}

static void tail_copy_lands_on_a_newer_write(struct machine *machine)
{
    EXPECT(machine, race(machine).copied_bytes > 0);
}

static void racing_the_read_cache(struct scenario *scenario)
{
    racing_the_destager(scenario);
    scenario->weights[REQUEST_WRITE] = 5;
    scenario->weights[REQUEST_PREFETCH] = scenario->weights[REQUEST_READ_STREAM] = 2;
    scenario->settings.read_cache = READ_CACHE_ON;
}

static void cache_fill_lands_on_a_newer_write(struct machine *machine)
{
    EXPECT(machine, race(machine).admitted_bytes > 0);
}

static void read_ahead_outlives_a_newer_write(struct machine *machine)
{
    machine->cut_percent = 0;
    for (uint64_t offset = 0; offset < MIB - LARGE; offset += 2 * BLOCK_BYTES) {
        checked_read(machine->clients, offset, 2 * BLOCK_BYTES);
        if (random_chance(&machine->random, 20))
            checked_write(machine->clients, offset + LARGE / 2, LARGE / 2, 0);
    }
    EXPECT(machine, machine_status(machine).counters.read_ahead_bytes > 0);
}

/* Each client has its own bytes of one sector, and none may be lost. */
static void write_own_bytes(void *argument)
{
    struct client *client = argument;
    struct machine *machine = client->machine;
    uint64_t offset = HERE + (uint64_t)(client - machine->clients) * sizeof(uint64_t);
    for (uint64_t value = 0; value < 20; value++) {
        uint64_t found = 0;
        EXPECT(machine, engine_write(machine->engine, &value, sizeof value, offset, 0) == 0);
        machine_sleep(machine, random_below(&client->random, machine->scenario.data_latency));
        EXPECT(machine, engine_read(machine->engine, &found, sizeof found, offset) == 0);
        EXPECT(machine, found == value);
    }
}

static void parts_of_a_sector_overwrite_each_other(struct machine *machine)
{
    struct thread *threads[MAX_CLIENTS];
    machine->cut_percent = 0;
    for (size_t i = 0; i < MAX_CLIENTS; i++)
        threads[i] = machine_thread(machine, write_own_bytes, &machine->clients[i]);
    for (size_t i = 0; i < MAX_CLIENTS; i++)
        machine_join(machine, threads[i]);
    checked_write(machine->clients, HERE, SECTOR_BYTES, DCD_FUA);
}

static void read_here(void *client)
{
    checked_read(client, HERE, BLOCK_BYTES);
}

static void read_follows_a_reused_segment(struct machine *machine)
{
    write_scattered(machine, HERE, 1);
    leave_the_buffer(machine);
    machine->cache.next_delay[ACCESS_READ] = 5 * SECOND;
    struct thread *reader = machine_thread(machine, read_here, &machine->clients[1]);
    machine_sleep(machine, 50 * MILLISECOND);
    EXPECT(machine, machine->cache.next_delay[ACCESS_READ] == 0);
    churn(machine, 2 * machine->scenario.cache_bytes);
    machine_join(machine, reader);
    EXPECT(machine, machine_status(machine).counters.checksum_errors == 0);
}

static void with_lazy_commits(struct scenario *scenario)
{
    scenario->settings.commit_interval = 10 * SECOND;
}

/* The flushed version is dead in the table, and the tail passes it before anything is flushed. */
static void unflushed_write_replaces_a_durable_one(struct machine *machine)
{
    uint64_t blocks = machine->scenario.cache_bytes / BLOCK_BYTES;
    uint64_t moment = random_below(&machine->random, blocks);
    write_scattered(machine, HERE, 4);
    for (uint64_t i = 0; i < blocks + 16; i++)
        checked_write(machine->clients, i == moment ? HERE : THERE, BLOCK_BYTES, 0);
    cut_often(machine);
}

static void ordered(struct scenario *scenario)
{
    with_lazy_commits(scenario);
    scenario->settings.flush = FLUSH_ORDERED;
}

/* The buffer goes to the device in several writes with no flush between, and any may be lost. */
static void record_outlives_the_one_before_it(struct machine *machine)
{
    for (uint64_t i = 0; i < 40; i++) {
        checked_write(machine->clients, HERE + i * BLOCK_BYTES, BLOCK_BYTES, DCD_FUA);
        machine_sleep(machine, MILLISECOND);
    }
    EXPECT(machine, machine->cache.medium->unflushed_count > 0);
    cut_often(machine);
}

static void ordered_and_eager(struct scenario *scenario)
{
    ordered(scenario);
    scenario->settings.idle = MILLISECOND;
}

/* Only barriers can show it: the later write would be on the data disk while the earlier one is
 * lost. */
static void destage_before_the_record_is_durable(struct machine *machine)
{
    write_scattered(machine, ELSEWHERE, 1);
    write_scattered(machine, HERE, 1);
    machine_sleep(machine, SECOND);
    write_scattered(machine, ELSEWHERE, 1);
    checked_zero(machine->clients, THERE, BLOCK_BYTES, 0);
    machine_sleep(machine, SECOND);
    EXPECT(machine, machine_status(machine).counters.destaged_bytes > 0);
}

static void clean_before_the_data_disk_is_flushed(struct machine *machine)
{
    write_scattered(machine, HERE, 8);
    checked_drain(machine->clients);
    checked_write(machine->clients, THERE, BLOCK_BYTES, DCD_FUA);
    cut_often(machine);
    machine->cut_percent = 20;
    lap_the_log(machine);
}

static void retry_after_a_failed_flush_lacks_the_data(struct machine *machine)
{
    write_scattered(machine, HERE, 8);
    machine->may_fail = true;
    machine->data.faults[ACCESS_FLUSH].nth = machine->data.accesses[ACCESS_FLUSH] + 1;
    checked_drain(machine->clients);
    EXPECT(machine, machine->data.failed_flushes == 1);
    machine->may_fail = false;
    checked_drain(machine->clients);
    machine_judge_data_disk(machine, "after a second drain");
}

/* Every life lays its records out alike, so an old one lies just where the next is looked for. */
static void write_alike(struct machine *machine)
{
    machine_boot(machine);
    machine->cut_percent = 50;
    machine->fuse = random_between(&machine->random, 1, 8);
    for (uint64_t i = 0; i < 30; i++)
        checked_write(machine->clients, HERE + i % 10 * BLOCK_BYTES, BLOCK_BYTES, 0);
    checked_flush(machine->clients);
}

static void records_from_before_a_crash_link_up(struct machine *machine)
{
    for (int life = 0; life < 10; life++) {
        machine_run(machine, write_alike);
        machine_lose_power(machine);
    }
    machine_run(machine, machine_boot);
}

static void records_from_an_earlier_lap_link_up(struct machine *machine)
{
    churn(machine, machine->scenario.cache_bytes);
    lap_the_log(machine);
}

static void records_from_an_earlier_format_link_up(struct machine *machine)
{
    for (unsigned round = 0; round < 2; round++) {
        write_scattered(machine, HERE, 3);
        write_scattered(machine, HERE, 3);
    }
    machine_stop(machine);
    machine->cut_percent = 0;
    struct engine_setup setup = machine_setup(machine);
    EXPECT(machine, engine_format(&setup, 0, NULL, &machine->error) == 0);
    machine_boot(machine);
    machine->cut_percent = 100;
    write_scattered(machine, HERE, 3);
    cut_often(machine);
}

/* The client stores pieces of this very cache, so the ring fills with true headers out of place. */
static void client_data_looks_like_records(struct machine *machine)
{
    const uint64_t sectors = 3 * BLOCK_SECTORS;
    struct client *client = machine->clients;
    churn(machine, machine->scenario.cache_bytes);
    machine->cut_percent = 30;
    for (int i = 0; i < 80; i++) {
        uint64_t first = random_below(&machine->random, machine->cache.medium->sectors - sectors);
        medium_read(machine->cache.medium, client->buffer, round_down(first, BLOCK_SECTORS),
                    sectors);
        checked_put(client, client->buffer, HERE, sectors * SECTOR_BYTES, i % 2 ? DCD_FUA : 0);
    }
}

static void die_before_the_flush(struct machine *machine)
{
    machine_boot(machine);
    machine->fuse = 1;
    write_scattered(machine, HERE, 4);
}

static void read_and_lose_power(struct machine *machine)
{
    EXPECT(machine, machine->cache.medium->unflushed_count > 0);
    machine_boot(machine);
    cut_often(machine);
}

static void recovery_trusts_the_volatile_cache(struct machine *machine)
{
    machine_run(machine, die_before_the_flush);
    machine_run(machine, read_and_lose_power);
}

/* The first start changes many sectors of the superblocks, so that they can tear. */
static void recovery_trusts_a_volatile_superblock(struct machine *machine)
{
    for (int i = 0; i < 150; i++) {
        struct machine *copy = machine_copy(machine);
        for (int life = 0; life < 2; life++) {
            copy->fuse = random_between(&machine->random, 1, 4);
            machine_run(copy, machine_boot);
        }
        machine_lose_power(copy);
        machine->tally->cuts++;
        machine_run(copy, machine_boot);
    }
}

static void keep_warm(struct machine *machine)
{
    machine_boot(machine);
    warm_up(machine, HERE, LARGE / 2);
    machine->settings.on_exit = EXIT_KEEP;
    machine_reconfigure(machine);
    machine_stop(machine);
}

static void bypass_the_warm_copies(struct machine *machine)
{
    machine_boot(machine);
    EXPECT(machine, machine_status(machine).clean_bytes > 0);
    bypass_here(machine);
    checked_flush(machine->clients);
    cut_often(machine);
}

static void warm_copies_outlive_a_crash(struct machine *machine)
{
    machine_run(machine, keep_warm);
    machine_run(machine, bypass_the_warm_copies);
}

static void blank_cache_is_taken_for_an_empty_one(struct machine *machine)
{
    write_scattered(machine, HERE, 4);
    machine_stop(machine);
    struct machine *copy = machine_copy(machine);
    medium_blank(&copy->media[1], machine->media[1].sectors);
    machine_run(copy, expect_refusal);
}

static void full_to_the_brim(struct scenario *scenario)
{
    scenario->settings.high_water = scenario->settings.low_water = 100;
    scenario->data_latency = 20 * MILLISECOND;
    scenario->cache_latency = 100 * MICROSECOND;
}

/* Nothing is overwritten, and small writes take the most room for the least data. */
static void reclaiming_a_full_log_needs_log_space(struct machine *machine)
{
    machine->cut_percent = 1;
    for (uint64_t i = 0; i < 300; i++)
        checked_write(machine->clients, i * 17 * SECTOR_BYTES % MIB, SECTOR_BYTES,
                      i % 3 ? 0 : DCD_FUA);
    EXPECT(machine, machine_status(machine).counters.stalled_writes > 0);
}

static void request_is_larger_than_the_cache(struct machine *machine)
{
    uint64_t bytes = machine->scenario.data_bytes - SECTOR_BYTES;
    EXPECT(machine, bytes > machine->scenario.cache_bytes);
    machine->cut_percent = 30;
    checked_write(machine->clients, SECTOR_BYTES, bytes, DCD_FUA);
    cut_often(machine);
    checked_read(machine->clients, 0, bytes);
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        SCRIPT(bypass_over_dirty_blocks, with_bypass, 8),
        SCRIPT(bypass_over_clean_blocks, with_bypass, 8),
        SCRIPT(zeroing_over_clean_and_dirty_blocks, with_bypass, 8),
        SCRIPT(log_is_durable_before_bypassed_data, with_bypass, 8),
        SCRIPT(logged_write_overtakes_a_bypass, with_bypass, 4),
        SCRIPT(patch_puts_back_a_watched_sector, with_large_sectors, 4),
        SCRIPT(destage_lands_on_a_newer_write, racing_the_destager, 16),
        SCRIPT(tail_copy_lands_on_a_newer_write, racing_the_tail, 16),
        SCRIPT(cache_fill_lands_on_a_newer_write, racing_the_read_cache, 16),
        SCRIPT(read_ahead_outlives_a_newer_write, racing_the_read_cache, 8),
        SCRIPT(parts_of_a_sector_overwrite_each_other, NULL, 8),
        SCRIPT(read_follows_a_reused_segment, NULL, 8),
        SCRIPT(unflushed_write_replaces_a_durable_one, with_lazy_commits, 8),
        SCRIPT(record_outlives_the_one_before_it, ordered, 8),
        SCRIPT(destage_before_the_record_is_durable, ordered_and_eager, 8),
        SCRIPT(clean_before_the_data_disk_is_flushed, NULL, 8),
        SCRIPT(retry_after_a_failed_flush_lacks_the_data, NULL, 8),
        STORY(records_from_before_a_crash_link_up, NULL, 16),
        SCRIPT(records_from_an_earlier_lap_link_up, NULL, 4),
        SCRIPT(records_from_an_earlier_format_link_up, NULL, 4),
        SCRIPT(client_data_looks_like_records, NULL, 4),
        STORY(recovery_trusts_the_volatile_cache, NULL, 8),
        STORY(recovery_trusts_a_volatile_superblock, NULL, 4),
        STORY(warm_copies_outlive_a_crash, with_bypass, 2),
        SCRIPT(blank_cache_is_taken_for_an_empty_one, NULL, 1),
        SCRIPT(reclaiming_a_full_log_needs_log_space, full_to_the_brim, 4),
        SCRIPT(request_is_larger_than_the_cache, NULL, 8),
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
