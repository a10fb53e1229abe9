/* Cuts copies of a living machine, and decides what happens to each afterwards. */
#include <string.h>

#include "copies.h"
#include "deaths.h"
#include "workload.h"

#define DEEPEST_CUT 3
#define KILL_PERCENT 12

void machine_judge_data_disk(struct machine *machine, const char *promise)
{
    struct machine *copy = machine_copy(machine);
    machine_lose_power(copy);
    medium_read(&copy->media[0], copy->image, 0, machine->judge->sectors);
    struct dcd_error why;
    if (!history_allows_disk(machine->judge, copy->image, 0, NULL, &why))
        machine_fail(machine, "%s, on the data disk alone, %s", promise, why.message);
}

/* A superblock may be torn, since the other serves. */
static void hear_of_damage(void *machine, uint64_t offset, uint64_t bytes, const char *cause)
{
    if (offset || bytes || !strstr(cause, "one superblock"))
        machine_fail(machine, "a check after a cut says: %s", cause);
}

static void expect_no_damage(struct machine *machine)
{
    struct observer observer = {.damage = hear_of_damage, .damage_context = machine};
    machine_check(machine, ENGINE_INSPECT, &observer);
}

/* Most copies are only read. Some go on, since a flaw in recovery may show only at the next cut. */
static void carry_on(struct machine *machine)
{
    struct random *random = &machine->random;
    bool may_cut = machine->depth < DEEPEST_CUT;
    if (random_chance(random, 20))
        settings_shuffle(&machine->settings, random);
    if (!machine->scenario.rots && random_chance(random, 5) && copies_are_plain(machine))
        expect_no_damage(machine);
    machine->cut_percent = may_cut && random_chance(random, 3) ? 50 : 0;
    if (!copies_boot(machine))
        return;
    if (may_cut && (machine->killed || random_chance(random, 3)))
        machine_try_cut(machine);
    if (random_chance(random, 92))
        return;
    machine->cut_percent = may_cut && machine->depth == 1 ? 10 : 0;
    workload_run(machine, (unsigned)random_below(random, 12));
    if (random_chance(random, 50))
        machine_stop(machine);
    else if (may_cut)
        machine_try_cut(machine);
}

void machine_try_cut(struct machine *machine)
{
    struct tally *tally = machine->tally;
    if (!machine->recovering)
        history_age(&machine->history, machine_now(machine));
    if (machine->through && machine->settings.flush != FLUSH_ORDERED &&
        random_chance(&machine->random, 30))
        machine_judge_data_disk(machine, "in writethrough");

    struct machine *copy = machine_copy(machine);
    copy->killed = random_chance(&machine->random, KILL_PERCENT);
    if (copy->killed) {
        tally->kills++;
    } else {
        machine_lose_power(copy);
        tally->cuts++;
        tally->cuts_in_recovery += machine->recovering;
        tally->cuts_in_drain += machine->draining > 0;
        tally->repeated_cuts += machine->depth > 0;
        tally->cuts_after_death += machine->succession.restarts > 0;
    }
    copies_tamper(copy, machine);
    machine_trace(machine, "a copy is %s", copy->killed ? "killed" : "cut");
    machine_run(copy, carry_on);
    if (tally->failed)
        scheduler_cut(machine->scheduler);
}

void machine_at_risk(void *context)
{
    struct machine *machine = context;
    if (random_chance(&machine->random, machine->cut_percent) &&
        !random_chance(&machine->random, machine->tally->skip_percent))
        machine_try_cut(machine);
    machine_at_mortal_risk(machine);
    if (machine->fuse && --machine->fuse == 0) {
        if (!machine->recovering)
            history_age(&machine->history, machine_now(machine));
        scheduler_cut(machine->scheduler);
    }
}
