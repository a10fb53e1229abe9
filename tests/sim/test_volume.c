/* The volume's gate, and the volume with no cache. */
#include "engine/internal.h"
#include "steps.h"
#include "trial.h"
#include "workload.h"

static bool is_answered;

static void close_gate(struct machine *machine)
{
    context_lock(&machine->engine->context);
    volume_close_gate(machine->engine->volume);
    context_unlock(&machine->engine->context);
}

static void open_gate(struct machine *machine)
{
    struct engine *engine = machine->engine;
    context_lock(&engine->context);
    volume_open_gate(engine->volume);
    context_unlock(&engine->context);
}

static void read_once(void *argument)
{
    struct machine *machine = argument;
    checked_read(machine->clients, HERE, BLOCK_BYTES);
    is_answered = true;
}

static void the_gate_waits_for_requests_and_holds_new_ones(struct machine *machine)
{
    machine->data.read_delay = SECOND;
    uint64_t began = machine_now(machine);
    struct thread *reader = machine_thread(machine, read_once, machine);
    machine_sleep(machine, 100 * MILLISECOND);
    close_gate(machine);
    EXPECT(machine, machine_now(machine) - began >= SECOND);
    machine_join(machine, reader);

    machine->data.read_delay = 0;
    is_answered = false;
    reader = machine_thread(machine, read_once, machine);
    machine_sleep(machine, 3600 * SECOND);
    EXPECT(machine, !is_answered);
    open_gate(machine);
    machine_join(machine, reader);
    EXPECT(machine, is_answered);
}

/* No write counts as logged, so none is expected to be durable without a flush. */
static void steady(struct scenario *scenario)
{
    scenario->settings.bypass = 64 * KIB;
    scenario->settings.mode = MODE_WRITEBACK;
    scenario->supervised = false;
    scenario->weights[REQUEST_DRAIN] = scenario->weights[REQUEST_RECONFIGURE] = 0;
    scenario->weights[REQUEST_OUTAGE] = 0;
}

/* The machine's copies start with its unused cache, so they judge what is on the data disk. */
static void serve_alone(struct machine *machine)
{
    struct engine_setup setup = machine_setup(machine);
    setup.cache = NULL;
    EXPECT(machine, engine_open(&setup, 0, &machine->engine, &machine->error) == 0);
    EXPECT(machine, engine_start(machine->engine, &machine->error) == 0);
    machine->allocations = scheduler_allocations(machine->scheduler).calls;
    for (size_t i = 0; i < MAX_CLIENTS; i++)
        machine->clients[i].random.state = random_next(&machine->random);
    EXPECT(machine, engine_read(machine->engine, machine->image, setup.data->size, 0) == 0);
    machine_adopt_image(machine);

    machine->cut_percent = 20;
    uint64_t cache_accesses = drive_accesses(&machine->cache);
    workload_run(machine, 100);
    checked_write(machine->clients, 0, BLOCK_BYTES, 0);
    checked_flush(machine->clients);
    cut_often(machine);
    EXPECT(machine, drive_accesses(&machine->cache) == cache_accesses);
    machine_stop(machine);
}

static void a_volume_needs_no_cache(struct machine *machine)
{
    machine_run(machine, serve_alone);
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        SCRIPT(the_gate_waits_for_requests_and_holds_new_ones, NULL, 8),
        {"a_volume_needs_no_cache", scenario_random, steady, .story = a_volume_needs_no_cache,
         .seeds = 40},
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
