/* Each of the seven promises, in its plainest case. test_cuts.c tries them in all the others. */
#include <errno.h>

#include "steps.h"
#include "trial.h"
#include "workload.h"

static void durable_once_flushed(struct machine *machine)
{
    write_scattered(machine, HERE, 3);
    cut_often(machine);
    checked_write(machine->clients, THERE + SECTOR_BYTES, BLOCK_BYTES, DCD_FUA);
    cut_often(machine);
    checked_zero(machine->clients, HERE, BLOCK_BYTES, DCD_FUA);
    cut_often(machine);
    EXPECT(machine, machine->data.accesses[ACCESS_WRITE] == 0);
}

static void with_any_interval(struct scenario *scenario)
{
    scenario->settings.commit_interval = MILLISECOND << scenario->seed % 12;
    scenario->settings.flush = scenario->seed % 3 ? FLUSH_DURABLE : FLUSH_ORDERED;
}

/* Later writes must not put off the commit of earlier ones. */
static void prompt_without_a_flush(struct machine *machine)
{
    uint64_t interval = machine->settings.commit_interval;
    for (uint64_t i = 0; i < 12; i++) {
        checked_write(machine->clients, HERE + i * BLOCK_BYTES, BLOCK_BYTES, 0);
        machine_sleep(machine, interval / 3);
        machine_try_cut(machine);
    }
    machine_sleep(machine, interval + 50 * MILLISECOND);
    cut_often(machine);
    EXPECT(machine, !machine->history.unsettled);
}

static void ordered(struct scenario *scenario)
{
    scenario->settings.flush = FLUSH_ORDERED;
    scenario->settings.bypass = 64 * KIB;
    scenario->preempt_percent = 0;
}

static void ordered_by_barriers_that_do_not_wait(struct machine *machine)
{
    struct client *client = machine->clients;
    write_scattered(machine, HERE, 2);
    checked_write(client, THERE, BLOCK_BYTES, DCD_FUA);
    EXPECT(machine, machine->longest_request == 0);
    for (int round = 0; round < 3; round++) {
        checked_write(client, ELSEWHERE, 96 * KIB, 0);
        checked_flush(client);
        write_scattered(machine, HERE, 2);
        checked_zero(client, THERE + 32 * KIB, 64 * KIB, DCD_FUA);
        checked_write(client, THERE + 32 * KIB, 64 * KIB, DCD_FUA);
        cut_often(machine);
    }
}

static void ordered_loses_only_its_last_moments(struct machine *machine)
{
    checked_write(machine->clients, HERE, 64 * KIB, DCD_FUA);
    machine_sleep(machine, machine->settings.commit_interval + 50 * MILLISECOND);
    history_flushed(&machine->history, NEVER);
    cut_often(machine);
}

static void never_wrong_when_the_cache_rots(struct machine *machine)
{
    write_scattered(machine, HERE, 2);
    leave_the_buffer(machine);
    struct medium *cache = machine->cache.medium;
    machine->cut_percent = 0;
    for (uint64_t sector = 0; sector < cache->sectors; sector++)
        medium_flip_bit(cache, sector, 0);
    machine->may_fail = true;
    unsigned lost = 0;
    for (uint64_t offset = 0; offset < machine->scenario.data_bytes; offset += BLOCK_BYTES)
        lost += checked_read(machine->clients, offset, BLOCK_BYTES) == -EIO;
    EXPECT(machine,
           lost >= 2 && lost <= 9 && lost == machine_status(machine).lost_bytes / BLOCK_BYTES);
    EXPECT(machine, machine_status(machine).counters.checksum_errors > 0);
    scheduler_cut(machine->scheduler);
}

static void format_is_refused(struct machine *machine)
{
    struct engine_setup setup = machine_setup(machine);
    EXPECT(machine, engine_format(&setup, DCD_FORCE, NULL, &machine->error) < 0);
    struct device *data = setup.data;
    setup.data = setup.cache;
    setup.cache = data;
    EXPECT(machine, engine_format(&setup, 0, NULL, &machine->error) < 0);
    struct engine *engine = NULL;
    EXPECT(machine, engine_open(&setup, 0, &engine, &machine->error) < 0);
    EXPECT(machine,
           !machine->data.accesses[ACCESS_WRITE] && !machine->cache.accesses[ACCESS_WRITE]);
}

static void never_the_wrong_disk(struct machine *machine)
{
    static const struct sector label = {"another label"};
    const struct sector *former = machine->media[0].safe[0];
    write_scattered(machine, HERE, 2);
    checked_write(machine->clients, 0, BLOCK_BYTES, 0);
    checked_drain(machine->clients);
    write_scattered(machine, HERE, 2);
    machine_run(machine_copy(machine), format_is_refused);
    for (uint64_t sector = 0; sector < 3; sector++) {
        struct machine *copy = machine_copy(machine);
        medium_replace(&copy->media[0], sector, sector ? &label : former);
        machine_run(copy, expect_refusal);
    }
    struct machine *copy = machine_copy(machine);
    copy->scenario.data_bytes -= BLOCK_BYTES;
    machine_run(copy, expect_refusal);
}

static void leave_dirty(struct machine *machine)
{
    machine_boot(machine);
    write_scattered(machine, HERE, 8);
    leave_the_buffer(machine);
}

static void format_anew(struct machine *machine)
{
    struct engine_setup setup = machine_setup(machine);
    EXPECT(machine, engine_format(&setup, DCD_DISCARD_DIRTY, NULL, &machine->error) == 0);
}

