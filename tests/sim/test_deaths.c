/* The server dies or is restarted under random scenarios, and a successor takes over. */
#include "deaths.h"
#include "steps.h"
#include "trial.h"
#include "workload.h"

#define LIVES 12

static void supervised(struct scenario *scenario)
{
    scenario->supervised = true;
    scenario->settings.commit_interval *= scenario->seed % 2 ? 1 : 20;
}

static void end_life(struct machine *machine)
{
    machine->may_fail |= machine_status(machine).cache_failed;
    if (random_chance(&machine->random, 60))
        machine_hand_over(machine);
    else
        machine_stop(machine);
    machine_try_death(machine);
}

static void short_life(struct machine *machine)
{
    machine->death_percent = 100;
    machine_boot(machine);
    workload_run(machine, 30);
    end_life(machine);
}

static void every_moment_of_short_runs(struct machine *machine)
{
    machine_run(machine, short_life);
}

static void aged_life(struct machine *machine)
{
    machine_boot(machine);
    workload_run(machine, (unsigned)random_between(&machine->random, 100, 600));
    machine->death_percent = 50;
    workload_run(machine, 20);
    if (random_chance(&machine->random, 30))
        end_life(machine);
}

static void every_moment_of_an_aged_log(struct machine *machine)
{
    machine_run(machine, aged_life);
}

static void one_of_many_lives(struct machine *machine)
{
    struct random *random = &machine->random;
    machine->cut_percent = machine->death_percent = 1;
    if (random_chance(random, 80))
        machine->doom = 1 + random_below(random, 8U << random_below(random, 9));
    EXPECT(machine, machine_take_over(machine));
    EXPECT(machine, machine_status(machine).counters.restarts == machine->succession.restarts);
    workload_run(machine, (unsigned)random_below(random, 150));
    machine_hand_over(machine);
}

/* One history spans all the servers of a boot. */
static void many_servers_in_turn(struct machine *machine)
{
    for (int life = 0; life < LIVES; life++) {
        machine_run(machine, one_of_many_lives);
        if (random_chance(&machine->random, 85)) {
            machine_lose_server(machine);
        } else {
            machine_lose_power(machine);
            machine->tally->cuts++;
        }
        if (random_chance(&machine->random, 30))
            settings_shuffle(&machine->settings, &machine->random);
    }
    machine_run(machine, one_of_many_lives);
}

static void brief_life(struct machine *machine)
{
    EXPECT(machine, machine_take_over(machine));
    machine->doom = random_between(&machine->random, 1, 60);
    workload_run(machine, 1000);
}

static void hoarding(struct scenario *scenario)
{
    supervised(scenario);
    struct settings *settings = &scenario->settings;
    settings->mode = MODE_WRITEBACK;
    settings->idle = settings->max_dirty_age = settings->bypass = SETTING_OFF;
    settings->high_water = settings->low_water = 100;
    scenario->weights[REQUEST_RECONFIGURE] = scenario->weights[REQUEST_DRAIN] = 0;
    scenario->hot_offset = 0;
    scenario->hot_bytes = scenario->data_bytes = MIB;
}

/* Each start gives up the rest of a segment, and must not run a full log out of space. */
static void a_server_that_keeps_dying(struct machine *machine)
{
    for (int life = 0; life < 8 * LIVES; life++) {
        machine_run(machine, brief_life);
        machine_lose_server(machine);
    }
}

static void faulty_life(struct machine *machine)
{
    machine_boot(machine);
    workload_run(machine, (unsigned)random_below(&machine->random, 100));
    machine_plan_fault(machine, 4);
    machine->death_percent = 25;
    workload_run(machine, 20);
    machine_sleep(machine, random_below(&machine->random, 2) * SECOND);
    end_life(machine);
    machine->tally->faults += machine->data.failures + machine->cache.failures > 0;
}

static void deaths_after_any_fault(struct machine *machine)
{
    machine_run(machine, faulty_life);
}

static void faulty_takeover(struct machine *machine)
{
    struct random *random = &machine->random;
    if (random_chance(random, 15)) {
        machine->may_fail = true;
        scheduler_fail_allocation(machine->scheduler, random_between(random, 1, 50));
    } else {
        machine_plan_fault(machine, 4);
    }
    machine->death_percent = random_chance(random, 20) ? 30 : 0;
    (void)machine_take_over(machine);
    machine->tally->faults += machine->data.failures + machine->cache.failures > 0;
    machine_try_death(machine);
    machine_try_cut(machine);
}

static void life_before_faulty_takeovers(struct machine *machine)
{
    machine_boot(machine);
    for (int i = 0; i < 8; i++) {
        workload_run(machine, 12);
        machine_try_successor(machine, faulty_takeover);
    }
}

static void any_fault_in_a_takeover(struct machine *machine)
{
    machine_run(machine, life_before_faulty_takeovers);
}

static void life_with_a_rescue(struct machine *machine)
{
    machine_boot(machine);
    use_and_break_cache(machine);
    machine->death_percent = 20;
    workload_run(machine, 30);
    if (random_chance(&machine->random, 70)) {
        machine_sleep(machine, 2 * SECOND);
        workload_run(machine, 20);
    }
    end_life(machine);
    machine->tally->faults += machine->cache.failures > 0;
}

static void deaths_in_a_rescue(struct machine *machine)
{
    machine_run(machine, life_with_a_rescue);
}

#define RANDOM(function, count)                                                                    \
    {                                                                                              \
#function, scenario_random, supervised, NULL, function, count, 0                           \
    }

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        RANDOM(every_moment_of_short_runs, 10),
        RANDOM(every_moment_of_an_aged_log, 15),
        RANDOM(many_servers_in_turn, 30),
        RANDOM(deaths_after_any_fault, 40),
        RANDOM(any_fault_in_a_takeover, 60),
        RANDOM(deaths_in_a_rescue, 30),
        {"a_server_that_keeps_dying", scenario_random, hoarding, .story = a_server_that_keeps_dying,
         .seeds = 10},
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
