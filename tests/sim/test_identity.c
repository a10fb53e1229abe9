/* A disk that was changed or exchanged is refused, and a good one never is. */
#include <errno.h>
#include <string.h>

#include "steps.h"
#include "trial.h"
#include "workload.h"

/* Far from every header that dcd knows of. */
#define VOLUME (5 * MIB + 3 * BLOCK_BYTES)

static const struct sector foreign = {"written without dcd"};

static void learning(struct scenario *scenario)
{
    scenario->learns = true;
    scenario->data_bytes = 8 * MIB;
    scenario->cache_bytes = 4 * MIB;
}

static bool was_refused;

static void try_to_start(struct machine *machine)
{
    machine->may_fail = true;
    was_refused = machine_start(machine) == -EXDEV;
}

/* Is a power cut now, and then a change of this sector without dcd, noticed? */
static bool is_watched(struct machine *machine, uint64_t offset)
{
    struct machine *copy = machine_copy(machine);
    machine_lose_power(copy);
    medium_replace(&copy->media[0], offset / SECTOR_BYTES, &foreign);
    machine_run(copy, try_to_start);
    return was_refused;
}

/* As a file system does: it writes the whole block, of which one sector has changed. */
static void change_one_sector(struct machine *machine, uint64_t block, unsigned sector)
{
    struct sector contents[BLOCK_SECTORS];
    EXPECT(machine, engine_read(machine->engine, contents, BLOCK_BYTES, block) == 0);
    sector_fill(&contents[sector], ++machine->stamp);
    checked_put(machine->clients, contents, block, BLOCK_BYTES, DCD_FUA);
}

static void write_noise(struct machine *machine, uint64_t count)
{
    for (uint64_t i = 0; i < count; i++)
        checked_write(machine->clients, random_below(&machine->random, 1000) * BLOCK_BYTES,
                      BLOCK_BYTES, 0);
}

static void the_first_change_is_watched(struct machine *machine)
{
    machine->cut_percent = 20;
    change_one_sector(machine, VOLUME, 2);
    machine_sleep(machine, SECOND);
    EXPECT(machine, is_watched(machine, VOLUME + 2 * SECTOR_BYTES));
    EXPECT(machine, machine->data.accesses[ACCESS_WRITE] == 0);

    checked_drain(machine->clients);
    change_one_sector(machine, VOLUME, 2);
    EXPECT(machine, is_watched(machine, VOLUME + 2 * SECTOR_BYTES));
}

static void so_is_the_first_in_a_later_volume(struct machine *machine)
{
    machine->cut_percent = 0;
    write_noise(machine, 200);
    change_one_sector(machine, VOLUME, 5);
    machine_sleep(machine, 3 * SECOND);
    EXPECT(machine, is_watched(machine, VOLUME + 5 * SECTOR_BYTES));
}

static void so_is_what_is_rewritten_most(struct machine *machine)
{
    machine->cut_percent = 0;
    write_noise(machine, 200);
    checked_write(machine->clients, VOLUME - 2 * BLOCK_BYTES, BLOCK_BYTES, 0);
    for (int round = 0; round < 20; round++) {
        change_one_sector(machine, VOLUME, 6);
        write_noise(machine, 10);
    }
    machine_sleep(machine, 3 * SECOND);
    EXPECT(machine, is_watched(machine, VOLUME + 6 * SECTOR_BYTES));
}

static void learn_and_crash(struct machine *machine)
{
    machine_boot(machine);
    change_one_sector(machine, VOLUME, 2);
    machine_sleep(machine, SECOND);
}

static void expect_it_watched(struct machine *machine)
{
    machine_boot(machine);
    EXPECT(machine, is_watched(machine, VOLUME + 2 * SECTOR_BYTES));
}

static void what_was_learned_outlasts_a_restart(struct machine *machine)
{
    machine_run(machine, learn_and_crash);
    machine_run(machine, expect_it_watched);
}

