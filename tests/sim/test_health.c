/* Promise 11, and faults that must take down no more than they have to. */
#include <errno.h>
#include <string.h>

#include "steps.h"
#include "trial.h"

static void read_elsewhere(struct machine *machine, uint64_t count)
{
    for (uint64_t i = 0; i < count; i++)
        checked_read(machine->clients, ELSEWHERE + 2 * i * BLOCK_BYTES, BLOCK_BYTES);
}

static void health_follows_the_data_disk(struct machine *machine)
{
    machine->may_fail = true;
    drive_fail_all(&machine->data, -EIO);
    read_elsewhere(machine, 20);
    struct engine_status status = machine_status(machine);
    EXPECT(machine, status.data_failing && !status.cache_failing);
    EXPECT(machine, machine_said(machine, "the data disk data failed a read"));
    drive_mend(&machine->data);
    read_elsewhere(machine, 10);
    EXPECT(machine, !machine_status(machine).data_failing);

    machine->data.faults[ACCESS_READ] =
        (struct fault){.lasting = -EIO, .offset = HERE, .bytes = SECTOR_BYTES};
    machine->data.next_delay[ACCESS_READ] = 90 * SECOND;
    EXPECT(machine, checked_read(machine->clients, HERE, BLOCK_BYTES) == -EIO);
    read_elsewhere(machine, 20);
    EXPECT(machine, machine_status(machine).data_failing);
    uint64_t failures = machine->data.failures;
    machine_sleep(machine, 3600 * SECOND);
    EXPECT(machine,
           machine_status(machine).data_failing && machine->data.failures <= failures + 12);
    drive_mend(&machine->data);
    machine_sleep(machine, 3600 * SECOND);
    EXPECT(machine, !machine_status(machine).data_failing);
}

static void caching_reads(struct scenario *scenario)
{
    scenario->settings.read_cache = READ_CACHE_ON;
}

static void health_follows_a_cache_that_is_only_read(struct machine *machine)
{
    machine->cut_percent = 0;
    warm_up(machine, HERE, 16 * KIB);
    leave_the_buffer(machine);
    machine->cache.faults[ACCESS_READ].lasting = -EIO;
    EXPECT(machine, checked_read(machine->clients, HERE, 16 * KIB) == 0);
    struct engine_status status = machine_status(machine);
    EXPECT(machine, status.cache_failing && !status.data_failing);
    drive_mend(&machine->cache);
    machine_sleep(machine, 2 * SECOND);
    EXPECT(machine, !machine_status(machine).cache_failing);
}

static void a_cache_that_cannot_be_read_gets_no_more_data(struct machine *machine)
{
    machine->cut_percent = 0;
    warm_up(machine, HERE, 64 * KIB);
    leave_the_buffer(machine);
    checked_drain(machine->clients);
    machine->cache.faults[ACCESS_READ].lasting = -EIO;
    checked_read(machine->clients, HERE, 64 * KIB);
    write_scattered(machine, THERE, 8);
    EXPECT(machine, machine_status(machine).dirty_bytes == 0);

    drive_mend(&machine->cache);
    machine_sleep(machine, 2 * SECOND);
    write_scattered(machine, THERE, 8);
    EXPECT(machine, machine_status(machine).dirty_bytes == 8 * BLOCK_BYTES);
}

static void write_once(void *machine)
{
    write_scattered(machine, HERE, 1);
}

static void read_once(void *machine)
{
    read_elsewhere(machine, 1);
}

static void health_shows_a_device_that_hangs(struct machine *machine)
{
    machine->may_fail = true;
    for (int on_cache = 0; on_cache < 2; on_cache++) {
        struct drive *drive = on_cache ? &machine->cache : &machine->data;
        drive->next_delay[on_cache ? ACCESS_WRITE : ACCESS_READ] = 100 * SECOND;
        struct thread *client = machine_thread(machine, on_cache ? write_once : read_once, machine);
        machine_sleep(machine, machine->settings.stall_timeout + SECOND);
        struct engine_status status = machine_status(machine);
        EXPECT(machine, status.cache_stalled == on_cache && status.data_stalled == !on_cache);
        machine_join(machine, client);
        status = machine_status(machine);
        EXPECT(machine, !status.cache_stalled && !status.data_stalled);
    }
}

static void ordered_with_bypass(struct scenario *scenario)
{
    scenario->settings.flush = FLUSH_ORDERED;
    scenario->settings.bypass = 64 * KIB;
    scenario->has_notebook = true;
}

