/* A machine's engine from start to stop, with the promises that concern those two moments. */
#include <errno.h>
#include <string.h>

#include "audit.h"
#include "machine.h"

struct engine_status machine_status(struct machine *machine)
{
    struct engine_status status;
    engine_status(machine->engine, &status);
    return status;
}

void machine_audit(struct machine *machine)
{
    const char *broken = engine_audit(machine->engine);
    if (broken)
        machine_fail(machine, "the audit fails: %s", broken);
    if (!machine->may_allocate &&
        scheduler_allocations(machine->scheduler).calls != machine->allocations)
        machine_fail(machine, "the engine allocated after start-up");
}

static int tolerate(struct machine *machine, int result, const char *action)
{
    if (result && !machine->may_fail)
        machine_fail(machine, "%s failed: %s", action, strerror(-result));
    if (result)
        machine_trace(machine, "%s failed: %s", action, machine->error.message);
    return result;
}

static int close_engine(struct machine *machine)
{
    int result = engine_close(machine->engine, NULL, &machine->error);
    machine->engine = NULL;
    return result;
}

static void expect_no_memory(struct machine *machine)
{
    if (scheduler_allocations(machine->scheduler).live)
        machine_fail(machine, "the engine leaked memory");
}

int machine_check(struct machine *machine, unsigned flags, const struct observer *observer)
{
    struct engine_setup setup = machine_setup(machine);
    struct engine *engine = NULL;
    EXPECT(machine, engine_open(&setup, flags, &engine, &machine->error) == 0);
    int result = engine_check(engine, observer, &machine->error);
    EXPECT(machine, engine_close(engine, NULL, &machine->error) == 0);
    EXPECT(machine, result == 0 || result == -EUCLEAN);
    return result;
}

static int open_engine(struct machine *machine, struct engine **engine)
{
    struct engine_setup setup = machine_setup(machine);
    unsigned flags = machine->open_flags | (machine->scenario.learns ? 0 : ENGINE_LEARN_NOTHING);
    struct succession *succession = &machine->succession;
    const struct copies *copies = &machine->copies;
    if (copies->lost & (1U << copies->named.cache | 1U << copies->named.mirror))
        flags |= ENGINE_DEGRADED;
    int result = 0;
    if (machine->scenario.supervised) {
        setup.handover = &succession->handover;
        setup.restarts = succession->restarts;
        result = handover_open(setup.handover, succession->memory, succession->bytes,
                               succession->boot, &machine->error);
    }
    return result ? result : engine_open(&setup, flags, engine, &machine->error);
}

int machine_start(struct machine *machine)
{
    struct engine *engine = NULL;
    int result = open_engine(machine, &engine);
    if (!result) {
        machine->engine = engine;
        result = engine_start(engine, &machine->error);
        if (result)
            (void)close_engine(machine);
    }
    if (result) {
        expect_no_memory(machine);
        EXPECT(machine, machine->error.message[0]);
        return tolerate(machine, result, "starting");
    }
    machine->allocations = scheduler_allocations(machine->scheduler).calls;
    machine_audit(machine);
    for (size_t i = 0; i < MAX_CLIENTS; i++)
        machine->clients[i].random.state = random_next(&machine->random);
    return 0;
}

void machine_adopt_image(struct machine *machine)
{
    struct dcd_error why;
    uint64_t rewound_to = machine->copies.may_rewind ? 1 + machine->copies.mirror_has : 0;
    if (!history_allows_disk(machine->judge, machine->image, rewound_to, machine->found, &why))
        machine_fail(machine, "after a restart, %s", why.message);
    history_start(&machine->history, machine->found, machine->judge->sectors);
    machine->judge = &machine->history;
    machine->recovering = machine->drained = machine->copies.may_rewind = false;
    machine->copies.mirror_has = 0;
    machine_trace(machine, "the disk is as it should be");
}

int machine_verify(struct machine *machine)
{
    bool empty = machine_status(machine).dirty_bytes == 0;
    if (machine->drained && !empty && !machine->copies.may_rewind)
        machine_fail(machine, "the cache holds dirty data after a drain");
    int result = engine_read(machine->engine, machine->image, machine->scenario.data_bytes, 0);
    if (result)
        return tolerate(machine, result, "reading after a restart");
    machine_adopt_image(machine);
    machine->through = empty && machine->settings.mode == MODE_WRITETHROUGH;
    return 0;
}

void machine_boot(struct machine *machine)
{
    EXPECT(machine, machine_start(machine) == 0);
    EXPECT(machine, machine_verify(machine) == 0);
}

void machine_reconfigure(struct machine *machine)
{
    struct settings settings = machine->settings;
    machine->through &= settings.mode == MODE_WRITETHROUGH;
    machine_trace(machine, "reconfigure: mode %d, bypass %lld", settings.mode,
                  (long long)settings.bypass);
    engine_reconfigure(machine->engine, &settings);
}

int machine_stop(struct machine *machine)
{
    bool drains = machine->settings.on_exit == EXIT_DRAIN;
    machine_audit(machine);
    machine_trace(machine, "stop");
    machine->draining += drains;
    int result = close_engine(machine);
    machine->draining -= drains;
    expect_no_memory(machine);
    if (result)
        return tolerate(machine, result, "stopping");
    if (!machine->recovering) {
        history_flushed(&machine->history, history_tick(&machine->history));
        if (drains)
            machine_judge_data_disk(machine, "after a normal stop");
    }
    machine->drained = drains;
    if (machine->cut_percent)
        machine_try_cut(machine);
    return 0;
}