static void learning_reads_little_and_wakes_no_disk(struct machine *machine)
{
    const uint64_t *reads = &machine->data.accesses[ACCESS_READ];
    machine->cut_percent = 0;
    uint64_t before = *reads;
    for (int second = 0; second < 50; second++) {
        write_noise(machine, 8);
        write_scattered(machine, 4 * MIB + (uint64_t)second % 8 * 256 * KIB, 4);
        machine_sleep(machine, SECOND);
    }
    EXPECT(machine, *reads - before > 16 && *reads - before <= 48);

    machine_sleep(machine, 120 * SECOND);
    before = drive_accesses(&machine->data);
    for (uint64_t i = 0; i < 20; i++)
        checked_write(machine->clients, 6 * MIB + i % 4 * 512 * KIB, BLOCK_BYTES, DCD_FUA);
    machine_sleep(machine, 120 * SECOND);
    EXPECT(machine, drive_accesses(&machine->data) == before);

    before = *reads;
    checked_read(machine->clients, 8 * MIB - BLOCK_BYTES, BLOCK_BYTES);
    machine_sleep(machine, 30 * SECOND);
    EXPECT(machine, *reads - before <= 1 + 8);
    EXPECT(machine, is_watched(machine, 7 * MIB));
}

static void a_new_partition_is_watched(struct machine *machine)
{
    struct sector table = {0};
    drive_make_table(&table, VOLUME);
    machine->cut_percent = 20;
    checked_put(machine->clients, &table, 0, SECTOR_BYTES, 0);
    checked_drain(machine->clients);
    write_scattered(machine, HERE, 1);
    machine_sleep(machine, 2 * SECOND);
    EXPECT(machine, is_watched(machine, VOLUME + 2 * SECTOR_BYTES));
}

static void through(struct scenario *scenario)
{
    scenario->settings.mode = MODE_WRITETHROUGH;
}

static void with_bypass(struct scenario *scenario)
{
    scenario->settings.bypass = BLOCK_BYTES;
}

static void rewriting_a_header_costs_little(struct machine *machine)
{
    const uint64_t writes = 100;
    machine->cut_percent = 20;
    uint64_t cache_flushes = machine->cache.accesses[ACCESS_FLUSH];
    uint64_t data_flushes = machine->data.accesses[ACCESS_FLUSH];
    for (uint64_t i = 0; i < writes; i++)
        checked_write(machine->clients, 64 * KIB, BLOCK_BYTES, DCD_FUA);
    EXPECT(machine, machine->cache.accesses[ACCESS_FLUSH] - cache_flushes <= 16);
    EXPECT(machine, machine->data.accesses[ACCESS_FLUSH] - data_flushes <= writes + 2);

    machine->settings.mode = MODE_WRITEBACK;
    machine->settings.bypass = SETTING_OFF;
    machine_reconfigure(machine);
    write_scattered(machine, HERE, 1);
    machine_sleep(machine, 2 * SECOND);
    EXPECT(machine, is_watched(machine, 64 * KIB));
}

static void a_bypassed_label_counts_at_once(struct machine *machine)
{
    const struct sector *former = machine->media[0].safe[0];
    write_scattered(machine, HERE, 1);
    machine->settings.bypass = BLOCK_BYTES;
    machine_reconfigure(machine);
    checked_write(machine->clients, 0, BLOCK_BYTES, 0);
    struct machine *copy = machine_copy(machine);
    medium_replace(&copy->media[0], 0, former);
    machine_run(copy, expect_refusal);
}

static void with_large_batches(struct scenario *scenario)
{
    learning(scenario);
    scenario->settings.destage_buffer = 2 * MIB;
    scenario->settings.cache_kind = scenario->seed % 2 ? CACHE_KIND_SSD : CACHE_KIND_HDD;
    scenario->data_latency = 100 * MICROSECOND;
}