static void a_lost_barrier_is_blamed_on_the_data_disk(struct machine *machine)
{
    machine->may_fail = true;
    machine->data.faults[ACCESS_FLUSH].lasting = -EIO;
    checked_write(machine->clients, THERE, 64 * KIB, DCD_FUA);
    checked_write(machine->clients, HERE, BLOCK_BYTES, DCD_FUA);
    machine_sleep(machine, 5 * SECOND);
    struct engine_status status = machine_status(machine);
    EXPECT(machine, status.flushes_failing && !status.cache_failed && !status.cache_failing);
    EXPECT(machine, machine_said(machine, "data") && !machine_said(machine, "cache"));
}

static void an_unreadable_block_is_blamed_on_the_cache(struct machine *machine)
{
    write_scattered(machine, HERE, 1);
    leave_the_buffer(machine);
    machine->may_fail = true;
    machine->cache.faults[ACCESS_READ].lasting = -EIO;
    EXPECT(machine, checked_drain(machine->clients) == -EIO);
    EXPECT(machine, strstr(machine->error.message, "read from the cache"));
    struct engine_status status = machine_status(machine);
    EXPECT(machine, status.refused_bytes > 0 && status.cache_withholds && !status.data_failing);
    EXPECT(machine, !machine_said(machine, "data disk"));
    drive_mend(&machine->cache);
}

static void eager(struct scenario *scenario)
{
    scenario->settings.idle = MILLISECOND;
}

/* Its neighbour on the track is written and destaged all the while. */
static void refused_data_grows_old(struct machine *machine)
{
    machine->cut_percent = 0;
    machine->data.faults[ACCESS_WRITE] =
        (struct fault){.lasting = -EIO, .offset = HERE, .bytes = SECTOR_BYTES};
    write_scattered(machine, HERE, 1);
    for (uint64_t second = 1; second <= 100; second++) {
        write_scattered(machine, HERE + 2 * BLOCK_BYTES, 1);
        machine_sleep(machine, SECOND);
        EXPECT(machine, machine_status(machine).oldest_dirty_age >= second * SECOND);
    }
    drive_mend(&machine->data);
    machine_sleep(machine, 61 * SECOND);
    write_scattered(machine, THERE, 1);
    EXPECT(machine, machine_status(machine).oldest_dirty_age <= SECOND);
}

static void a_dead_disk_gets_only_probes(struct machine *machine)
{
    machine->cut_percent = 0;
    drive_fail_all(&machine->data, -EIO);
    write_scattered(machine, HERE, 60);
    for (uint64_t i = 0; i < 10; i++)
        checked_zero(machine->clients, HERE + (2 * i + 1) * BLOCK_BYTES, BLOCK_BYTES, 0);
    machine_sleep(machine, 5 * SECOND);
    uint64_t failures = machine->data.failures;
    machine_sleep(machine, 10 * SECOND);
    EXPECT(machine, machine->data.failures > failures && machine->data.failures < failures + 200);

    drive_mend(&machine->data);
    machine_sleep(machine, 61 * SECOND);
    struct engine_status status = machine_status(machine);
    EXPECT(machine, status.dirty_bytes == 0 && !status.data_failing);
}

static void remote(struct scenario *scenario)
{
    scenario->layout = REMOTE_DATA;
}

static void a_server_that_comes_back_with_a_dead_disk_fails_reads_at_once(struct machine *machine)
{
    machine->may_fail = true;
    drive_lose_server(&machine->data);
    machine->data.server_down = false;
    drive_fail_all(&machine->data, -EIO);
    read_elsewhere(machine, 10);
    EXPECT(machine, machine->longest_request < SECOND && machine_status(machine).data_failing);
    uint64_t failures = machine->data.failures;
    machine_sleep(machine, 10 * SECOND);
    EXPECT(machine, machine->data.failures <= failures + 11);

    drive_mend(&machine->data);
    machine_sleep(machine, 2 * SECOND);
    machine->may_fail = false;
    read_elsewhere(machine, 1);
    EXPECT(machine, !machine_status(machine).data_failing);
}

static void with_either_sector_size(struct scenario *scenario)
{
    scenario->data_block_bytes = scenario->seed % 2 ? SECTOR_BYTES : BLOCK_BYTES;
}