static void expect_all_or_nothing(struct machine *machine)
{
    machine->may_fail = true;
    if (machine_start(machine) == 0 && machine_status(machine).dirty_bytes > 0)
        EXPECT(machine, machine_verify(machine) == 0);
}

static void format_cut_short_leaves_no_ruins(struct machine *machine)
{
    machine_run(machine, leave_dirty);
    for (uint64_t i = 0; i < 60; i++) {
        struct machine *copy = machine_copy(machine);
        copy->fuse = 1 + i / 3;
        machine_run(copy, format_anew);
        machine_lose_power(copy);
        machine_run(copy, expect_all_or_nothing);
    }
}

static void whole_after_a_normal_stop(struct machine *machine)
{
    machine->cut_percent = 0;
    workload_run(machine, 200);
    machine->data.server_down = machine->may_fail = false;
    machine->settings.on_exit = EXIT_DRAIN;
    machine_reconfigure(machine);
    machine_stop(machine);
    machine_judge_data_disk(machine, "after a normal stop");
    cut_often(machine);
}

static void expect_silence(struct machine *machine)
{
    machine_sleep(machine, 3 * 3600 * SECOND);
    uint64_t before = drive_accesses(&machine->data) + drive_accesses(&machine->cache);
    machine_sleep(machine, 24 * 3600 * SECOND);
    EXPECT(machine, drive_accesses(&machine->data) + drive_accesses(&machine->cache) == before);
}

static void bounded_and_silent_when_idle(struct machine *machine)
{
    machine->cut_percent = 0;
    expect_silence(machine);
    workload_run(machine, 200);
    expect_silence(machine);
    machine_audit(machine);
    if (machine->settings.idle != SETTING_OFF || machine->settings.max_dirty_age != SETTING_OFF)
        EXPECT(machine, machine_status(machine).dirty_bytes == 0);
}

static void bounded_memory_whatever_the_data_disk(struct machine *machine)
{
    struct engine_setup setup = machine_setup(machine);
    uint64_t needed = engine_memory_needed(&setup, true);
    uint64_t used = scheduler_allocations(machine->scheduler).peak_bytes;
    EXPECT(machine, used <= needed);
    struct device vast = machine->data.device;
    vast.size = 16384 * GIB;
    setup.data = &vast;
    EXPECT(machine, engine_memory_needed(&setup, true) <= needed + needed / 4);
}

static void clean_marks_spare_a_second_destage(struct machine *machine)
{
    write_scattered(machine, HERE, 8);
    checked_drain(machine->clients);
    machine->cut_percent = 0;
    machine_sleep(machine, SECOND + 50 * MILLISECOND);
    machine->drained = true;
    cut_often(machine);
}

static void through(struct scenario *scenario)
{
    scenario->settings.mode = MODE_WRITETHROUGH;
    scenario->settings.read_cache = READ_CACHE_ON;
}

static void writethrough_needs_no_cache(struct machine *machine)
{
    EXPECT(machine, machine->through);
    workload_run(machine, 40);
    checked_flush(machine->clients);
    machine_judge_data_disk(machine, "in writethrough");
}

static void overwrite_and_stop(struct machine *machine)
{
    machine->cut_percent = 100;
    machine_boot(machine);
    checked_write(machine->clients, HERE + SECTOR_BYTES, 3 * BLOCK_BYTES, DCD_FUA);
    machine_stop(machine);
}

static void dirty_cache_opens_under_any_mode(struct machine *machine)
{
    machine_run(machine, leave_dirty);
    for (int choice = 0; choice < 4; choice++) {
        struct machine *copy = machine_copy(machine);
        copy->settings.mode = choice & 1 ? MODE_WRITETHROUGH : MODE_WRITEBACK;
        copy->settings.flush = choice & 2 ? FLUSH_ORDERED : FLUSH_DURABLE;
        machine_run(copy, overwrite_and_stop);
    }
}

static void with_each_pair(struct scenario *scenario)
{
    scenario->data_block_bytes = scenario->seed & 1 ? BLOCK_BYTES : SECTOR_BYTES;
    scenario->cache_block_bytes = scenario->seed & 2 ? BLOCK_BYTES : SECTOR_BYTES;
}

static void single_sectors_on_any_sector_size(struct machine *machine)
{
    for (uint64_t i = 0; i < 10; i++)
        checked_write(machine->clients, HERE + 3 * i * SECTOR_BYTES, SECTOR_BYTES, DCD_FUA);
    checked_drain(machine->clients);
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        SCRIPT(durable_once_flushed, NULL, 8),
        SCRIPT(prompt_without_a_flush, with_any_interval, 12),
        SCRIPT(ordered_by_barriers_that_do_not_wait, ordered, 8),
        SCRIPT(ordered_loses_only_its_last_moments, ordered, 2),
        SCRIPT(never_wrong_when_the_cache_rots, NULL, 2),
        SCRIPT(never_the_wrong_disk, NULL, 2),
        STORY(format_cut_short_leaves_no_ruins, NULL, 4),
        {"whole_after_a_normal_stop", scenario_random, .script = whole_after_a_normal_stop,
         .seeds = 50},
        {"bounded_and_silent_when_idle", scenario_random, .script = bounded_and_silent_when_idle,
         .seeds = 100},
        SCRIPT(bounded_memory_whatever_the_data_disk, NULL, 8),
        SCRIPT(clean_marks_spare_a_second_destage, NULL, 4),
        SCRIPT(writethrough_needs_no_cache, through, 8),
        STORY(dirty_cache_opens_under_any_mode, NULL, 4),
        SCRIPT(single_sectors_on_any_sector_size, with_each_pair, 4),
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