/* A commit of the marks, a store that announces the batch and one that forgets the old values. */
static void one_record_covers_a_batch(struct machine *machine)
{
    machine->cut_percent = 0;
    for (uint64_t i = 0; i < 256; i++)
        checked_write(machine->clients, i * 32 * KIB, BLOCK_BYTES, 0);
    machine_sleep(machine, 10 * SECOND);
    uint64_t flushes = machine->cache.accesses[ACCESS_FLUSH];
    checked_drain(machine->clients);
    EXPECT(machine, machine->cache.accesses[ACCESS_FLUSH] - flushes <= 2 + 2 + 2);
}

static void discarding(struct scenario *scenario)
{
    scenario->learns = scenario->can_discard = true;
    scenario->zeroes_fast = false;
}

static void trim_there(struct machine *machine)
{
    machine_boot(machine);
    machine->data.discards_wear_off = true;
    checked_trim(machine->clients, THERE, 64 * KIB, 0);
}

static void learn_there(struct machine *machine)
{
    checked_write(machine->clients, THERE, BLOCK_BYTES, DCD_FUA);
    machine_sleep(machine, SECOND);
    EXPECT(machine, is_watched(machine, THERE));
    for (uint64_t sector = 0; sector < machine->media[0].sectors; sector++)
        medium_replace(&machine->media[0], sector, machine->media[0].safe[sector]);
}

static void trim_and_learn(struct machine *machine)
{
    trim_there(machine);
    learn_there(machine);
}

static void boot_and_learn(struct machine *machine)
{
    machine_boot(machine);
    learn_there(machine);
}

static void start(struct machine *machine)
{
    EXPECT(machine, machine_start(machine) == 0);
}

static void what_a_discard_left_is_not_trusted(struct machine *machine)
{
    if (machine->scenario.seed % 2) {
        machine_run(machine, trim_there);
        machine_run(machine, boot_and_learn);
    } else {
        machine->scenario.layout = REMOTE_DATA;
        machine_run(machine, trim_and_learn);
    }
    machine_run(machine, start);
}

static void learning_beside_bypass(struct scenario *scenario)
{
    scenario->learns = true;
    scenario->settings.bypass = 64 * KIB;
    scenario->preempt_percent = 0;
}

/* The place is learned, and read, while a write to it is on its way or lands after the read. */
static void a_write_crosses_the_read_of_a_place(struct machine *machine)
{
    const uint64_t place = HERE + 16 * KIB;
    checked_write(machine->clients, place, BLOCK_BYTES, DCD_FUA);
    if (machine->scenario.seed % 2) {
        machine->data.next_delay[ACCESS_WRITE] = SECOND;
    } else {
        machine->data.reply_delay = SECOND;
        machine_sleep(machine, 300 * MILLISECOND);
    }
    checked_write(machine->clients, HERE, 64 * KIB, DCD_FUA);
    checked_write(machine->clients, place, BLOCK_BYTES, DCD_FUA);
    machine_sleep(machine, 2 * SECOND);
    cut_often(machine);
}

static void accept_the_disk(struct machine *machine)
{
    EXPECT(machine, machine_check(machine, DCD_ACCEPT_DISK, NULL) == 0);
    machine_boot(machine);
}

/* The change lies under dirty data, so that the model knows what must be read. */
static void a_refused_disk_can_be_accepted(struct machine *machine)
{
    checked_write(machine->clients, 0, BLOCK_BYTES, DCD_FUA);
    struct machine *copy = machine_copy(machine);
    medium_replace(&copy->media[0], 0, &foreign);
    machine_run(copy, expect_refusal);
    machine_run(copy, accept_the_disk);
}

static void serve_and_stop(struct machine *machine)
{
    machine_boot(machine);
    machine_stop(machine);
}

static void expect_a_warning(struct machine *machine)
{
    EXPECT(machine, machine_start(machine) == 0 && machine_said(machine, "another disk"));
}

static void expect_no_word(struct machine *machine)
{
    EXPECT(machine, machine_start(machine) == 0 && !machine_said(machine, ""));
}

static void start_before(struct machine *machine, uint64_t hardware_id, bool changed,
                         unsigned flags, script_fn *script)
{
    struct machine *copy = machine_copy(machine);
    copy->hardware_id = hardware_id;
    copy->open_flags = flags;
    if (changed)
        medium_replace(&copy->media[0], 0, &foreign);
    machine_run(copy, script);
}

