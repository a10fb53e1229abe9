/* Power cuts under random scenarios: every layout, policy, mode and kind of request. */
#include "trial.h"
#include "workload.h"

#define LIVES 8

static void short_life(struct machine *machine)
{
    machine->cut_percent = 100;
    machine_boot(machine);
    workload_run(machine, 40);
    machine_stop(machine);
}

static void short_run(struct machine *machine)
{
    machine_run(machine, short_life);
}

/* A young log never reclaims, so this one is aged first. */
static void aged_life(struct machine *machine)
{
    machine_boot(machine);
    workload_run(machine, (unsigned)random_between(&machine->random, 100, 600));
    machine->cut_percent = 100;
    workload_run(machine, 25);
    if (random_chance(&machine->random, 30))
        machine_stop(machine);
}

static void aged_run(struct machine *machine)
{
    machine_run(machine, aged_life);
}

static void long_life(struct machine *machine)
{
    machine->cut_percent = 2;
    if (random_chance(&machine->random, 70))
        machine->fuse =
            1 + random_below(&machine->random, 4U << random_below(&machine->random, 10));
    machine_boot(machine);
    workload_run(machine, 500);
    machine_stop(machine);
}

/* One cache goes through cuts, kills and normal stops, and is opened under other options. */
static void long_run(struct machine *machine)
{
    for (int life = 0; life < LIVES; life++) {
        machine_run(machine, long_life);
        if (random_chance(&machine->random, 75)) {
            machine_lose_power(machine);
            machine->tally->cuts++;
        } else {
            machine->tally->kills++;
        }
        if (random_chance(&machine->random, 40))
            settings_shuffle(&machine->settings, &machine->random);
    }
    machine_run(machine, machine_boot);
}

/* Races need many schedules rather than many cuts. */
static void crowd(struct scenario *scenario)
{
    scenario->clients = MAX_CLIENTS;
    scenario->slow_percent = 5;
    scenario->preempt_percent = 30;
    scenario->weights[REQUEST_READ] += 60;
}

static void busy_life(struct machine *machine)
{
    machine_boot(machine);
    workload_run(machine, 1500);
    machine->cut_percent = 5;
    machine_stop(machine);
}

static void busy_run(struct machine *machine)
{
    machine_run(machine, busy_life);
}

/* Small commits between wide gaps, which are parked once the ring has turned a little. */
static void spread_thinly(struct scenario *scenario)
{
    scenario->settings.cache_kind = CACHE_KIND_HDD;
    scenario->settings.log_gap = (scenario->seed % 2 ? 60 : 100) * KIB;
    scenario->settings.flush = FLUSH_DURABLE;
    scenario->settings.mode = MODE_WRITEBACK;
    scenario->cache_bytes *= 2;
    scenario->fua_percent = 90;
    scenario->weights[REQUEST_WRITE] += 200;
    scenario->weights[REQUEST_WRITE_STREAM] = scenario->weights[REQUEST_PREFETCH] = 0;
}

/* Commits that wait for a slow data disk, so that large writes take the detour through the log. */
static void mix_with_streams(struct scenario *scenario)
{
    scenario->settings.cache_kind = CACHE_KIND_SSD;
    scenario->settings.flush = scenario->seed % 2 ? FLUSH_DURABLE : FLUSH_ALWAYS;
    scenario->settings.mode = MODE_WRITEBACK;
    scenario->settings.bypass = 8 * KIB;
    scenario->data_latency = 20 * MILLISECOND;
    scenario->weights[REQUEST_WRITE_LARGE] = scenario->weights[REQUEST_FLUSH] = 60;
    scenario->weights[REQUEST_RECONFIGURE] = scenario->weights[REQUEST_REST] = 0;
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        {"every_io_of_short_runs", scenario_random, .story = short_run, .cuts = 35000},
        {"every_io_of_an_aged_log", scenario_random, .story = aged_run, .cuts = 35000},
        {"random_cuts_in_long_runs", scenario_random, .story = long_run, .cuts = 30000},
        {"every_io_of_a_log_with_gaps", scenario_random, spread_thinly, .story = aged_run,
         .cuts = 8000},
        {"every_io_of_commits_beside_streams", scenario_random, mix_with_streams, .story = aged_run,
         .cuts = 4000},
        {"crowded_runs", scenario_random, crowd, .story = busy_run, .seeds = 200},
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
