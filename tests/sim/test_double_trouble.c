/* Faults that do harm only at one particular moment, which random runs seldom hit. */
#include <errno.h>
#include <string.h>

#include "log/format.h"
#include "steps.h"
#include "trial.h"

static void ordered(struct scenario *scenario)
{
    scenario->settings.flush = FLUSH_ORDERED;
    scenario->settings.bypass = 64 * KIB;
    scenario->settings.commit_interval = SECOND;
}

static void a_later_flush_does_not_vouch_for_a_barrier(struct machine *machine)
{
    write_scattered(machine, HERE, 2);
    checked_write(machine->clients, THERE, 64 * KIB, DCD_FUA);
    machine->may_fail = true;
    machine->data.faults[ACCESS_FLUSH].nth = machine->data.accesses[ACCESS_FLUSH] + 1;
    checked_drain(machine->clients);
    uint64_t commits = machine_status(machine).counters.commits;
    checked_write(machine->clients, ELSEWHERE, BLOCK_BYTES, 0);
    machine_sleep(machine, 2 * SECOND);
    EXPECT(machine, machine_status(machine).counters.commits == commits);
    cut_often(machine);
}

static void the_cache_fails_under_a_tail_copy(struct machine *machine)
{
    machine->cut_percent = 0;
    write_scattered(machine, HERE, 4);
    uint64_t reads = machine->cache.accesses[ACCESS_READ];
    machine->cache.next_delay[ACCESS_READ] = 10 * SECOND;
    /* Until the keeper has taken the delay, for its read of the tail. */
    while (machine->cache.next_delay[ACCESS_READ] &&
           machine->cache.accesses[ACCESS_READ] == reads) {
        checked_write(machine->clients, ELSEWHERE, BLOCK_BYTES, DCD_FUA);
        machine_sleep(machine, 2 * SECOND);
    }
    machine->may_fail = true;
    machine->cache.faults[ACCESS_WRITE].lasting = -EIO;
    machine_sleep(machine, 20 * SECOND);
    struct engine_status status = machine_status(machine);
    EXPECT(machine, status.cache_failed && status.counters.copied_bytes > 0);
    EXPECT(machine, status.dirty_bytes == 0);
}

/* More than the table of ranges would hold, with a drain between. */
static void zero_many_ranges(struct machine *machine)
{
    machine_boot(machine);
    machine->cut_percent = 0;
    for (uint64_t i = 0; i < 24; i++) {
        checked_zero(machine->clients, HERE + i * BLOCK_BYTES, SECTOR_BYTES, 0);
        if (i == 11)
            checked_drain(machine->clients);
    }
    write_scattered(machine, THERE, 1);
    write_scattered(machine, ELSEWHERE, 1);
}

static void accept_the_loss(struct machine *machine)
{
    machine->cut_percent = 0;
    EXPECT(machine, machine_check(machine, ENGINE_INSPECT, NULL) == -EUCLEAN);
    EXPECT(machine, machine_check(machine, DCD_ACCEPT_LOSS, NULL) == 0);
    EXPECT(machine, machine_check(machine, ENGINE_INSPECT, NULL) == 0);
}

static void lost_marks_overflow_the_table_of_ranges(struct machine *machine)
{
    machine_run(machine, zero_many_ranges);
    machine_lose_power(machine);
    struct medium *cache = &machine->media[1];
    for (uint64_t sector = 0; sector < machine->scenario.cache_bytes / SECTOR_BYTES; sector++) {
        const uint8_t *bytes = (const uint8_t *)cache->visible[sector];
        if (memcmp(bytes, "DCDR", 4) == 0 && bytes[FRAME_BYTES] == ENTRY_ZEROED)
            medium_flip_bit(cache, sector, 0);
    }
    machine_run(machine, accept_the_loss);
}

static void with_either_sector_size(struct scenario *scenario)
{
    scenario->data_block_bytes = scenario->seed % 2 ? SECTOR_BYTES : BLOCK_BYTES;
}

/* More values than the fingerprint has room for, of which none gets past the page cache. */
static void rewrite_a_watched_sector_in_vain(struct machine *machine)
{
    machine_boot(machine);
    machine->may_fail = true;
    machine->data.write_back_fails = true;
    for (unsigned i = 0; i < 2 * MAX_ACCEPTED; i++) {
        EXPECT(machine, checked_write(machine->clients, 0, SECTOR_BYTES, DCD_FUA) == 0);
        EXPECT(machine, checked_drain(machine->clients) == -EIO);
    }
}

static void drain_once_mended(struct machine *machine)
{
    rewrite_a_watched_sector_in_vain(machine);
    drive_mend(&machine->data);
    machine->may_fail = false;
    EXPECT(machine, machine_stop(machine) == 0);
}

static void the_page_cache_shows_what_the_disk_never_got(struct machine *machine)
{
    machine_run(machine, rewrite_a_watched_sector_in_vain);
    medium_tear(&machine->media[0], 0);
    machine_run(machine, drain_once_mended);
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        SCRIPT(a_later_flush_does_not_vouch_for_a_barrier, ordered, 5),
        SCRIPT(the_cache_fails_under_a_tail_copy, ordered, 5),
        STORY(lost_marks_overflow_the_table_of_ranges, NULL, 5),
        STORY(the_page_cache_shows_what_the_disk_never_got, with_either_sector_size, 4),
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