static void a_bad_sector_holds_back_one_block_of_a_range(struct machine *machine)
{
    const uint64_t bad = HERE + random_below(&machine->random, 1024) * SECTOR_BYTES;
    machine->cut_percent = 20;
    machine->data.faults[ACCESS_WRITE] =
        (struct fault){.lasting = -EIO, .offset = bad, .bytes = SECTOR_BYTES};
    /* Many retries of one block are no outage. */
    if (machine->scenario.seed > 12) {
        write_scattered(machine, round_down(bad, BLOCK_BYTES), 1);
        EXPECT(machine, engine_drain(machine->engine, NULL, NULL) == -EIO);
        machine_sleep(machine, 3600 * SECOND);
    }
    checked_trim(machine->clients, 128 * KIB, 768 * KIB, DCD_FUA);
    machine->may_fail = true;
    EXPECT(machine, checked_drain(machine->clients) == -EIO);
    EXPECT(machine, machine_status(machine).dirty_bytes == BLOCK_BYTES);
    drive_mend(&machine->data);
    machine->may_fail = false;
}

static void with_room_for_ranges(struct scenario *scenario)
{
    scenario->data_bytes = 8 * MIB;
    scenario->cache_bytes = 2 * MIB;
}

/* Each write splits the range, and with FUA they lap the log. */
static void writes_into_a_range_fill_the_cache_not_the_table(struct machine *machine)
{
    machine->cut_percent = 1;
    machine->may_fail = true;
    machine->data.faults[ACCESS_WRITE].lasting = -EIO;
    checked_zero(machine->clients, MIB, 7 * MIB, 0);
    uint64_t offset = MIB + BLOCK_BYTES;
    while (checked_write(machine->clients, offset, BLOCK_BYTES, DCD_FUA) == 0)
        offset += 3 * BLOCK_BYTES;
    struct engine_status status = machine_status(machine);
    EXPECT(machine, status.dirty_space_bytes == status.dirty_limit_bytes);
    cut_often(machine);
    drive_mend(&machine->data);
    machine->may_fail = false;
}

static void slow_to_zero(struct scenario *scenario)
{
    scenario->zeroes_fast = false;
    scenario->can_discard = scenario->seed % 2;
    scenario->data_block_bytes = BLOCK_BYTES;
    scenario->settings.mode = scenario->seed & 2 ? MODE_WRITETHROUGH : MODE_WRITEBACK;
}

static void trims_and_fast_zeroes_never_write_the_range(struct machine *machine)
{
    write_scattered(machine, HERE, 2);
    checked_trim(machine->clients, 0, MIB, 0);
    EXPECT(machine, checked_zero(machine->clients, THERE, 512 * KIB,
                                 DCD_FAST_ZERO | DCD_MAY_TRIM) == -ENOTSUP);
    EXPECT(machine, checked_zero(machine->clients, THERE, 512 * KIB, DCD_FAST_ZERO) == -ENOTSUP);
    EXPECT(machine, checked_zero(machine->clients, THERE + SECTOR_BYTES, 512 * KIB,
                                 DCD_FAST_ZERO | DCD_MAY_TRIM) == -ENOTSUP);
    checked_drain(machine->clients);
    EXPECT(machine, machine->data.stored_bytes == 2 * BLOCK_BYTES);
    EXPECT(machine, !machine->scenario.can_discard || machine->data.discarded_bytes > 900 * KIB);
    EXPECT(machine, machine_status(machine).counters.data.errors == 0);
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        SCRIPT(health_follows_the_data_disk, NULL, 2),
        SCRIPT(health_follows_a_cache_that_is_only_read, caching_reads, 2),
        SCRIPT(a_cache_that_cannot_be_read_gets_no_more_data, caching_reads, 2),
        SCRIPT(health_shows_a_device_that_hangs, NULL, 2),
        SCRIPT(a_lost_barrier_is_blamed_on_the_data_disk, ordered_with_bypass, 2),
        SCRIPT(an_unreadable_block_is_blamed_on_the_cache, NULL, 2),
        SCRIPT(refused_data_grows_old, eager, 2),
        SCRIPT(a_dead_disk_gets_only_probes, eager, 4),
        SCRIPT(a_server_that_comes_back_with_a_dead_disk_fails_reads_at_once, remote, 2),
        SCRIPT(a_bad_sector_holds_back_one_block_of_a_range, with_either_sector_size, 16),
        SCRIPT(writes_into_a_range_fill_the_cache_not_the_table, with_room_for_ranges, 2),
        SCRIPT(trims_and_fast_zeroes_never_write_the_range, slow_to_zero, 4),
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