static void a_clean_cache_tells_another_disk_from_a_changed_one(struct machine *machine)
{
    machine->hardware_id = 1;
    machine_run(machine, serve_and_stop);
    start_before(machine, 1, true, ENGINE_REFUSE_OTHER_DISK, expect_no_word);
    start_before(machine, 2, false, ENGINE_REFUSE_OTHER_DISK, expect_no_word);
    start_before(machine, 2, true, 0, expect_a_warning);
    start_before(machine, 2, true, ENGINE_REFUSE_OTHER_DISK, expect_refusal);
}

static void restless(struct scenario *scenario)
{
    scenario->learns = true;
    scenario->weights[REQUEST_REST] += 25;
    scenario->weights[REQUEST_WRITE_LARGE] += 10;
    scenario->weights[REQUEST_DRAIN] += 2;
    scenario->settings.bypass = scenario->seed % 4 ? 8 * KIB : SETTING_OFF;
}

/* Long enough for busy places to take each other's turn, and for the disk to fall asleep. */
static void cuts_while_sectors_come_and_go(struct machine *machine)
{
    struct scenario *scenario = &machine->scenario;
    for (int spell = 0; spell < 4; spell++) {
        machine->cut_percent = 10;
        scenario->hot_bytes = 48 * KIB;
        scenario->hot_offset = random_below(&machine->random, 4) * 64 * KIB;
        workload_run(machine, 150);
        machine->cut_percent = 100;
        machine_sleep(machine, spell % 2 ? 2 * SECOND : 70 * SECOND);
    }
}

/* More busy places than are watched, the later ones busier. Each is then destaged. */
static void busier_places_take_over(struct machine *machine)
{
    for (uint64_t spell = 0; spell < 2; spell++) {
        machine->cut_percent = 0;
        for (uint64_t i = 0; i < (spell ? 1200 : 200); i++)
            checked_write(machine->clients, VOLUME + (spell * 40 + i % 20) * 2 * BLOCK_BYTES,
                          BLOCK_BYTES, 0);
        checked_flush(machine->clients);
        machine_sleep(machine, 20 * SECOND);
        machine->cut_percent = 5;
        checked_drain(machine->clients);
    }
    write_scattered(machine, HERE, 1);
    unsigned watched = 0;
    for (uint64_t i = 40; i < 60; i++)
        watched += is_watched(machine, VOLUME + i * 2 * BLOCK_BYTES);
    EXPECT(machine, watched >= 8);
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        SCRIPT(the_first_change_is_watched, learning, 2),
        SCRIPT(so_is_the_first_in_a_later_volume, learning, 2),
        SCRIPT(so_is_what_is_rewritten_most, learning, 2),
        STORY(what_was_learned_outlasts_a_restart, learning, 1),
        SCRIPT(learning_reads_little_and_wakes_no_disk, learning, 2),
        SCRIPT(busier_places_take_over, learning, 2),
        SCRIPT(a_new_partition_is_watched, learning, 2),
        SCRIPT(rewriting_a_header_costs_little, through, 4),
        {"bypassing_a_header_costs_little", scenario_plain, with_bypass,
         rewriting_a_header_costs_little, .seeds = 4},
        SCRIPT(a_bypassed_label_counts_at_once, NULL, 2),
        SCRIPT(one_record_covers_a_batch, with_large_batches, 2),
        STORY(what_a_discard_left_is_not_trusted, discarding, 4),
        SCRIPT(a_write_crosses_the_read_of_a_place, learning_beside_bypass, 8),
        SCRIPT(a_refused_disk_can_be_accepted, NULL, 2),
        STORY(a_clean_cache_tells_another_disk_from_a_changed_one, NULL, 1),
        {"cuts_while_sectors_come_and_go", scenario_random, restless,
         cuts_while_sectors_come_and_go, .cuts = 12000},
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
