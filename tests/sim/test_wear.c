/* What the cache is written for, and what it is told to forget. */
#include "steps.h"
#include "trial.h"

#define COLD (2 * MIB)

static void roomy(struct scenario *scenario)
{
    scenario->data_bytes = 8 * MIB;
    scenario->cache_bytes = 4 * MIB;
    scenario->settings.segment_size = 128 * KIB;
    scenario->data_latency = scenario->cache_latency;
    scenario->settings.read_cache = READ_CACHE_ON;
}

/* Gives the blocks that were copied for each hundred of a journal's, once the load has lasted. */
static uint64_t copies_beside_a_journal(struct machine *machine)
{
    const uint64_t writes = 2000;
    uint64_t before = 0;
    for (uint64_t i = 0; i < 2 * writes; i++) {
        if (i == writes)
            before = machine_status(machine).counters.copied_bytes;
        checked_write(machine->clients, HERE + i % 8 * 2 * BLOCK_BYTES, BLOCK_BYTES, DCD_FUA);
    }
    return (machine_status(machine).counters.copied_bytes - before) / BLOCK_BYTES * 100 / writes;
}

static void cold_dirty_data_is_not_copied_for_ever(struct machine *machine)
{
    machine->cut_percent = 0;
    uint64_t blocks = machine_status(machine).dirty_limit_bytes * 7 / 10 / BLOCK_BYTES;
    write_scattered(machine, COLD, (unsigned)blocks);
    EXPECT(machine, copies_beside_a_journal(machine) <= 35);
}

static void nor_is_clean_data_that_nobody_reads(struct machine *machine)
{
    machine->cut_percent = 0;
    checked_prefetch(machine->clients, COLD, machine_status(machine).dirty_limit_bytes * 3 / 4);
    EXPECT(machine, copies_beside_a_journal(machine) <= 35);
}

static void discarding(struct scenario *scenario)
{
    scenario->can_discard = true;
}

static void a_drain_discards_the_free_space(struct machine *machine)
{
    machine->cache.discarded_bytes = 0;
    churn(machine, 400 * KIB);
    checked_drain(machine->clients);
    machine_sleep(machine, SECOND);
    EXPECT(machine, machine->cache.discarded_bytes >= 384 * KIB);

    write_scattered(machine, HERE, 14);
    uint64_t before = machine->cache.discarded_bytes;
    machine_stop(machine);
    EXPECT(machine, machine->cache.discarded_bytes >= before + 14 * BLOCK_BYTES);
}

static void roomy_and_discarding(struct scenario *scenario)
{
    roomy(scenario);
    discarding(scenario);
}

static void slow_discards_take_a_small_share_of_the_time(struct machine *machine)
{
    machine->cut_percent = 0;
    machine->cache.discard_delay = 5 * machine->scenario.cache_latency;
    uint64_t began = machine_now(machine);
    for (uint64_t done = 0; done < 4 * machine->scenario.cache_bytes; done += 32 * KIB) {
        churn(machine, 32 * KIB);
        machine_sleep(machine, 4 * machine->scenario.cache_latency);
    }
    EXPECT(machine, machine->cache.discards >= 2);
    EXPECT(machine, (machine->cache.discards - 1) * machine->cache.discard_delay * 50 <=
                        machine_now(machine) - began);
}

/* The head comes round to where the discard is, which lands after all that is written there. */
static void a_late_discard_harms_no_record(struct machine *machine)
{
    machine->cut_percent = 0;
    churn(machine, 512 * KIB);
    machine->cache.discard_delay = 10 * SECOND;
    checked_drain(machine->clients);
    machine_sleep(machine, SECOND);
    write_scattered(machine, HERE, 60);
    machine->cache.discard_delay = 0;
    machine_sleep(machine, 20 * SECOND);
    cut_often(machine);
}

static void drain(void *argument)
{
    struct machine *machine = argument;
    EXPECT(machine, engine_drain(machine->engine, NULL, NULL) == 0);
}

/* While the destager's read is held up, the block is moved or replaced, and its space given away.
 */
static void a_drain_outlasts_the_reuse_of_a_block(struct machine *machine)
{
    const struct sector *const *on_disk = &machine->media[0].safe[THERE / SECTOR_BYTES];
    const struct sector *before = *on_disk;
    machine->cut_percent = 0;
    write_scattered(machine, THERE, 1);
    leave_the_buffer(machine);
    machine->cache.next_delay[ACCESS_READ] = 20 * SECOND;
    struct thread *drainer = machine_thread(machine, drain, machine);
    machine_sleep(machine, SECOND);
    if (machine->scenario.seed % 2)
        write_scattered(machine, THERE, 1);
    churn(machine, machine->scenario.cache_bytes);
    machine_join(machine, drainer);
    EXPECT(machine, *on_disk != before && !machine_said(machine, ""));
}

static void with_bypass(struct scenario *scenario)
{
    scenario->data_bytes = 24 * MIB;
    scenario->settings.bypass = 256 * KIB;
}

static uint64_t bypassed_of_a_run(struct machine *machine, bool flushes_itself, unsigned flags)
{
    uint64_t before = machine_status(machine).counters.bypassed_bytes;
    for (uint64_t offset = 2 * MIB; offset < 14 * MIB; offset += 128 * KIB) {
        checked_write(machine->clients, offset, 128 * KIB, flushes_itself ? flags : 0);
        if (!flushes_itself)
            checked_write(machine->clients, HERE, BLOCK_BYTES, flags);
        if (!flags)
            checked_flush(machine->clients);
    }
    checked_drain(machine->clients);
    return machine_status(machine).counters.bypassed_bytes - before;
}

static void a_copy_goes_around_the_cache_but_a_journal_does_not(struct machine *machine)
{
    unsigned flags = machine->scenario.seed % 2 ? DCD_FUA : 0;
    machine->cut_percent = 0;
    EXPECT(machine, bypassed_of_a_run(machine, true, flags) == 0);
    EXPECT(machine, bypassed_of_a_run(machine, false, flags) == 4 * MIB);
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        SCRIPT(cold_dirty_data_is_not_copied_for_ever, roomy, 8),
        SCRIPT(nor_is_clean_data_that_nobody_reads, roomy, 2),
        SCRIPT(a_drain_discards_the_free_space, discarding, 4),
        SCRIPT(slow_discards_take_a_small_share_of_the_time, roomy_and_discarding, 2),
        SCRIPT(a_late_discard_harms_no_record, discarding, 8),
        SCRIPT(a_drain_outlasts_the_reuse_of_a_block, discarding, 4),
        SCRIPT(a_copy_goes_around_the_cache_but_a_journal_does_not, with_bypass, 2),
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
